package transfer

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// All is the Drain.Limit that takes every value.
const All = math.MaxInt64

// Drain takes values from an end. Each of its methods Move, Hand, Print and Append
// returns nil once it has Limit values or the end has no more.
type Drain struct {
	Store  *session.Store
	Client *session.Client // nil for an anonymous one
	From   op.End
	Limit  int64
	// Wait is how long the end may stay empty.
	Wait time.Duration
	// Damaged hears of each damaged value that was set aside. It does not count as taken.
	Damaged func(error)
	Meter   *progress.Meter

	// Taken counts the values that have reached their destination.
	Taken int64
}

func (d *Drain) count(values int) {
	d.Taken += int64(values)
	d.Meter.Add(int64(values))
}

// take runs a removal, and gets past damaged values. It reports whether there was one to take.
func (d *Drain) take(remove func(*op.Client) error) (bool, error) {
	return d.pastDamage(d.settingAside(remove))
}

func (d *Drain) settingAside(remove func(*op.Client) error) func() error {
	return func() error { return d.Store.SetAside(d.From, d.Store.Run(d.Client, remove)) }
}

func (d *Drain) pastDamage(remove func() error) (bool, error) {
	for {
		switch err := remove(); {
		case errors.Is(err, session.ErrSetAside):
			d.Damaged(err)
		case session.Absent(err):
			return false, nil
		default:
			return err == nil, err
		}
	}
}

// ready reports whether the end has a value, or gets one within Wait. It writes nothing.
func (d *Drain) ready(ctx context.Context) (bool, error) {
	present := func() bool {
		return !session.Absent(d.Store.Look(nil, func(x *op.Client) error { return x.Probe(d.From) }))
	}
	if now := present(); now || d.Wait == 0 {
		return now, nil
	}
	waiting, cancel := context.WithTimeout(ctx, d.Wait)
	defer cancel()
	err := d.Store.Await(waiting, d.From.Channel(), present)
	if errors.Is(err, context.DeadlineExceeded) {
		return false, nil
	}
	return err == nil, err
}

// repeat calls step, which reports whether it found the end not yet empty, until the drain is done.
func (d *Drain) repeat(ctx context.Context, step func() (bool, error)) error {
	for more := false; d.Taken < d.Limit; {
		err := ctx.Err()
		if err == nil && !more {
			if more, err = d.ready(ctx); !more {
				return err
			}
		}
		if err == nil {
			more, err = step()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Move gives each value to all the targets, in one step.
func (d *Drain) Move(ctx context.Context, to []op.End) error {
	return d.Hand(ctx, d.settingAside(func(x *op.Client) error { return x.Move(d.From, to, nil) }))
}

// Hand is Move by a function that takes one value from the end, or sets a damaged one aside.
func (d *Drain) Hand(ctx context.Context, move func() error) error {
	err := d.repeat(ctx, func() (bool, error) {
		moved, err := d.pastDamage(move)
		if moved {
			d.count(1)
		}
		return moved, err
	})
	if err != nil && d.Taken > 0 {
		return fmt.Errorf("%w (values moved before this: %d)", err, d.Taken)
	}
	return err
}
