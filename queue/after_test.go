package queue

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// sibling opens another queue of the fixture's store.
func (f *fixture) sibling(name string, options *Options) *fixture {
	other := *f
	other.Queue = f.open(name, options)
	return &other
}

func TestAJobWaitsForOthersInAnyQueue(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	parts := f.sibling("parts", nil)
	gone := parts.put("gone")
	parts.drains("gone")
	ids := must(parts.EnqueueAll(t.Context(), three))
	f.restart() // so that the ids' origins no longer name their queue
	parts = f.sibling("parts", nil)
	own := f.put("own")
	last := f.put("last", After(ids...), After(own, gone, ids[0]))
	late := must(EnqueueAll(t.Context(), f.Draft([]byte("late"), After(last), Delay(time.Hour))))[0]
	if info := f.state(last, Blocked); len(info.After) < 4 || must(f.Len()) != 3 || must(f.Stats()).Blocked != 2 {
		t.Errorf("the job is %+v", info)
	}
	f.drains("own")
	ok(parts.take("a").DeadLetter(nil))
	parts.drains("b", "c")
	f.isEmpty()
	ok(parts.Retry(t.Context(), ids[0]))
	parts.drains("a")
	f.drains("last")
	f.state(late, Delayed)
	f.clock.pass(time.Hour)
	f.drains("late")
	f.put("at once", After(own, late))
	f.drains("at once")
	parts.leavesOnly(0)
	wantErr(t, errorOf(f.Enqueue(t.Context(), nil, After(ID{}))), ErrNotFound)
}

func TestAJobWhoseDependencyIsCancelledDies(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	parts := f.sibling("parts", &Options{Retention: time.Hour})
	cancelled, expired, other := parts.put("x"), parts.put("x", ExpireAfter(time.Second)), parts.put("other")
	first := f.put("a", After(cancelled, other))
	ids := []ID{first, f.put("b", After(expired))}
	second := f.put("c", After(first))
	ok(parts.Cancel(t.Context(), cancelled))
	ids = append(ids, f.put("d", After(other, cancelled)))
	f.clock.pass(time.Second)
	parts.drains("other")
	for _, id := range ids {
		if info := f.state(id, Dead); !strings.Contains(info.LastError, "was cancelled") {
			t.Errorf("the job is %+v", info)
		}
	}
	f.state(second, Blocked)
	ok(f.Retry(t.Context(), first))
	f.drains("a", "c")

	stranded, hurried := f.put("e", After(parts.put("x"))), f.put("f", After(parts.put("x")))
	ok(f.Retry(t.Context(), hurried))
	ok(f.st.Drop("parts"))
	f.sibling("parts", nil)
	if info := f.state(stranded, Dead); !strings.Contains(info.LastError, "was dropped") {
		t.Errorf("the job is %+v", info)
	}
	f.drains("f")
}

func TestTenThousandAndThenThatOne(t *testing.T) {
	t.Parallel()
	const count = 10_000
	f := shared(t, Options{})
	parts := must(Open(f.st, "parts", nil))
	var done atomic.Int32
	ctx, stop := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	ids := must(parts.EnqueueAll(ctx, make([][]byte, count)))
	workers.Go(func() { ok(parts.Work(ctx, 2, func(context.Context, *Job) error { done.Add(1); return nil })) })
	f.put("last", After(ids...))
	ok(must(f.Receive(ctx)).Ack())
	if done.Load() != count {
		t.Errorf("the last job ran after %d of %d", done.Load(), count)
	}
	stop()
	workers.Wait()
	if f.isEmpty(); elements(parts) != 0 {
		t.Errorf("%d elements are left", elements(parts))
	}
}
