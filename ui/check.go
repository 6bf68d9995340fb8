package ui

// This file runs one check at a time, in the background. The copy that it takes also
// tells what recovery would decide for each operation that is pending.

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

type checks struct {
	mutex  sync.Mutex
	latest checkView
	stop   context.CancelFunc
}

// checkView is the latest check. Began is zero if there has been none.
type checkView struct {
	Began           time.Time
	Took            time.Duration
	Running, Copied bool
	// Done counts values. Expected is a guess at how many there are.
	Done, Expected int
	// Pending has the operations that were under way in the copy, with their verdicts.
	Pending []meta.Event
	// A check that has ended has a Report, or an Err, or was stopped.
	Report *recovery.Report
	Err    error
}

// Measurable reports whether the guess still holds, so that a bar can show it.
func (v checkView) Measurable() bool { return v.Copied && v.Done < v.Expected }

func (c *checks) view() checkView {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.latest
}

func (c *checks) update(change func(*checkView)) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	change(&c.latest)
}

func (d *dashboard) check(w http.ResponseWriter, r *http.Request) (*page, error) {
	s, err := d.watcher.survey()
	if err != nil {
		return nil, err
	}
	expected := 0
	for _, c := range s.Containers {
		if expected += c.Length; c.Queue != nil {
			expected += c.Queue.Dead + c.Queue.Completed + c.Queue.Cancelled
		}
	}
	d.checks.update(func(v *checkView) {
		if stop := r.PostFormValue("do") == "stop"; stop && v.Running {
			d.checks.stop()
		} else if !stop && !v.Running {
			ctx, cancel := context.WithCancel(d.store.Closing())
			*v, d.checks.stop = checkView{Began: time.Now(), Running: true, Expected: expected}, cancel
			go func() {
				defer cancel()
				d.checks.run(ctx, d.store)
			}()
		}
	})
	redirect(w, link("recovery")+"#check")
	return nil, nil
}

func (c *checks) run(ctx context.Context, store *session.Store) {
	records, err := meta.ReadIn(store.Heap().Folder())
	if err != nil {
		records = nil // the store is sound without them
	}
	var report *recovery.Report
	err = withCopy(ctx, store, func(private *pmem.Heap) (err error) {
		pending, damage := predict(private)
		c.update(func(v *checkView) { v.Copied, v.Pending = true, pending })
		report, err = recovery.Check(ctx, private, records, func(done int) { c.update(func(v *checkView) { v.Done = done }) })
		if err == nil && report.ProblemCount == 0 {
			// The prediction has recovered the copy's clients, so the check may not meet their damage again.
			report.Problems, report.ProblemCount = damage, len(damage)
		}
		return err
	})
	c.update(func(v *checkView) {
		if v.Running, v.Took = false, time.Since(v.Began); err == nil {
			v.Report = report
		} else if !errors.Is(err, context.Canceled) {
			v.Err = err
		}
	})
}

func predict(private *pmem.Heap) (pending []meta.Event, damage []error) {
	found := recovery.Inspect(private)
	for _, c := range found.Clients {
		if c.Err != nil {
			damage = append(damage, c.Err)
		}
		if c.Pending {
			event := c.Event(private)
			event.Container = []byte(found.Names[event.ContainerID])
			pending = append(pending, event)
		}
	}
	return pending, damage
}
