package jobs

import (
	"bytes"
	"errors"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvlist"
)

// table is the first byte of a note's key. The numbers are part of the format. Words are
// big-endian, and a serial that comes first has 7 bytes. The last column is the file.
type table uint8

const (
	// An index note's key is a job's serial, shelf and order.       lists.go
	delayedIndex table = iota
	// The group table is no index. It comes early since a search of a skip list is quickest near its start.
	groupTable // a group's shelf and state, with its name as value    groups.go
	readyIndex
	groupedIndex
	detachedIndex
	keptIndex // its value is the job's result

	signpostTable  // maxSerial less a serial, and the node's offset    fresh.go
	settingsTable  // one note, with JSON as its value                 settings.go
	attributeTable // a name, with a value                             attributes.go
	endingTable    // a holder and a lease, with a list as value        endings.go
	countdownTable // a serial and two counts                          dependencies.go
	linkingTable   // a serial and an origin
	edgeTable      // a job, the job that waits for it, that one's queue
	noticeTable    // a job and what became of it
	sourceTable    // the identity and name of a queue that jobs wait for
	scheduleTable  // a name and its next tick, with JSON as value      schedules.go

	// The tables from here on are timers: a key has the wall-clock time next.
	expiryTable // and a job                                           expiry.go
	restTable   // and a group's shelf                                 groups.go
	tickTable   // and a schedule's name                               schedules.go
	tables
)

func (t table) isIndex() bool { return t <= keptIndex && t != groupTable }

// key starts a key of the table, with words.
func (t table) key(buffer []byte, words ...uint64) []byte {
	buffer = append(buffer[:0], byte(t))
	for _, word := range words {
		buffer = big.AppendUint64(buffer, word)
	}
	return buffer
}

// serialKey is key with a serial first, which shares a word with the table.
func (t table) serialKey(buffer []byte, serial uint64, words ...uint64) []byte {
	buffer = big.AppendUint64(buffer[:0], uint64(t)<<56|serial&maxSerial)
	for _, word := range words {
		buffer = big.AppendUint64(buffer, word)
	}
	return buffer
}

// note is a note that a search has found, or the place where it would be.
type note struct {
	op.Element
	cursor nvlist.Cursor
}

// fields returns a reader of the key from an offset on.
func (n *note) fields(from int) reader { return reader{rest: n.Key[min(from, len(n.Key)):]} }

func (n *note) serial() uint64 {
	in := n.fields(0)
	return in.word() & maxSerial
}

// findNote finds the first note from a key on, if it shares a prefix of so many bytes with
// that key. It verifies the value.
func (c *call) findNote(n *note, from []byte, prefix int) error {
	if err := n.cursor.Open(c.x, c.part(notesPart), from); err != nil {
		return err
	}
	err := c.loadNote(n, from[:prefix])
	if err != nil && nothing(err) {
		n.cursor.ExpectAbsence(from)
	}
	return err
}

func (c *call) loadNote(n *note, prefix []byte) error {
	switch err := n.cursor.Load(&n.Element); {
	case errors.Is(err, op.ErrEmpty):
		return errNothing
	case err != nil:
		return err
	}
	if err := n.VerifyKey(); err != nil {
		return newObstacle(notesPart, n.Key, err)
	}
	if !bytes.HasPrefix(n.Key, prefix) {
		return errNothing
	}
	// A result is verified by whoever reads it, so that a damaged one can still be evicted.
	if len(n.Value.Bytes) > 0 && table(n.Key[0]) != keptIndex {
		if err := n.Verify(); err != nil {
			return newObstacle(notesPart, n.Key, err)
		}
	}
	return nil
}

// planRemoveNote removes a note that was found, and frees its value.
func (c *call) planRemoveNote(n *note) error {
	c.x.Discard(&n.Element)
	return n.cursor.Remove()
}

// planDropNote removes the note that a key is the start of, or returns errNothing.
func (c *call) planDropNote(key []byte) error {
	hazards := c.x.HazardMark()
	err := c.findNote(&c.note, key, len(key))
	if err != nil {
		c.x.ReuseHazards(hazards)
		return err
	}
	return c.planRemoveNote(&c.note)
}

// planAddNote inserts a note, unless it is there.
func (c *call) planAddNote(key []byte, value op.Value) error {
	return unless(c.planGive(notesPart, key, value), op.ErrExists)
}

// planPutNote inserts a note, in place of any that shares a prefix of so many bytes with it.
func (c *call) planPutNote(key []byte, prefix int, value op.Value) error {
	err := c.findNote(&c.note, key[:prefix], prefix)
	if err == nil {
		err = c.planRemoveNote(&c.note)
	}
	if err = unless(err, errNothing); err != nil {
		return err
	}
	return c.note.cursor.Insert(key, &value)
}

// eachNote visits the notes from a key on that share a prefix with it, until visit returns an
// error. Each is found in a Do of its own, and visit, which gets a copy, runs outside any.
func (c *call) eachNote(from []byte, prefix int, visit func(key, value []byte) error) error {
	var n note
	for from = bytes.Clone(from); ; from = append(from, 0) {
		var value []byte
		err := c.do(func() error {
			err := c.x.Observe(func() error { return c.findNote(&n, from, prefix) })
			if err != nil {
				return err
			}
			if bytes.Compare(n.Key, from) < 0 {
				c.disordered(notesPart)
			}
			if from = append(from[:0], n.Key...); table(from[0]) != keptIndex {
				value = bytes.Clone(n.Value.Bytes)
			}
			return nil
		})
		if err != nil {
			return unless(err, errNothing)
		}
		if err := visit(bytes.Clone(from), value); err != nil {
			return err
		}
	}
}

// sweepTimers acts on up to limit notes of a table of timers that are due. Act gets the
// rest of the key, after the note's removal has been planned.
func (c *call) sweepTimers(t table, limit int, act func(due Instant, rest reader) error) (wait timeLeft, err error) {
	var n note
	for range limit {
		var due Instant
		wait = never
		err := c.doChore(func() error {
			if err := c.findNote(&n, t.key(c.sought), 1); err != nil {
				return err
			}
			in := n.fields(1)
			due = Instant(in.word())
			if wait = timeLeft(c.Clock.Wall().until(due)); wait > 0 {
				return errNothing
			}
			return nil
		}, func() error {
			if err := c.planRemoveNote(&n); err != nil {
				return err
			}
			return act(due, n.fields(9))
		})
		if nothing(err) {
			return wait, nil
		} else if err != nil {
			return never, err
		}
	}
	return 0, nil
}
