package ui

import (
	"crypto/rand"
	"slices"
	"sync"
)

// outcomes has what became of the latest actions. A link carries only an id, so nobody can put words on a page.
type outcomes struct {
	mutex  sync.Mutex
	latest []outcome
}

const keptOutcomes = 100

type outcome struct {
	id      string
	Running bool
	Report  string
	Trouble *trouble
}

func (o *outcomes) start(report string) (id string) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	id = rand.Text()
	o.latest = append(o.latest[max(0, len(o.latest)+1-keptOutcomes):], outcome{id: id, Running: true, Report: report})
	return id
}

func (o *outcomes) finish(id, report string, err error) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	if i := o.index(id); i >= 0 {
		if o.latest[i] = (outcome{id: id, Report: report}); err != nil {
			o.latest[i].Trouble = new(troubleOf(err))
		}
	}
}

// find returns a copy, or nil.
func (o *outcomes) find(id string) *outcome {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	if i := o.index(id); i >= 0 {
		return new(o.latest[i])
	}
	return nil
}

func (o *outcomes) index(id string) int {
	return slices.IndexFunc(o.latest, func(each outcome) bool { return each.id == id })
}
