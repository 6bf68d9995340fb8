package jobs

import (
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
)

// Legend puts a queue's parts and keys into words, for a picture or a report.
type Legend struct{}

var partNames = map[part]string{
	countersPart: "counters", freshPart: "new jobs", stagedPart: "jobs being enqueued", readyPart: "ready jobs", delayedPart: "delayed jobs",
	leasedPart: "running jobs", parkedPart: "blocked, dead and finished jobs", notesPart: "notes", keysPart: "keys", windowsPart: "key windows",
}

// Part returns the name of a part.
func (Legend) Part(index int) string { return partNames[part(index)] }

// HoldsJobs reports whether a part's elements are jobs, and not counters or notes.
func (Legend) HoldsJobs(index int) bool { return part(index).holdsJobs() }

// Job decodes the key of an element of a part, if that is a job.
func (l Legend) Job(index int, key []byte) (job Record, ok bool) {
	ok = l.HoldsJobs(index) && job.decode(key) && job.ID.Serial != 0
	return job, ok
}

// State returns the state of a job that Job has decoded.
func (Legend) State(index int, r *Record) State {
	return (&job{Record: *r, list: listOf(part(index), r)}).state()
}

// Local reports whether an element means something only in its own store, so that a dump can leave it out.
func (Legend) Local(index int, key []byte) bool {
	return part(index) == notesPart && len(key) > 0 && table(key[0]) == signpostTable
}

// Held says what users lose with a note that cannot be made again from the jobs, or returns "".
func (Legend) Held(index int, key []byte) string {
	if part(index) != notesPart || len(key) == 0 {
		return ""
	}
	switch in := (reader{rest: key}); table(key[0]) {
	case settingsTable:
		return "its settings, which are again those that it was created with"
	case attributeTable:
		return fmt.Sprintf("its attribute %q", key[1:])
	case keptIndex:
		return fmt.Sprintf("the result of the job whose id ends in %016x", in.word()&maxSerial)
	case scheduleTable:
		in.bytes(1)
		return fmt.Sprintf("its schedule %q", in.bytes(uint64(in.fixed(1)[0])))
	case countdownTable, edgeTable, linkingTable, noticeTable:
		return "part of a dependency, so that a job may stay blocked until it is retried"
	}
	return ""
}

// Section is a heading of a queue's picture. Noun is what it counts, or "". If that is jobs, they are in the State.
type Section struct {
	Heading, Noun string
	State         State
}

// The sections, in the order that jobs pass through them.
const (
	pausedSection = iota
	scheduleSection
	stagedSection
	blockedSection
	delayedSection
	groupedSection
	readySection
	freshSection
	runningSection
	deadSection
	completedSection
	cancelledSection
	restSection
)

var listSections = [listCount]int{
	fresh: freshSection, staged: stagedSection, ready: readySection, delayed: delayedSection, leased: runningSection, detached: runningSection,
	dead: deadSection, completed: completedSection, cancelled: cancelledSection, blocked: blockedSection, grouped: groupedSection,
}

// Sections returns those of a picture, in order. The last is for what is damaged or held, and is no job.
func (Legend) Sections() []Section {
	return []Section{
		pausedSection:    {Heading: "paused"},
		scheduleSection:  {Heading: "scheduled", Noun: "schedule"},
		stagedSection:    {"being enqueued", "job", Ready},
		blockedSection:   {"blocked", "job", Blocked},
		delayedSection:   {"delayed", "job", Delayed},
		groupedSection:   {"ready, behind others of their group", "job", Ready},
		readySection:     {"ready, with a priority or after a wait", "job", Ready},
		freshSection:     {"ready", "job", Ready},
		runningSection:   {"running", "job", Running},
		deadSection:      {"dead", "job", Dead},
		completedSection: {"completed", "job", Completed},
		cancelledSection: {"cancelled", "job", Cancelled},
		restSection:      {Heading: "the queue's own records"},
	}
}

// Explain puts a figure of a part in users' terms, and returns the index of its section.
// What the queue keeps for itself is shown only if it is damaged, or an operation holds it.
func (l Legend) Explain(index int, f *op.Figure) (section int, shown bool) {
	p, key, value := part(index), f.Key, f.Value
	f.Key, f.Value = nil, nil
	if job, ok := l.Job(index, key); ok {
		f.Role, f.Value = fmt.Sprintf("job %d:", job.ID.Serial), value[min(int64(len(value)), job.envelope):]
		return listSections[listOf(p, &job)], true
	}
	switch in := (reader{rest: key[min(1, len(key)):]}); {
	case f.Damage != nil && p.holdsJobs():
		f.Role = "one of the " + partNames[p]
	case len(key) == 0 || f.Notable():
		f.Role = "part of the " + partNames[p]
	case p == countersPart && tally.Counter(key[0]) == deliveries && len(value) > 0 && value[len(value)-1]%2 != 0: // an odd digit
		f.Role = "no job is delivered"
		return pausedSection, true
	case p == notesPart && table(key[0]) == scheduleTable:
		f.Value = in.bytes(uint64(in.fixed(1)[0]))
		return scheduleSection, true
	}
	return restSection, f.Notable() || f.Damage != nil
}
