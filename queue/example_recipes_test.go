package queue_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

// untilDrained stands for a server's context, such as that of signal.NotifyContext.
func untilDrained(queues ...*queue.Queue) context.Context {
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		for _, q := range queues {
			check(q.WaitDrained(ctx))
		}
		stop()
	}()
	return ctx
}

func open(st *nvstore.Store, name string) *queue.Queue {
	q, err := queue.Open(st, name, nil)
	check(err)
	return q
}

// A new version of a program brings new settings, while the old one is still running.
func ExampleEnsure() {
	st, remove := temporaryStore()
	defer remove()
	old, err := queue.Ensure(st, "email", &queue.Options{MaxAttempts: 3})
	check(err)

	q, err := queue.Ensure(st, "email", &queue.Options{MaxAttempts: 5, Retention: time.Hour})
	check(err)
	fmt.Println(q.Options().MaxAttempts, old.Options().MaxAttempts)
	// Output: 5 5
}

// A job at three every night, unless the last one is still going.
func ExampleQueue_Schedule() {
	st, remove := temporaryStore()
	defer remove()
	q := open(st, "reports")

	paris, err := time.LoadLocation("Europe/Paris")
	check(err)
	err = q.Schedule("nightly", queue.Cron("0 3 * * *", paris), []byte("sales"), queue.UniqueKey("nightly"))
	check(err)

	schedules, err := q.Schedules()
	check(err)
	fmt.Println(schedules[0].Next.In(paris).Format("15:04"))
	// Output: 03:00
}

// Each customer has at most two jobs running, and ten a second. One customer's backlog holds up no other.
func ExampleGroup() {
	st, remove := temporaryStore()
	defer remove()
	ctx := context.Background()

	q, err := queue.Ensure(st, "exports", &queue.Options{GroupLimit: 2, GroupRate: queue.Rate{Count: 10}})
	check(err)
	for _, customer := range []string{"big", "big", "big", "big", "small"} {
		body := []byte("export")
		_, err = q.Enqueue(ctx, body, queue.Group(customer))
		check(err)
	}
	for {
		job, err := q.TryReceive()
		if errors.Is(err, queue.ErrEmpty) {
			break
		}
		check(err)
		fmt.Println("running a job of", job.Group)
	}
	// Output:
	// running a job of big
	// running a job of small
	// running a job of big
}

// One process asks, and another answers.
func ExampleQueue_Wait() {
	st, remove := temporaryStore()
	defer remove()
	ctx := context.Background()

	q, err := queue.Ensure(st, "shout", &queue.Options{Retention: time.Hour})
	check(err)
	id, err := q.Enqueue(ctx, []byte("hello"))
	check(err)

	shout := func(ctx context.Context, job *queue.Job) error {
		return job.Complete(ctx, []byte(strings.ToUpper(string(job.Body))))
	}
	check(q.Work(untilDrained(q), 1, shout))

	result, err := q.Wait(ctx, id)
	check(err)
	fmt.Println(string(result))
	// Output: HELLO
}

// A log shipper's buffer, which keeps the newest lines while the other end is down.
func Example_diskBuffer() {
	st, remove := temporaryStore()
	defer remove()
	ctx := context.Background()
	ship := func(batch []*queue.Job) error {
		_, err := fmt.Println(len(batch), "lines, from", string(batch[0].Body))
		return err
	}

	q, err := queue.Ensure(st, "logs", &queue.Options{Capacity: 1000, WhenFull: queue.DropOldest})
	check(err)
	for i := range 1200 {
		line := fmt.Append(nil, "line ", i)
		_, err = q.Enqueue(ctx, line)
		check(err)
	}

	batch, err := q.Borrow(ctx, 100, time.Minute) // the other end's failures use no attempts
	check(err)
	if ship(batch) == nil {
		err = q.AckAll(batch)
	} else {
		err = q.ReleaseAll(batch)
	}
	check(err)
	// Output: 100 lines, from line 200
}

// These, and then that one.
func ExampleAfter() {
	st, remove := temporaryStore()
	defer remove()
	ctx := context.Background()
	pages, books := open(st, "pages"), open(st, "books")
	scans := [][]byte{[]byte("page 1"), []byte("page 2")}

	ids, err := pages.EnqueueAll(ctx, scans)
	check(err)
	_, err = books.Enqueue(ctx, []byte("bind"), queue.After(ids...))
	check(err)

	say := func(_ context.Context, job *queue.Job) error {
		_, err := fmt.Println(string(job.Body))
		return err
	}
	ctx = untilDrained(books)
	pool := queue.Pool{Workers: 1, Timeout: time.Minute, Grace: 10 * time.Second}
	pool.Add(books, 3, say) // three times the share, while both have jobs
	pool.Add(pages, 1, say)
	err = pool.Run(ctx)
	check(err)
	// Output:
	// page 1
	// page 2
	// bind
}

// Two kinds of job in one queue, each with its own type and handler.
func ExampleByKind() {
	st, remove := temporaryStore()
	defer remove()
	ctx, q := context.Background(), open(st, "jobs")
	type Email struct{ To string }
	type Invoice struct{ Cents int }
	send := func(_ context.Context, e Email, _ *queue.Job) error { _, err := fmt.Println("to", e.To); return err }
	bill := func(_ context.Context, i Invoice, _ *queue.Job) error {
		_, err := fmt.Println(i.Cents, "cents")
		return err
	}

	emails, invoices := queue.NewKind[Email](q, "email", nil), queue.NewKind[Invoice](q, "invoice", nil)
	_, err := emails.Enqueue(ctx, Email{To: "info@example.com"})
	check(err)
	_, err = invoices.Enqueue(ctx, Invoice{Cents: 1200})
	check(err)
	ctx = untilDrained(q)
	err = q.Work(ctx, 1, queue.ByKind(emails.Route(send), invoices.Route(bill)))
	check(err)
	// Output:
	// to info@example.com
	// 1200 cents
}

// An ack that writes to a container: after any crash, both have happened or neither.
func ExamplePut() {
	st, remove := temporaryStore()
	defer remove()
	q := open(st, "orders")
	done, err := st.Map("done")
	check(err)
	_, err = q.Enqueue(context.Background(), []byte("order-17"))
	check(err)

	check(q.Work(untilDrained(q), 1, func(ctx context.Context, job *queue.Job) error {
		return job.Forward(ctx, queue.Put(done.Key(job.Body), []byte("shipped")))
	}))
	status, err := done.Get([]byte("order-17"))
	check(err)
	fmt.Println(string(status))
	// Output: shipped
}

// A shop tells its customer that an order is safe only once it is on the disk.
func Example_durableEnqueue() {
	st, remove := temporaryStore()
	defer remove()
	ctx, order := context.Background(), []byte("order-17")
	q, err := queue.Open(st, "orders", nil)
	check(err)

	_, err = q.Enqueue(ctx, order)
	check(err)
	check(st.Sync(ctx)) // the job now survives a power cut

	next, err := q.Peek()
	check(err)
	fmt.Println(string(next.Body))
	// Output: order-17
}
