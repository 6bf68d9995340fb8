package nvstore

import (
	"cmp"
	"context"
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
)

// Move takes a value from one end and gives it to each of the others, in one
// atomic step: at no instant, and after no crash, is it in both places or in
// neither. If a target refuses, with ErrExists or ErrFull, nothing changes.
//
// A large value that goes to one target is not copied. Eight targets always fit
// in one step; more may fail with ErrLimit. The move runs as the named client of
// its ends, if they have one.
func Move(from End, to ...End) error { return MoveFunc(from, nil, to...) }

// MoveFunc is Move that replaces the value on the way, with what replace returns
// for a copy of it. Replace may be called more than once, and must not use the
// move's client. If it returns an error, nothing changes.
func MoveFunc(from End, replace func(value []byte) ([]byte, error), to ...End) error {
	if len(to) == 0 {
		return fmt.Errorf("%w: a move needs a target", ErrUnsupported)
	}
	var buffer [4]op.End
	store, client, targets := from.session().Store(), from.session().Client(), buffer[:0]
	for _, end := range to {
		client = cmp.Or(client, end.session().Client())
		if end.session().Store() != store || cmp.Or(end.session().Client(), client) != client {
			return fmt.Errorf("%w: the ends of a move must have one store and one client", ErrUnsupported)
		}
		targets = append(targets, end.at())
	}
	err := store.Run(client, func(x *op.Client) error { return x.Move(from.at(), targets, replace) })
	if err != nil {
		err = store.SetAside(from.at(), err)
	}
	return err
}

// MoveWait is Move that waits for the source to have a value.
func MoveWait(ctx context.Context, from End, to ...End) error {
	return from.session().Store().AwaitSource(ctx, from.at(), func() error { return Move(from, to...) })
}
