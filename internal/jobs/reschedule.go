package jobs

import (
	"context"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
)

// Reschedule makes a delayed job due at another time. For any other it returns op.ErrNotFound.
func (q *Queue) Reschedule(ctx context.Context, x *op.Client, id ID, due Instant) error {
	return q.onJob(ctx, x, backup.Retry, id, func(c *call, j *job) error {
		if j.list != delayed {
			return errNothing
		}
		if err := c.planRemove(j); err != nil {
			return err
		}
		j.dueAt(due)
		return c.planDelay(j)
	})
}
