package jobs

// This file finds the queues that blocked jobs wait for. Dependencies.go has the rest.

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
)

// neighbour returns another queue of the store, or this one, or op.ErrNotFound. It runs outside any Do.
func (c *call) neighbour(name string) (*Queue, error) {
	if name == c.Entry.Name {
		return c.Queue, nil
	}
	if known, ok := c.neighbours.Load(name); ok {
		if err := known.(*Queue).Refresh(c.x); !errors.Is(err, op.ErrDropped) {
			return known.(*Queue), err
		}
	}
	entry, err := catalog.Find(c.x, name)
	if err != nil || entry.Kind != Kind {
		return nil, cmp.Or(err, errNothing)
	}
	q, err := Open(c.x, entry, c.Clock)
	if err == nil {
		c.neighbours.Store(name, q)
	}
	return q, err
}

// source is neighbour for a queue that must still be the one that it was.
func (c *call) source(name string, wanted uint64) (*Queue, error) {
	q, err := c.neighbour(name)
	if err != nil {
		return nil, err
	}
	if id, err := q.identity(c.x); err != nil || id != wanted {
		return nil, cmp.Or(err, errNothing)
	}
	return q, nil
}

func (q *Queue) identity(x *op.Client) (id uint64, err error) {
	err = q.run(x, func(c *call) error { return c.do(func() error { id = c.tally().Read(identity); return nil }) })
	return id, err
}

// sourcesOf sorts jobs by their queues. An id does not name its queue, but all with one
// origin are of the same. A job that no queue has is left out: it has finished.
func (c *call) sourcesOf(ids []ID) (sources []Source, err error) {
	ids = slices.Clone(ids)
	slices.SortFunc(ids, func(a, b ID) int { return cmp.Or(cmp.Compare(a.Origin, b.Origin), cmp.Compare(a.Serial, b.Serial)) })
	var queues []*catalog.Entry
	var home *Queue
	ids = slices.Compact(ids)
	for i, id := range ids {
		if id.Serial == 0 || id.Serial > maxSerial {
			return nil, fmt.Errorf("%w: there has never been a job %x to wait for", op.ErrNotFound, id.Pack())
		}
		if home == nil || id.Origin != ids[i-1].Origin {
			if home, err = c.homeOf(id, &queues); nothing(err) {
				continue
			} else if err != nil {
				return nil, err
			}
		}
		at := slices.IndexFunc(sources, func(s Source) bool { return s.Queue == home.Entry.Name })
		if at < 0 {
			at, sources = len(sources), append(sources, Source{Queue: home.Entry.Name})
			if sources[at].identity, err = home.identity(c.x); err != nil {
				return nil, err
			}
		}
		sources[at].Jobs = append(sources[at].Jobs, id)
	}
	return sources, nil
}

// homeOf returns the queue that now gives an id's origin to its jobs, or else the one that has the job.
func (c *call) homeOf(id ID, queues *[]*catalog.Entry) (_ *Queue, err error) {
	if c.origin() == id.Origin {
		return c.Queue, nil
	}
	if *queues == nil {
		if *queues, err = catalog.List(c.x); err != nil {
			return nil, err
		}
		*queues = slices.DeleteFunc(*queues, func(e *catalog.Entry) bool { return e.Kind != Kind })
	}
	for _, e := range *queues {
		if c.originOf(e) == id.Origin {
			return c.neighbour(e.Name)
		}
	}
	for _, e := range *queues {
		q, err := c.neighbour(e.Name)
		if err == nil {
			err = q.run(c.x, func(other *call) error {
				return other.do(func() error { return c.x.Observe(func() error { return other.find(&other.job, id) }) })
			})
		}
		if !nothing(err) {
			return q, err
		}
	}
	return nil, errNothing
}

// abandon makes a dead letter of a job that waits for a queue which has been dropped.
func (c *call) abandon(waiter ID, source string) error {
	return unless(c.do(func() error {
		return c.chore(func() error {
			j := &c.job
			if err := c.findIn(j, blocked, waiter.Serial); err != nil {
				return err
			}
			if err := c.planRemove(j); err != nil {
				return err
			}
			return c.planGiveUp(j, fmt.Sprintf("queue %q, whose jobs it waited for, was dropped", source))
		})
	}), errNothing)
}

// visitSources delivers the notices of the queues that jobs wait for, since nobody may be
// receiving from those any more, and notices a queue that has been dropped.
func (c *call) visitSources() (timeLeft, error) {
	return never, c.eachNote(sourceTable.key(nil), 1, func(key, _ []byte) error {
		in := reader{rest: key[1:]}
		id, name := in.word(), string(in.rest)
		q, err := c.source(name, id)
		if err == nil {
			return q.run(c.x, func(source *call) error { _, err := source.tellDependants(); return err })
		} else if !nothing(err) {
			return err
		}
		var stranded []ID
		err = c.doBare(func() error {
			return c.scanList(blocked, firstPlace(blocked), func(j *job, damage error) bool {
				if damage == nil {
					e, _ := j.envelopeIn()
					if slices.ContainsFunc(e.After, func(s Source) bool { return s.Queue == name && s.identity == id }) {
						stranded = append(stranded, j.ID)
					}
				}
				return true
			})
		})
		for i := 0; i < len(stranded) && err == nil; i++ {
			err = c.abandon(stranded[i], name)
		}
		if err != nil {
			return err
		}
		return unless(c.do(func() error { return c.chore(func() error { return c.planDropNote(key) }) }), errNothing)
	})
}
