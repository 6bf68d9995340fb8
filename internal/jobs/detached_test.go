package jobs_test

import (
	"errors"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

func TestRescheduleThenAckDetached(t *testing.T) {
	expect := func(got, want error) {
		t.Helper()
		if !errors.Is(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
	st, err := nvstore.Open(t.TempDir(), nil)
	expect(err, nil)
	defer st.Close()
	settings, _ := jobs.Settings{}.Complete()
	entry, err := (*session.Store)(st).Open(jobs.Spec("q", settings))
	expect(err, nil)
	expect((*session.Store)(st).Visit(func(x *op.Client) error {
		q, err := jobs.Open(x, entry, jobs.System{})
		expect(err, nil)
		var lease jobs.Lease
		receive := func() error {
			_, err := q.Receive(x, &lease, nil, jobs.Terms{Detached: true, For: time.Hour})
			return err
		}
		d := jobs.Draft{Queue: q, Delay: time.Hour}
		expect(jobs.Enqueue(x, &d), nil)
		expect(receive(), op.ErrEmpty)
		expect(q.Reschedule(t.Context(), x, d.ID, jobs.InstantOf(time.Now().Add(-time.Second))), nil)
		expect(receive(), nil)
		expect(q.Reschedule(t.Context(), x, d.ID, 1), op.ErrNotFound)

		first, second := jobs.Receipt{ID: d.ID, Delivery: 1}, jobs.Receipt{ID: d.ID, Delivery: 2}
		expect(q.Hide(x, first, 0), nil)
		expect(q.AckDetached(x, first), jobs.ErrLeaseLost)
		expect(receive(), nil)
		expect(q.AckDetached(x, first), jobs.ErrLeaseLost)
		expect(q.AckDetached(x, second), nil)
		if stats, err := q.Stats(x); err != nil || stats != (jobs.Stats{Enqueued: 1, Delivered: 2, Acked: 1}) {
			t.Errorf("%+v, %v", stats, err)
		}
		return nil
	}), nil)
	expect(st.Check(t.Context()), nil)
}
