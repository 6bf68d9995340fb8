package sim

import (
	"errors"
	"strconv"
	"testing"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// nameState is what a test knows of a client's name.
type nameState struct {
	holder *process
	// bookmark is that of the last operation under the name. It may be unsure
	// instead, if its holder died while changing it.
	bookmark, unsure string
}

// useName takes a name if it can, runs an operation under it or forgets it, and leaves.
func useName(p *process, d *dice, name string, known *nameState, met map[string]int) {
	x, _, err := session.Named(p.heap, recovery.Kinds(), name, true)
	if errors.Is(err, session.ErrInUse) || errors.Is(err, session.ErrRecovering) {
		met[err.Error()]++
		p.wait()
		return
	}
	if check(err); known.holder != nil && !known.holder.dead {
		failf("two live processes hold the name %q", name)
	}
	bookmark := string(x.Record.Last().Bookmark)
	if bookmark != known.bookmark && bookmark != known.unsure {
		failf("%q has the bookmark %q, not %q or %q", name, bookmark, known.bookmark, known.unsure)
	}
	if known.holder, known.bookmark, known.unsure = p, bookmark, strconv.Itoa(d.Int()); d.oneIn(3) {
		// The name is free from somewhere inside Forget.
		*known = nameState{unsure: bookmark}
		x.Record.Forget()
		met["forgotten"]++
	} else {
		check(x.Record.SetBookmark([]byte(known.unsure)))
		check(x.Do(func() error {
			x.BeginOn(backup.Operation{Action: backup.Push})
			x.Committed()
			return nil
		}))
		known.holder, known.bookmark = nil, known.unsure
	}
	check(session.Leave(x))
}

func TestRacingForNames(t *testing.T) {
	t.Parallel()
	m := newMachine(t, roomyHeap)
	met := map[string]int{session.ErrInUse.Error(): 0, session.ErrRecovering.Error(): 0, "forgotten": 0, "killed": 0}
	for seed := range someSeeds(3000) {
		report(t, seed, m.try(func() {
			d := newDice(seed, 0)
			known := map[string]*nameState{"a": {}, "b": {}}
			actors := make([]*actor, 2+d.IntN(3))
			for i := range actors {
				left := 4
				actors[i] = &actor{killed: func() bool { met["killed"]++; return true }, body: func(p *process) {
					for ; left > 0; left-- {
						recovery.Sweep(p.heap)
						name := oneOf(d, "a", "a", "b")
						useName(p, d, name, known[name], met)
					}
				}}
			}
			schedule := newSchedule(d, oneOf(d, 0, 10))
			schedule.lifeSpan /= 4
			schedule.play(m, actors...)
			verify(m.heap)
			requireDistinctNames(m.heap)
			for name := range known {
				if _, _, err := session.Named(m.heap, recovery.Kinds(), name, false); !errors.Is(err, op.ErrNotFound) {
					check(err)
				}
			}
		}))
	}
	t.Log(met)
	requireRan(t, met)
}

func requireDistinctNames(h *pmem.Heap) {
	for slot := range h.Slots() {
		name, firm := backup.Name(h, slot)
		if _, twice := backup.Find(h, name, slot); name != "" && (twice || !firm) {
			failf("slot %d has the name %q: firm %t, and in another slot too %t", slot, name, firm, twice)
		}
	}
}
