package queue

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
)

func (f *fixture) taken(key string, by ID) {
	f.t.Helper()
	if id, err := f.Enqueue(f.t.Context(), nil, Key(key)); id != by || !errors.Is(err, ErrDuplicate) {
		f.t.Fatalf("got %v, %v; want a duplicate of %v", id, err, by)
	}
}

var three = [][]byte{[]byte("a"), []byte("b"), []byte("c")}

func TestAJobHandsItsKeyToItsSuccessors(t *testing.T) {
	t.Parallel()
	for name, key := range map[string]func(string) Option{"window": Key, "unique": UniqueKey} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, nil)
			f.put("first", key("k"))
			job := f.take("first")
			ok(job.Forward(t.Context(), f.Draft([]byte("second"), key(job.Key), Delay(time.Second))))
			f.taken("k", list(f.Queue, Delayed)[0].ID)
			f.clock.pass(time.Second)
			ok(f.take("second").Forward(t.Context(), f.Draft([]byte("a"), key("k")), f.Draft([]byte("other")), f.Draft([]byte("b"), key("k"))))
			first := must(f.Peek()).ID
			ok(f.take("a").Ack())
			f.taken("k", first)
			f.drains("other", "b")
			f.clock.pass(time.Hour)
			f.leavesOnly(0)
		})
	}
	// Its window has lapsed and a later job has the key. The successor must not be lost for that.
	f := newFixture(t, &Options{KeyWindow: time.Second})
	f.put("first", Key("k"))
	job := f.take("first")
	f.clock.pass(time.Second)
	later := f.put("later", Key("k"))
	ok(job.Forward(t.Context(), f.Draft([]byte("successor"), Key("k"))))
	f.taken("k", later)
	f.drains("later", "successor")
}

func TestAKeyCoversItsWholeBatch(t *testing.T) {
	t.Parallel()
	for _, options := range [][]Option{{Key("k")}, {UniqueKey("k")}, {UniqueKey("k"), Priority(1)}} {
		f := newFixture(t, &Options{Capacity: 3})
		ids := must(f.EnqueueAll(t.Context(), three, options...))
		for _, body := range []string{"a", "b", "c"} {
			if again := must(f.EnqueueAll(t.Context(), three, append(options, NoWait())...)); !slices.Equal(again, ids) {
				t.Fatalf("the batch has the ids %v, and then %v", ids, again)
			}
			ok(f.take(body).Ack())
		}
		f.clock.pass(time.Hour)
		f.leavesOnly(0)
		wantErr(t, errorOf(f.EnqueueAll(t.Context(), three, append(options, Replace())...)), nvstore.ErrUnsupported)
	}
}

func TestUniqueKeyHoldsUntilTheJobHasFinished(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{KeyWindow: time.Second})
	for _, finish := range []func(ID){
		func(ID) { ok(f.take("job").Ack()) },
		func(id ID) { ok(f.Cancel(t.Context(), id)) },
		func(ID) { ok(f.take("job").DeadLetter(nil)) },
	} {
		id := f.put("job", UniqueKey("k"))
		ok(f.take("job").Nack(nil))
		f.clock.pass(24 * time.Hour)
		f.restart()
		f.taken("k", id)
		finish(id)
		wantErr(t, errorOf(f.GetByKey("k")), ErrNotFound)
	}
	dead := list(f.Queue, Dead)[0].ID
	ok(f.Retry(t.Context(), dead))
	f.taken("k", dead)
	ok(f.take("job").DeadLetter(nil))
	newer := f.put("newer", UniqueKey("k"))
	ok(f.Retry(t.Context(), dead))
	ok(f.take("job").Ack())
	f.taken("k", newer)
}

func TestReplace(t *testing.T) {
	t.Parallel()
	for _, key := range []Option{Key("k"), UniqueKey("k")} {
		f := newFixture(t, &Options{Capacity: 3, Retention: time.Hour})
		f.put("before")
		last := f.put("old", key)
		f.put("after")
		for _, options := range [][]Option{{}, {Delay(time.Hour)}, {Group("g")}, {Group("g")}, {Priority(99)}, {}} {
			id := f.put("new", append(options, key, Replace(), NoWait())...)
			f.state(last, Cancelled)
			f.taken("k", id)
			last = id
		}
		ok(f.take("before").Ack())
		last = must(EnqueueAll(t.Context(), f.Draft([]byte("newest"), key, Replace())))[0]
		ok(f.take("after").Ack())
		f.take("newest")
		if id, err := f.Enqueue(t.Context(), nil, key, Replace()); id != last || !errors.Is(err, ErrDuplicate) {
			t.Errorf("replacing a running job gave %v, %v", id, err)
		}
		f.counts(0, 0, 1, 0)
		wantErr(t, errorOf(f.Enqueue(t.Context(), nil, Replace())), nvstore.ErrUnsupported)
	}
}

// The largest plan that filing can make must fit one round, or it would stop the queue for good.
func TestABatchReplacesAJobThatHasEverything(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour, GroupRate: Rate{Count: 1}, Capacity: 1000})
	body := make([]byte, 2000)
	draft := func(group string, options ...Option) Draft {
		return f.Draft(body, append(options, Group(group), ExpireAfter(time.Hour), Replace())...)
	}
	must(f.EnqueueAll(t.Context(), slices.Repeat([][]byte{body}, 200)))
	for i, last := range [][]Option{{UniqueKey("a")}, {Key("b"), Priority(100)}, {Key("c"), Delay(time.Minute)}, {Key("d"), After(f.put("awaited"))}} {
		name := string(rune('a' + i))
		old := must(f.Enqueue(t.Context(), body, UniqueKey(name), Group(name), ExpireAfter(time.Hour)))
		waiter := f.put("waiter", After(old))
		f.put("follower", Group(name), Priority(100))
		ids := must(EnqueueAll(t.Context(), draft(name+"2", last...), f.Draft(body)))
		f.state(old, Cancelled)
		f.state(waiter, Dead)
		must(f.Get(ids[0]))
	}
}

// A step within the limits on queues and writes can still be too large for a round. It is then refused whole.
func TestTheLargestStep(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour})
	f.put("waiter", After(f.put("job", UniqueKey("k"), Group("g"), ExpireAfter(time.Hour))))
	f.put("follower", Group("g"))
	job, drafts := f.take("job"), []Draft{f.Draft(nil, UniqueKey("k"))}
	for _, name := range []string{"a", "b", "c"} {
		drafts = append(drafts, f.open(name, &Options{Capacity: 9}).Draft(nil))
	}
	for i := range 8 {
		drafts = append(drafts, Push(must(f.st.Deque(string(rune('m'+i)))).Back(), nil))
	}
	for ; job.Complete(t.Context(), []byte("result"), drafts...) != nil; drafts = drafts[:len(drafts)-1] {
		wantErr(t, job.Complete(t.Context(), []byte("result"), drafts...), nvstore.ErrLimit)
	}
	if f.state(job.ID, Completed); len(drafts) < 4+4 {
		t.Errorf("only %d writes fit", len(drafts)-4)
	}
}
