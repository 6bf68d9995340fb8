package transfer

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// Peek passes on the values that Print would, and removes none. It waits only for the first.
// One value is read at one instant; of several, each that stays in place throughout comes once.
func (d *Drain) Peek(ctx context.Context, emit func(value []byte) error) error {
	if present, err := d.ready(ctx); !present {
		return err
	}
	repeat := func(r repeated) (err error) {
		for ; r.times > 0 && d.Taken < d.Limit && err == nil; r.times-- {
			if err = ctx.Err(); err == nil {
				err = emit(r.value)
				d.count(1)
			}
		}
		return err
	}
	// This also refuses an end that the kind does not have.
	var first op.Pair
	err := d.Store.Run(nil, func(x *op.Client) (err error) {
		first, err = x.Peek(d.From, op.Pair{})
		return err
	})
	_, damaged := errors.AsType[*op.ItemDamage](err)
	single := d.From.Key != nil && FormOfKind(d.From.Kind) != CountedKey
	switch {
	case session.Absent(err):
		return nil
	case err == nil && (single || d.Limit == 1):
		return repeat(repeated{first.Value, 1})
	case err != nil && (single || !damaged):
		return err
	case d.From.Side != op.Back || d.From.Kind.Code() == op.StackCode: // a stack has one end, by either name
		return d.scan(func(r repeated) (bool, error) {
			err := repeat(r)
			return d.Taken < d.Limit, err
		})
	}
	// A scan goes only from the front.
	var last []repeated
	err = d.scan(func(r repeated) (bool, error) {
		if last = append(last, repeated{bytes.Clone(r.value), r.times}); int64(len(last)) > d.Limit {
			last = last[1:]
		}
		return true, ctx.Err()
	})
	for _, r := range slices.Backward(last) {
		if err == nil {
			err = repeat(r)
		}
	}
	return err
}

// repeated is a value, and how many times in a row it would be popped.
type repeated struct {
	value []byte
	times uint64
}

func (d *Drain) scan(yield func(repeated) (more bool, err error)) error {
	form := FormOfKind(d.From.Kind)
	return d.Store.Visit(func(x *op.Client) error {
		return x.Do(func() (err error) {
			if err = x.Enter(d.From.Container); err != nil {
				return err
			}
			var pair op.Pair
			d.From.Kind.Scan(x, d.From.Container, func(e *op.Element) (more bool) {
				var damage error
				if pair, damage = e.AppendPair(op.Pair{Key: pair.Key[:0], Value: pair.Value[:0]}); damage != nil {
					d.Damaged(damage)
					return true
				}
				if d.From.Key != nil && !bytes.Equal(pair.Key, d.From.Key) {
					return true
				}
				r := repeated{pair.Value, 1}
				if form.Members() {
					r.value = pair.Key
				}
				if form == CountedKey {
					r.times, _ = strconv.ParseUint(string(pair.Value), 10, 64) // the scan has just written it
				}
				more, err = yield(r)
				return more && err == nil
			})
			return err
		})
	})
}
