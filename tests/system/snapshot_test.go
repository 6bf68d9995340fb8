//go:build linux

package system

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
)

// rotorRole moves values round three containers for ever.
var rotorRole = testbed.NewRole("rotor", func(arguments []string) {
	st := must(nvstore.Open(arguments[0], nil))
	left, right, hand := must(st.Deque("left")), must(st.Deque("right")), must(st.Map("hand")).Key([]byte("key"))
	for fmt.Println("turning"); ; {
		check(nvstore.Move(left.Front(), hand))
		check(nvstore.Move(hand, right.Back()))
		check(nvstore.Move(right.Front(), left.Back()))
	}
})

func TestSnapshotOfALiveStore(t *testing.T) {
	const beads, endless = 50, 1 << 40
	dir := t.TempDir()
	st := open(t, dir, nil)
	must(program()) // before the store starts to grow
	for bead := range beads {
		succeed(t, must(st.Deque("left")).PushBack([]byte{byte(bead)}))
	}
	rotorRole.Start(t, dir).Hear()
	producer{dir, 'a', endless, 100, 50 * time.Microsecond}.start(t)
	producer{dir, 'b', endless, 5000, time.Millisecond}.start(t)

	inbox, dest := must(st.Deque("inbox")), ""
	for round := range sized(4, 12) {
		before := must(inbox.Len())
		dest = filepath.Join(t.TempDir(), "copy")
		if round%4 == 1 {
			command(t, "snapshot", dir, dest).Wait()
		} else {
			succeed(t, st.Snapshot(t.Context(), dest))
		}
		after := must(inbox.Len())

		// The copy's clients are free, though the original's are in use.
		snapshot := open(t, dest, &nvstore.Options{MustExist: true})
		if counts := auditInbox(t, snapshot, "ab"); counts['a']+counts['b'] < before || counts['a']+counts['b'] > after {
			t.Fatalf("the copy has %v; the store had %d before it and %d after", counts, before, after)
		}
		var ring []byte
		for _, end := range []nvstore.End{
			must(snapshot.Deque("right")).Front(), must(snapshot.Map("hand")).Key([]byte("key")), must(snapshot.Deque("left")).Front(),
		} {
			for err := error(nil); !errors.Is(err, nvstore.ErrEmpty) && !errors.Is(err, nvstore.ErrNotFound); ring, err = end.Pop(ring) {
				succeed(t, err)
			}
		}
		if len(ring) != beads {
			t.Fatalf("the copy has %d of %d beads: %v", len(ring), beads, ring)
		}
		for i, bead := range ring {
			if ring[(i+1)%beads] != (bead+1)%beads {
				t.Fatalf("the copy is of no one instant: %v", ring)
			}
		}
		succeed(t, errors.Join(snapshot.Check(t.Context()), snapshot.Close()))
	}

	succeed(t, st.Check(t.Context()))
	command(t, "check", dir).Wait()
	length := must(inbox.Len())
	eventually(t, "the writers go on", func() bool { return must(inbox.Len()) > length })

	before := fingerprint(t, dest)
	refused(t, st.Snapshot(t.Context(), dest), fs.ErrExist, "not empty")
	refused(t, st.Snapshot(t.Context(), dir), fs.ErrExist, "not empty")
	if !maps.Equal(before, fingerprint(t, dest)) {
		t.Error("a refused snapshot changed its destination")
	}
}
