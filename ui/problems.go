package ui

// This file says what is wrong, and what to do about it.

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/show"
)

// The thresholds, which docs/dashboard.md lists.
const (
	unservedAfter = time.Minute
	behindAfter   = 5 * time.Minute
	laggingAfter  = 5 * time.Second
	recentEvent   = time.Hour
	littleDisk    = 256 << 20
)

type level int

const (
	notice level = iota
	warning
	alarm
)

// String is the level's class in the style sheet.
func (l level) String() string { return [...]string{"notice", "warning", "alarm"}[l] }

type problem struct {
	Level level
	// Queue is the one that it is about, or "".
	Queue        string
	What, Advice string
	// Label and Link lead to where it can be mended.
	Label, Link string
}

func worstFirst(a, b problem) int { return cmp.Compare(b.Level, a.Level) }

func queueProblems(name string, s *jobs.Stats, settings *jobs.Settings) (all []problem) {
	add := func(l level, what, advice, label, route, state string) {
		all = append(all, problem{l, name, what, advice, label, link(route, "name", name, "state", state)})
	}
	if s.Dead > 0 {
		add(alarm, show.Count(s.Dead, "dead job"), "Read the errors, mend the cause, and retry.", "See dead jobs", "queue", "dead")
	}
	switch {
	case s.Paused:
		add(notice, "Paused, with "+show.Count(s.Ready, "job")+" ready", "No job is delivered until it is resumed.", "See ready jobs", "queue", "ready")
	case settings.Rate.Count != 0 && s.Waiting >= behindAfter:
		add(warning, "A job has waited "+span(s.Waiting), "See that a worker is running, or raise the queue's rate limit.", "See settings", "settings", "")
	case settings.Rate.Count == 0 && s.Running == 0 && s.Waiting >= unservedAfter:
		add(warning, "Nothing is running, and a job has waited "+span(s.Waiting), "Start a worker, such as `nvstore work STORE QUEUE CMD`.", "See ready jobs", "queue", "ready")
	case s.Waiting >= behindAfter:
		add(warning, "A job has waited "+span(s.Waiting), "Add workers, or look for a job that is stuck.", "See running jobs", "queue", "running")
	}
	if settings.Capacity != jobs.Unlimited && s.Ready+s.Delayed+s.Blocked+s.Running >= settings.Capacity {
		effect := "Producers must wait."
		if settings.WhenFull == jobs.DropOldest {
			effect = "Each new job drops the oldest."
		}
		add(warning, "Full, at "+show.Count(settings.Capacity, "job"), effect+" Add workers, or raise the capacity.", "See settings", "settings", "")
	}
	return all
}

func (s *survey) storeProblems() (all []problem) {
	add := func(l level, what, advice, label string) {
		all = append(all, problem{Level: l, What: what, Advice: advice, Label: label, Link: link("recovery")})
	}
	if err := s.Err(); err != nil {
		add(alarm, "Cannot read "+err.Error(), troubleOf(err).Advice, "Check the store")
	}
	lag := "A power cut would lose the last " + span(s.DurabilityLag)
	switch {
	case s.CheckpointError != nil:
		add(alarm, "The last checkpoint failed: "+s.CheckpointError.Error(), "Nothing new is durable. See that the disk works and has room.", "")
	case s.DurabilityLag < laggingAfter:
	case s.Checkpointer != "":
		add(alarm, lag, "A checkpoint is held up in "+s.Checkpointer+". If that process is stopped, continue it or kill it.", "")
	default:
		add(warning, lag, "See that the disk keeps up, and that some process syncs.", "")
	}
	if s.MaxSize != 0 && s.HeapSize >= s.MaxSize/10*9 {
		add(warning, fmt.Sprintf("The heap has %s of its cap of %s", show.Size(s.HeapSize), show.Size(s.MaxSize)),
			"At the cap, enqueues fail. Drain or purge, or raise it with `nvstore create STORE --max-size SIZE`.", "")
	}
	if s.MaxDisk != 0 && s.DiskSize >= s.MaxDisk/20*17 { // some of the cap is kept for the metadata
		add(warning, fmt.Sprintf("The store takes %s of its disk cap of %s", show.Size(s.DiskSize), show.Size(s.MaxDisk)),
			"At the cap, enqueues fail. Drain or purge, or raise it with `nvstore create STORE --max-disk SIZE`.", "")
	}
	if 0 <= s.FreeDisk && s.FreeDisk < littleDisk {
		add(alarm, "The disk has only "+show.Size(s.FreeDisk)+" free", "When it is full, enqueues fail. Free some, or drain or purge.", "")
	}
	if len(s.Clients) > 0 && s.Clients[0].Stalled {
		c := s.Clients[0]
		add(warning, fmt.Sprintf("A client of pid %d has been in one operation for %s", c.Process.PID, span(s.Time.Sub(c.Since))),
			"The others go on without it. If the process is stopped, continue it or kill it.", "See clients")
	}
	recent := func(kind meta.EventKind) *meta.Event {
		if i := slices.IndexFunc(s.History.Events, func(e meta.Event) bool { return e.Kind == kind }); i >= 0 && s.Time.Sub(s.History.Events[i].Time) < recentEvent {
			return &s.History.Events[i]
		}
		return nil
	}
	if e := recent(meta.Rollback); e != nil {
		add(warning, "The store went back to a checkpoint "+ago(e.Time), "What was not yet durable is lost, and some jobs may run again.", "See why")
	}
	if e := recent(meta.Recovery); e != nil {
		add(notice, "A process died "+ago(e.Time), "The store has recovered. If it was not meant to stop, look at its log.", "See the verdict")
	}
	return all
}
