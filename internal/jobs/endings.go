package jobs

// This file acks or releases a batch of leases in one step. A round has no room for them
// all, so the step adds one note, an ending, which lists them. That commits. The leases
// are then removed in runs, by their holder or, if it dies, by whoever next does upkeep.
//
// Until then they are still in leased, and must not be reclaimed. So a reclaim commits only
// while there is no ending, and an ending only if nothing has been reclaimed since its
// holder saw that every lease was there.

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// MaxEnding is the most leases that one step ends.
const MaxEnding = 1000

// An ending's key is its holder, its first lease's word, and 1 if it releases. Its value
// is each lease in order of serial: the serial, with bit 63 for a loan (8 bytes), and its delivery (4).
const (
	endedSize = 12
	loanBit   = 1 << 63
)

type ended []byte

func (e ended) serial() uint64     { return big.Uint64(e) &^ loanBit }
func (e ended) loan() bool         { return big.Uint64(e)&loanBit != 0 }
func (e ended) deliveries() uint32 { return big.Uint32(e[8:]) }
func (e ended) rest() ended        { return e[endedSize:] }

var errEndings = errors.New("batches of leases must be removed first")

// planOverrule lets a plan end a lease that its holder may be ending.
func (c *call) planOverrule() error {
	if c.tally().Add(endings, 0) != 0 {
		return errEndings
	}
	c.count(reclaimed, 1)
	return nil
}

// EndAll acks or releases leases of one process, all or none. It sorts them.
func (q *Queue) EndAll(x *op.Client, leases []*Lease, release bool) error {
	if len(leases) > MaxEnding {
		return fmt.Errorf("%w: one step ends at most %d leases, not %d", pmem.ErrLimit, MaxEnding, len(leases))
	}
	if len(leases) == 0 {
		return nil
	}
	now, first := q.Clock.Steady(), leases[0]
	if slices.ContainsFunc(leases, func(l *Lease) bool { return l.remainingAt(now) <= 0 || l.place().shelf != first.place().shelf }) {
		return ErrLeaseLost
	}
	slices.SortFunc(leases, func(a, b *Lease) int { return cmp.Compare(a.place().serial, b.place().serial) })
	list, untouched := make(ended, 0, endedSize*len(leases)), first.untouched
	for _, l := range leases {
		if l.untouched != untouched {
			untouched = 0
		}
		l.untouched = 0
		word := l.place().serial
		if l.loan {
			word |= loanBit
		}
		list = big.AppendUint32(big.AppendUint64(list, word), l.deliveries())
	}
	action, releasing := backup.Ack, uint64(0)
	if release {
		action, releasing = backup.Release, 1
	}
	key := endingTable.key(nil, first.place().shelf, list.serial(), uint64(list.deliveries()), releasing)
	return q.run(x, func(c *call) error {
		err := c.do(func() error {
			c.begin(action)
			x.Priority = allocator.Draining
			c.about(ID{big.Uint64(first.record[24:]), first.place().serial})
			value, err := x.NewValue(list)
			if err != nil {
				return err
			}
			return x.Compose(func() error { return c.planEnding(key, list, value, release, untouched) })
		})
		if err == nil {
			_ = c.finishEnding(key, list)
		}
		return err
	})
}

func (c *call) planEnding(key []byte, list ended, value op.Value, release bool, untouched uint64) error {
	j, holder, seen, hazards := &c.job, big.Uint64(key[1:]), c.tally().Read(reclaimed), c.x.HazardMark()
	for first := true; len(list) > 0 && untouched != seen+1; list, first = list.rest(), false {
		at := place{shelf: holder, serial: list.serial()}
		if !first && j.ID.Serial != at.serial && j.cursor.Next() == nil && c.load(j, leasedPart) == nil && j.place() == at && j.Deliveries == list.deliveries() {
			continue
		}
		c.x.ReuseHazards(hazards)
		if err := c.findLease(j, at, list.deliveries()); err != nil {
			return err
		}
	}
	c.x.ReuseHazards(hazards)
	c.tally().Set(reclaimed, seen, seen)
	if c.count(endings, 1); release {
		c.count(releases, 1)
	}
	c.planAlert()
	if err := c.planGive(notesPart, key, value); !errors.Is(err, op.ErrExists) {
		return err
	}
	return ErrLeaseLost
}

func (c *call) finishEndings() (timeLeft, error) {
	found := false
	err := c.eachNote(endingTable.key(nil), 1, func(key, list []byte) error {
		found = true
		return c.finishEnding(key, list[:len(list)/endedSize*endedSize])
	})
	if err != nil || found {
		return never, err
	}
	return never, c.forgetLost(endingTable, endings, releases)
}

// finishEnding removes those of an ending's leases that are left, and then the ending.
func (c *call) finishEnding(key []byte, list ended) error {
	in := reader{rest: key[1:]}
	holder, _, _, release := in.word(), in.word(), in.word(), in.word() != 0
	for len(list) > 0 {
		rest := list
		err := c.do(func() error {
			return c.chore(func() (err error) {
				rest, err = c.planEnded(holder, list, release)
				return err
			})
		})
		if errors.Is(err, ErrLeaseLost) {
			rest = list.rest()
		} else if err != nil {
			return err
		}
		list = rest
	}
	return unless(c.do(func() error {
		return c.chore(func() error {
			if c.lessen(endings); release {
				c.lessen(releases)
			}
			return c.planDropNote(key)
		})
	}), errNothing)
}

// planEnded removes the first lease of a list and, while they need nothing else, those that follow it in leased.
func (c *call) planEnded(holder uint64, list ended, release bool) (rest ended, err error) {
	const longestRun = 36 // each takes a row, and at most two hazard pointers and two blocks
	j := &c.job
	if err := c.findLease(j, place{shelf: holder, serial: list.serial()}, list.deliveries()); err != nil {
		return list, err
	}
	plain := func() bool { return j.flags == 0 && j.Expires == 0 && len(j.Group) == 0 }
	run := !release && plain() && c.settings.Retention == 0 && c.tally().Read(edges) == 0
	if err := c.planRemove(j); err != nil {
		return list, err
	}
	if release {
		return list.rest(), c.planRelease(j, list.loan(), 0)
	}
	if err := c.planCompleted(j, nil); err != nil || !run || c.tally().Read(edges) != 0 {
		return list.rest(), err
	}
	count := 0
	for list = list.rest(); len(list) > 0 && count < longestRun && c.load(j, leasedPart) == nil; list, count = list.rest(), count+1 {
		if j.place() != (place{shelf: holder, serial: list.serial()}) || j.Deliveries != list.deliveries() || !plain() {
			break
		}
		c.x.Discard(&j.Element)
		c.x.Wake(c.EndOf(j.ID))
		if err := j.cursor.Remove(); err != nil {
			return list, err
		}
	}
	c.count(acked, count)
	return list, nil
}
