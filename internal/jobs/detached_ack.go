package jobs

import (
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
)

// AckDetached is Delete for a lease that has not ended. If it has, AckDetached returns ErrLeaseLost.
func (q *Queue) AckDetached(x *op.Client, r Receipt) error {
	return q.run(x, func(c *call) error {
		return c.operate(backup.Ack, func() error {
			j := &c.job
			if err := c.findDetached(j, r); err != nil {
				return err
			}
			if err := c.planRemove(j); err != nil {
				return err
			}
			c.about(j.ID)
			return c.planCompleted(j, nil)
		})
	})
}
