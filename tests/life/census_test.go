//go:build linux

package life

import (
	"fmt"
	"strconv"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

// census is what a store holds that nobody else has open.
type census struct {
	name string
	// jobs has those that are unfinished or dead.
	jobs map[ticket]queue.ID
	// next has the number that each schedule, and the importer, will give next.
	next        map[stream]int64
	maxAttempts int // of mail
}

// unended is in the order in which time and upkeep move a job, so that a walk of each in turn misses none.
var unended = []queue.State{queue.Blocked, queue.Running, queue.Delayed, queue.Ready, queue.Dead}

func takeCensus(name, store string) *census {
	st := must(nvstore.Open(store, &nvstore.Options{MustExist: true}))
	defer func() { check(st.Close()) }()
	c := &census{name: name, jobs: map[ticket]queue.ID{}, next: map[stream]int64{}}
	c.next[imports] = nextImport(must(st.Client(importerName)))
	for s := range streamCount {
		q := must(queue.Open(st, s.String(), nil))
		if s.ticks() {
			c.next[s] = must(q.Schedules())[0].Next.UnixNano()
		} else if s == mail {
			c.maxAttempts = q.Options().MaxAttempts
		}
		for _, state := range unended {
			for job, err := range q.Jobs(state) {
				check(err)
				t := ticketOf(s, &job)
				if other, seen := c.jobs[t]; seen && other != job.ID {
					panic(fmt.Sprintf("repeated: %s has %v as both %v and %v", name, t, other, job.ID))
				}
				c.jobs[t] = job.ID
			}
		}
	}
	return c
}

const importerName = "importer"

func nextImport(importer *nvstore.Client) int64 {
	if bookmark := importer.Last().Bookmark; len(bookmark) > 0 {
		return must(strconv.ParseInt(string(bookmark), 10, 64))
	}
	return 0
}

// hasPassed reports whether the store says that it has made a job.
func (c *census) hasPassed(t ticket) bool { return t.Number < c.next[t.Stream] }

// isToCome reports whether the store says that it has yet to make a job.
func (c *census) isToCome(t ticket) bool {
	if t.Stream == invoices {
		_, unforwarded := c.jobs[ticket{orders, t.Number}]
		return unforwarded
	}
	_, present := c.jobs[t]
	next, numbered := c.next[t.Stream]
	return numbered && t.Number >= next && (!present || !t.Stream.ticks()) // the census itself makes ticks
}
