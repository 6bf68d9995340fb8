package queue

import (
	"bytes"
	"context"
	"errors"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
)

func TestKeys(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{KeyWindow: time.Minute, Capacity: 1})
	first := f.put("first", Key("k"))
	duplicate := func() {
		t.Helper()
		if id, err := f.Enqueue(t.Context(), nil, Key("k")); id != first || !errors.Is(err, ErrDuplicate) {
			t.Fatalf("got %v, %v; want a duplicate of %v", id, err, first)
		}
	}
	duplicate() // needs no room
	job := f.take("first")
	if ok(job.Ack()); job.Key != "k" {
		t.Errorf("the key is %q", job.Key)
	}
	f.restart()
	f.clock.pass(time.Minute - 1)
	duplicate()
	f.clock.pass(1)
	first = f.put("second", Key("k"))
	f.expect("second")
	duplicate()
}

func TestLapsedKeysAreForgotten(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	for i := range 600 {
		f.put("job", Key(strconv.Itoa(i)))
	}
	f.clock.pass(time.Hour)
	f.put("job", Key("599")) // while its old window is still listed
	for range 3 {
		must(f.Stats())
	}
	if count := elements(f.Queue); count != 601+2 {
		t.Errorf("601 jobs and one key take %d elements", count)
	}
	wantErr(t, errorOf(f.Enqueue(t.Context(), nil, Key("599"))), ErrDuplicate)
}

func TestBatches(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	taken := f.put("taken", Key("old"))
	var drafts []Draft
	var urgent, rest []string
	for i := range 3000 {
		body, option := strconv.Itoa(i), Option{}
		switch i % 5 {
		case 0:
			option, urgent = Priority(1), append(urgent, body)
		case 1:
			option = Key(body)
		case 2:
			option = Delay(time.Second)
		}
		if drafts = append(drafts, f.Draft([]byte(body), option)); i%5 != 0 {
			rest = append(rest, body)
		}
	}
	ids := must(EnqueueAll(t.Context(), append(drafts, f.Draft(bytes.Repeat([]byte("x"), 5000), Key("old")), f.Draft(nil, Key("1")))...))
	if ids[3000] != taken || ids[3001] != ids[1] {
		t.Errorf("the duplicates have ids %v, want %v and %v", ids[3000:], taken, ids[1])
	}
	f.counts(2401, 600, 0, 0)
	if first := must(f.Peek()); first.ID != ids[0] {
		t.Errorf("the first job is %v, want %v", first.ID, ids[0])
	}
	f.clock.pass(time.Second)
	f.expect(append(append(urgent, "taken"), rest...)...)
}

func TestBatchIsAllOrNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	small := f.open("small", &Options{Capacity: 2})
	must(small.Enqueue(t.Context(), nil))
	other := newFixture(t, nil)
	var five []Draft
	for i := range 5 {
		five = append(five, f.open(strconv.Itoa(i), nil).Draft(nil))
	}
	for _, refused := range []struct {
		drafts []Draft
		err    error
	}{
		{[]Draft{small.Draft(nil), small.Draft(nil, NoWait())}, ErrFull},
		{[]Draft{small.Draft(nil), small.Draft(nil), small.Draft(nil)}, nvstore.ErrLimit},
		{[]Draft{f.Draft(nil, Key(strings.Repeat("k", MaxKeySize+1)))}, nvstore.ErrLimit},
		{[]Draft{f.Draft(nil, Priority(math.MaxInt32+1))}, nvstore.ErrLimit},
		{[]Draft{other.Draft(nil)}, nvstore.ErrUnsupported},
		{[]Draft{{}}, nvstore.ErrUnsupported},
		{five, nvstore.ErrLimit},
	} {
		wantErr(t, errorOf(EnqueueAll(t.Context(), append([]Draft{f.Draft(nil)}, refused.drafts...)...)), refused.err)
	}
	if must(f.Len()) != 0 || must(small.Len()) != 1 {
		t.Errorf("the queues hold %d and %d jobs, want 0 and 1", must(f.Len()), must(small.Len()))
	}
}

func TestReceiveBatch(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	ids := must(f.EnqueueAll(t.Context(), make([][]byte, 150)))
	for _, size := range []int{100, 50} {
		batch := must(f.ReceiveBatch(t.Context(), 100))
		if len(batch) != size {
			t.Fatalf("received %d jobs, want %d", len(batch), size)
		}
		for _, job := range batch {
			if ok(job.Ack()); job.ID != ids[0] {
				t.Fatalf("received %v, want %v", job.ID, ids[0])
			}
			ids = ids[1:]
		}
	}
	wantErr(t, errorOf(f.ReceiveBatch(t.Context(), 0)), nvstore.ErrLimit)
}

// The largest step has four queues, each with a capacity, and a chain or a lone delayed job.
func TestForwardToTheMostQueues(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	large := make([]byte, 2000)
	var chains, lone []Draft
	var outs []*Queue
	for i := range 4 {
		out := f.open(strconv.Itoa(i), &Options{Capacity: 1000})
		outs = append(outs, out)
		chains = append(chains, out.Draft(large), out.Draft(large), out.Draft(large, Priority(1)), out.Draft(nil, Delay(1)))
		lone = append(lone, out.Draft(large, Delay(1)))
	}
	for range 20 {
		for _, drafts := range [][]Draft{chains, lone} {
			f.put(string(large))
			ok(f.take(string(large)).Forward(t.Context(), drafts...))
		}
	}
	for _, out := range outs {
		if count := must(out.Len()); count != 100 {
			t.Errorf("queue %s has %d jobs, want 100", out.Name(), count)
		}
	}
	f.counts(0, 0, 0, 0)
}

func TestForwardAtCapacity(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Capacity: 1})
	f.put("a")
	job := f.take("a")
	full := f.open("full", &Options{Capacity: 1})
	must(full.Enqueue(t.Context(), nil))
	wantErr(t, job.Forward(t.Context(), full.Draft(nil, NoWait())), ErrFull)
	ok(job.Forward(t.Context(), f.Draft([]byte("b")))) // into the room that its ack makes
	ok(f.take("b").Forward(t.Context(), f.Draft([]byte("c"), Key("k"))))
	ok(f.take("c").Forward(t.Context(), f.Draft([]byte("d"), Key("k"))))
	f.expect("d")
}

func TestBlockedProducerWakesAfterDrain(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Capacity: 2})
	producer := attach(t, f.dir, f.clock, nil)
	f.put("0")
	f.put("1")
	wantErr(t, errorOf(f.Enqueue(t.Context(), nil, NoWait())), ErrFull)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	wantErr(t, errorOf(f.Enqueue(ctx, nil)), context.DeadlineExceeded)
	// A lost wake-up costs half a second, so this many would time the test out.
	const count = 3000
	go func() {
		for i := 2; i < count; i++ {
			producer.put(strconv.Itoa(i))
		}
	}()
	for i := range count {
		job := must(f.Receive(t.Context()))
		if held := must(f.Stats()); string(job.Body) != strconv.Itoa(i) || held.Ready+held.Running > 2 {
			t.Fatalf("job %d is %q, with %+v", i, job.Body, held)
		}
		ok([]func() error{job.Ack, func() error { return job.DeadLetter(nil) }}[i%2]())
	}
}
