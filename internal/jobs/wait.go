package jobs

import (
	"context"
	"errors"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// Await calls try, which receives or probes, until it returns anything but op.ErrEmpty. In
// between it sleeps until an arrival, or until time alone could have made a job ready.
func (q *Queue) Await(ctx context.Context, store *session.Store, try func() error) error {
	for heap := store.Heap(); ctx.Err() == nil; {
		if err := try(); !errors.Is(err, op.ErrEmpty) {
			return err
		}
		ticket := heap.Watch(q.Arrivals())
		if err := q.catchUp(store); err != nil {
			return err
		}
		if err := try(); !errors.Is(err, op.ErrEmpty) {
			return err
		}
		sleep := upkeepInterval
		if err := store.Look(nil, func(x *op.Client) (err error) { sleep, err = q.Patience(x); return err }); err != nil {
			return err
		}
		if q.skip(store, sleep) {
			continue
		}
		if err := heap.Wait(ctx, ticket, sleep); err != nil {
			return err
		}
	}
	return ctx.Err()
}
