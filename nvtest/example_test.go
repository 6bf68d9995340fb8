package nvtest_test

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/nvtest"
	"github.com/nvstore/nvstore/queue"
)

// These are the tests that docs/nvtest.md shows.

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// welcome is a handler that has a reminder sent a day later.
func welcome(mail *queue.Queue) queue.Handler {
	return func(ctx context.Context, job *queue.Job) error {
		return job.Forward(ctx, mail.Draft(append([]byte("remind "), job.Body...), queue.Delay(24*time.Hour)))
	}
}

func TestWelcome(t *testing.T) {
	st, clock := nvtest.Open(t, nil)
	signups, mail := must(queue.Open(st, "signups", nil)), must(queue.Open(st, "mail", nil))
	must(signups.Enqueue(t.Context(), []byte("user 7")))

	if attempt := nvtest.RunOne(t, signups, welcome(mail)); attempt.Err != nil {
		t.Fatal(attempt.Err)
	}
	nvtest.WantJobs(t, mail, "remind user 7")

	if _, err := mail.TryReceive(); !errors.Is(err, queue.ErrEmpty) {
		t.Fatal("the reminder is early")
	}
	clock.Advance(24 * time.Hour)
	must(mail.TryReceive())
}

// importLines is the importer of package queue's example.
func importLines(st *nvstore.Store, lines ...string) error {
	q, err := queue.Open(st, "orders", nil)
	check(err)
	client, err := st.Client("importer")
	check(err)
	defer client.Close()
	last := client.Last()
	check(last.Err)
	done, _ := strconv.Atoi(string(last.Bookmark)) // 0 the first time
	for ; done < len(lines); done++ {
		check(client.Bookmark([]byte(strconv.Itoa(done + 1)))) // commits with the enqueue
		_, err := q.As(client).Enqueue(context.Background(), []byte(lines[done]))
		check(err)
	}
	return nil
}

func TestImporter(t *testing.T) {
	nvtest.Crash{
		Work: func(ctx context.Context, st *nvstore.Store) error {
			return importLines(st, "tea", "milk", "bread")
		},
		Check: func(st *nvstore.Store) {
			nvtest.WantJobs(t, must(queue.Open(st, "orders", nil)), "tea", "milk", "bread")
		},
	}.Run(t)
}

// popThenPush imports from a deque in two steps, and so loses a line if it crashes between them.
func popThenPush(ctx context.Context, st *nvstore.Store) error {
	inbox, orders := must(st.Deque("inbox")), must(queue.Open(st, "orders", nil))
	for {
		line, err := inbox.PopFront()
		if errors.Is(err, nvstore.ErrEmpty) {
			return nil
		}
		must(orders.Enqueue(ctx, must(line, err)))
	}
}
