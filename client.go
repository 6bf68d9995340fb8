package nvstore

import (
	"errors"
	"runtime/debug"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// Client is a named worker, whose outcome survives its process. Pass it to a
// handle's As method. It runs one operation at a time.
type Client session.Client

func (c *Client) session() *session.Client { return (*session.Client)(c) }

func (c *Client) run(use func(*op.Client) error) error {
	return c.session().Store().Run(c.session(), use)
}

// Client opens the client of a name, creating it if absent. If its last process
// was killed inside an operation, that operation has been recovered by the time
// Client returns. It fails with ErrInUse while the name is open anywhere.
func (s *Store) Client(name string) (*Client, error) {
	c, err := s.session().Client(name, true)
	return (*Client)(c), err
}

// Forget removes a client that is not open, with its outcome and bookmark.
func (s *Store) Forget(name string) error { return s.session().Forget(name) }

// Name returns the client's name.
func (c *Client) Name() string { return c.session().Name() }

// Close lets another process open the name. The outcome stays until the client is forgotten.
func (c *Client) Close() error { return c.session().Close() }

// Bookmark sets up to 64 bytes, such as a position in the input, that commit
// with the client's next operation to take effect, and with later ones until it is set again.
func (c *Client) Bookmark(bookmark []byte) error {
	return c.session().Store().Look(c.session(), func(x *op.Client) error { return x.Record.SetBookmark(bookmark) })
}

// Outcome is what a client's operation did.
type Outcome struct {
	// Sequence numbers the client's writing operations from 1, failed ones too. It is 0 if there is none.
	Sequence uint64
	// Operation is a word such as "push", "pop", "put", "delete", "move" or "ack".
	Operation string
	// Container is the one operated on, or a move's source. It is "" once dropped.
	Container  string
	TookEffect bool
	Bookmark   []byte
	// Key and Value are what a pop, delete or move removed.
	Key, Value []byte
	// Err says why the outcome could not be read, or under AlwaysSync made durable. Test it
	// before taking an empty Bookmark for a first run. A damaged bookmark stays
	// damaged until an operation commits with a new one.
	Err error

	numbers [2]uint64
}

// Last returns the client's last operation that took effect.
func (c *Client) Last() Outcome {
	return c.outcome(func(r *backup.Record) (backup.Outcome, bool) {
		last := r.Last()
		return last, last.Sequence != 0
	})
}

// Interrupted returns the client's latest operation, if a crash interrupted it.
// Its TookEffect is the verdict.
func (c *Client) Interrupted() (outcome Outcome, interrupted bool) {
	outcome = c.outcome(func(r *backup.Record) (backup.Outcome, bool) {
		if interrupted = r.Interrupted(); !interrupted {
			return backup.Outcome{}, false
		}
		return r.Latest()
	})
	return outcome, interrupted
}

func (c *Client) outcome(pick func(*backup.Record) (backup.Outcome, bool)) (o Outcome) {
	err := c.run(func(x *op.Client) (err error) {
		defer op.Guard(debug.SetPanicOnFault(true), &err)
		recorded, tookEffect := pick(x.Record)
		if recorded.Sequence == 0 && recorded.Damaged == 0 {
			return nil
		}
		o = Outcome{
			Sequence: recorded.Sequence, Operation: recorded.Action.String(), TookEffect: tookEffect,
			Bookmark: recorded.Bookmark, numbers: recorded.Numbers,
		}
		result, err := x.Result(&recorded)
		if err != nil {
			return err
		}
		o.Key, o.Value = result.Key, result.Value
		o.Container, err = catalog.NameOf(x, op.ID(recorded.Container))
		return err
	})
	if err != nil && !errors.Is(err, ErrCorrupt) {
		o = Outcome{}
	}
	o.Err = err
	return o
}
