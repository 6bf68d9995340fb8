// Ledger is a program that uses only what the first release had. It is built against
// that release and against this checkout, so it must never be changed to suit a later one.
//
//	ledger write STORE STEPS   carries on from its last step until it has made so many
//	ledger show STORE          prints the last step, and all that the store holds
//
// A step is one operation of a named client, and depends only on its number. So the
// contents after any step can be had again from a store that nobody has killed. Meanwhile
// other goroutines pass tokens round some containers and a queue, which must lose none.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"iter"
	"os"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

const tokens = 12

var background = context.Background()

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func errorOf[T any](_ T, err error) error { return err }

// refused reports whether a call has rightly done nothing.
func refused(err error) bool {
	if errors.Is(err, nvstore.ErrEmpty) || errors.Is(err, nvstore.ErrNotFound) || errors.Is(err, nvstore.ErrExists) || errors.Is(err, nvstore.ErrFull) {
		return true
	}
	check(err)
	return false
}

type ledger struct {
	store    *nvstore.Store
	client   *nvstore.Client
	deque    *nvstore.Deque
	list     *nvstore.List
	fifo     *nvstore.FIFO
	stack    *nvstore.Stack
	ring     *nvstore.Ring
	priority *nvstore.Priority
	table    *nvstore.Map
	sorted   *nvstore.Sorted
	set      *nvstore.Set
	multiset *nvstore.Multiset
	cells    *nvstore.Cells
	jobs     *queue.Queue

	// The tokens' places.
	near     *nvstore.Deque
	far      *nvstore.FIFO
	carousel *queue.Queue
}

func open(dir string) *ledger {
	st := must(nvstore.Open(dir, nil))
	c := must(st.Client("ledger"))
	return &ledger{
		store: st, client: c,
		deque: must(st.Deque("deque")).As(c), list: must(st.List("list")).As(c), fifo: must(st.FIFO("fifo")).As(c),
		stack: must(st.Stack("stack")).As(c), ring: must(st.Ring("ring", 16)).As(c), priority: must(st.Priority("priority")).As(c),
		table: must(st.Map("map")).As(c), sorted: must(st.Sorted("sorted")).As(c), set: must(st.Set("set")).As(c),
		multiset: must(st.Multiset("multiset")).As(c), cells: must(st.Cells("cells", 4)).As(c),
		jobs: must(queue.Open(st, "jobs", nil)).As(c),
		near: must(st.Deque("near")), far: must(st.FIFO("far")),
		carousel: must(queue.Open(st, "carousel", &queue.Options{MaxAttempts: 1000, Backoff: time.Millisecond, MaxBackoff: time.Millisecond})),
	}
}

func (l *ledger) last() int {
	outcome := l.client.Last()
	if check(outcome.Err); outcome.Sequence == 0 {
		return 0
	}
	return must(strconv.Atoi(string(outcome.Bookmark)))
}

// step makes one operation. The number of sorts is prime, so each meets every size and key.
func (l *ledger) step(n int) error {
	key, value := fmt.Appendf(nil, "key %d", n%211), fmt.Appendf(nil, "value %d ", n)
	if n%97 == 0 {
		value = bytes.Repeat(value, 1+n%5000)
	}
	enqueue := func(options ...queue.Option) error { return errorOf(l.jobs.Enqueue(background, value, options...)) }
	steps := [...]func() error{
		func() error { return l.deque.PushBack(value) },
		func() error { return l.deque.Front().PushAll([][]byte{value, key, {}}) },
		func() error { return errorOf(l.deque.PopBack()) },
		func() error { return errorOf(l.list.PushFront(value)) },
		func() error { return l.fifo.Push(value) },
		func() error { return nvstore.Move(l.deque.Front(), l.fifo.Back(), l.stack.Top()) },
		func() error { return errorOf(l.fifo.Pop()) },
		func() error { return l.stack.Push(value) },
		func() error { return nvstore.Move(l.stack.Top(), l.ring.Back()) },
		func() error { return l.ring.PushFront(value) },
		func() error { return nvstore.Move(l.ring.Back(), l.list.Back()) },
		func() error { return errorOf(l.list.PopFront()) },
		func() error { return l.priority.Push(int64(n%7-3), value) },
		func() error { return l.table.Put(key, value) },
		func() error { return nvstore.Move(l.table.Key(key), l.sorted.SameKey()) },
		func() error { return errorOf(l.sorted.PopFront()) },
		func() error { return l.sorted.Put(key, value) },
		func() error { return l.set.Add(key) },
		func() error { return errorOf(l.multiset.Add(key, 2)) },
		func() error { return errorOf(l.cells.Add(n%4, int64(n))) },
		func() error { return enqueue() },
		func() error { return enqueue(queue.Priority(n%5), queue.Key(strconv.Itoa(n))) },
		func() error { return enqueue(queue.At(time.Date(2150, 1, 1, 0, 0, n, 0, time.UTC))) },
	}
	check(l.client.Bookmark(strconv.AppendInt(nil, int64(n), 10)))
	return steps[n%len(steps)]()
}

// begin deals the tokens, and leaves a dead letter.
func (l *ledger) begin() {
	for i := range tokens {
		token := fmt.Appendf(nil, "token %02d", i)
		check(l.near.PushBack(token))
		must(l.carousel.Enqueue(background, token))
	}
	jobs := must(queue.Open(l.store, "jobs", nil))
	must(jobs.Enqueue(background, []byte("doomed")))
	check(must(jobs.TryReceive()).DeadLetter(errors.New("it failed")))
}

// write prints "durable N" and "done N" after some of the steps that take effect.
func (l *ledger) write(until int) {
	if l.last() == 0 {
		l.begin()
	}
	ctx, stop := context.WithCancel(background)
	var others sync.WaitGroup
	for _, pass := range [...]func() error{
		func() error { return nvstore.Move(l.near.Front(), l.far.Back()) },
		func() error { return nvstore.Move(l.far.Front(), l.near.Back()) },
		func() error {
			job, err := l.carousel.TryReceive()
			if err != nil {
				return err
			}
			return job.Forward(background, l.carousel.Draft(job.Body))
		},
	} {
		others.Go(func() {
			for ctx.Err() == nil {
				refused(pass())
			}
		})
	}
	for n := l.last() + 1; n <= until; n++ {
		switch {
		case refused(l.step(n)):
		case n%1000 == 0:
			check(l.store.Sync(background))
			fmt.Println("durable", n)
		case n%100 == 0:
			fmt.Println("done", n)
		}
	}
	stop()
	others.Wait()
}

func brief(value []byte) string {
	return fmt.Sprintf("%.20q:%d:%x", value, len(value), crc32.ChecksumIEEE(value))
}

func describe[T any](items iter.Seq2[T, error], one func(T) string) (lines []string) {
	for item, err := range items {
		lines = append(lines, one(must(item, err)))
	}
	return lines
}

func sorted(lines []string) []string { return slices.Sorted(slices.Values(lines)) }

func (l *ledger) show() {
	_, interrupted := l.client.Interrupted()
	fmt.Println("step", l.last(), "interrupted", interrupted)
	section := func(name string, lines []string) {
		for _, line := range lines {
			fmt.Println(name, line)
		}
	}
	entry := func(e nvstore.Entry) string { return brief(e.Key) + " " + brief(e.Value) }
	section("deque", describe(l.deque.All(), brief))
	section("list", describe(l.list.All(), func(e nvstore.ListEntry) string { return brief(e.Value) }))
	section("fifo", describe(l.fifo.All(), brief))
	section("stack", describe(l.stack.All(), brief))
	section("ring", describe(l.ring.All(), brief))
	section("priority", describe(l.priority.All(), func(e nvstore.PriorityEntry) string { return fmt.Sprint(e.Priority, " ", brief(e.Value)) }))
	section("map", sorted(describe(l.table.All(), entry)))
	section("sorted", describe(l.sorted.All(), entry))
	section("set", describe(l.set.All(), brief))
	section("multiset", describe(l.multiset.All(), func(e nvstore.MultisetEntry) string { return fmt.Sprint(brief(e.Member), " ", e.Count) }))
	fmt.Println("cells", must(l.cells.Snapshot(0, 1, 2, 3)))
	for _, state := range [...]queue.State{queue.Ready, queue.Delayed, queue.Running, queue.Dead} {
		section("jobs", describe(l.jobs.Jobs(state), func(job queue.Info) string {
			return fmt.Sprintf("%v %s %q %d %d %q", state, brief(job.Body), job.Key, job.Priority, job.Attempts, job.LastError)
		}))
	}
	section("token", sorted(slices.Concat(describe(l.near.All(), brief), describe(l.far.All(), brief))))
	section("carousel", sorted(l.unloadCarousel()))
}

// unloadCarousel receives every job, even one that a dead process held, and then puts them back.
func (l *ledger) unloadCarousel() (bodies []string) {
	ctx, cancel := context.WithTimeout(background, time.Minute)
	defer cancel()
	for range must(l.carousel.Len()) {
		job := must(l.carousel.Receive(ctx))
		defer func() { check(job.Release()) }()
		bodies = append(bodies, brief(job.Body))
	}
	return bodies
}

func main() {
	l := open(os.Args[2])
	if os.Args[1] == "write" {
		l.write(must(strconv.Atoi(os.Args[3])))
	} else {
		l.show()
		check(l.store.Check(background))
	}
	check(l.store.Close())
}
