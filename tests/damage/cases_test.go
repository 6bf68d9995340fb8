package damage

import (
	"errors"
	"strings"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	"github.com/nvstore/nvstore/queue"
	recovery "github.com/nvstore/nvstore/recover"
)

// A deque's node is an owner cell, a left cell with the colour in its low bits, a right cell, and the item.
const (
	leftAt  = 16
	rightAt = 32
	itemAt  = 48
)

// itemsOf returns where the items of a container's part are, and the container.
func itemsOf(x *op.Client, name string, part int) (items []pmem.Span, e *catalog.Entry) {
	e = get(catalog.Find(x, name))
	c := &e.Structures[part]
	get(0, x.Do(func() error {
		c.Kind.Scan(x, c, func(element *op.Element) bool {
			item, _ := element.Spans()
			items = append(items, item)
			return true
		})
		return nil
	}))
	return items, e
}

// damaged returns a copy of the fixture, with the same change in heap and image.
func (f *fixture) damaged(t *testing.T, choose func(x *op.Client) func(path string) error) string {
	dir := f.copy(t)
	h := harm{files: both}
	withCopy(t, dir, func(x *op.Client) { h.apply = choose(x) })
	h.inflict(t, dir)
	return dir
}

func TestTheCheckerCanFail(t *testing.T) {
	f := newFixture(t, true)
	must(t, checkStore(t, f.copy(t)))
	for complaint, plant := range map[string]func(x *op.Client, nodes []pmem.Offset, e *catalog.Entry){
		"no container holds it": func(x *op.Client, _ []pmem.Offset, _ *catalog.Entry) {
			get(x.Arena.Allocate(100, false))
			x.Arena.Settle(true)
		},
		"linked twice": func(x *op.Client, nodes []pmem.Offset, _ *catalog.Entry) {
			x.M.Store(nodes[5]+rightAt, uint64(nodes[2]))
		},
		"colouring is not legal": func(x *op.Client, nodes []pmem.Offset, _ *catalog.Entry) {
			x.M.Store(nodes[5]+leftAt, uint64(nodes[4])|x.M.Load(nodes[4]+leftAt)&3)
		},
		"length differs": func(x *op.Client, _ []pmem.Offset, e *catalog.Entry) {
			x.M.Store(e.Structures[0].Root, x.M.Load(e.Structures[0].Root)^12) // its parity still holds
		},
		"value fails its checksum": func(x *op.Client, nodes []pmem.Offset, _ *catalog.Entry) {
			x.M.Add(nodes[1]+itemAt+16, 1)
		},
		"listing is not valid": func(x *op.Client, _ []pmem.Offset, e *catalog.Entry) { x.M.Add(e.Structures[0].Cell, 1) },
	} {
		withCopy(t, f.copy(t), func(x *op.Client) {
			items, e := itemsOf(x, "deque", 0)
			var nodes []pmem.Offset
			for _, item := range items {
				nodes = append(nodes, item.Start-itemAt)
			}
			plant(x, nodes, e)
			must(t, session.Leave(x))
			err := get(recovery.Check(t.Context(), x.M.Heap(), nil, nil)).Err()
			if !errors.Is(err, nvstore.ErrCorrupt) || !strings.Contains(err.Error(), complaint) {
				t.Errorf("wanted %q, got %v", complaint, err)
			}
		})
	}
}

func TestADamagedValueInMidQueueIsSetAside(t *testing.T) {
	f := newFixture(t, true)
	for _, name := range []string{"deque", "list", "priority", "fifo", "stack", "ring", "sorted"} {
		for _, inHeader := range []bool{false, true} {
			dir := f.damaged(t, func(x *op.Client) func(string) error {
				items, _ := itemsOf(x, name, 0)
				if inHeader {
					return flip(int64(items[10].Start), 0)
				}
				return flip(int64(items[10].End()-1), 0)
			})
			st := get(nvstore.Open(dir, nil))
			from := op.End{Container: &find(st, name).Structures[0]}
			for i, want := range f.containers[name][0] {
				var got op.Pair
				err := sessionOf(st).SetAside(from, sessionOf(st).Run(nil, func(x *op.Client) (err error) {
					got, err = x.Pop(from, op.Pair{})
					return err
				}))
				setAside := errors.Is(err, nvstore.ErrCorrupt) && strings.Contains(err.Error(), "set aside")
				if setAside != (i == 10) || i != 10 && string(got.Value) != want.value {
					t.Fatalf("%s, value %d: got %.30q, %v", name, i, got.Value, err)
				}
			}
			if count := get(get(st.Deque(session.DamagedName)).Len()); count != 1 {
				t.Errorf("%s: %d values were set aside", name, count)
			}
			// A damaged header no longer names the block of a large value, which stays allocated.
			if must(t, st.Drop(session.DamagedName)); len(f.containers[name][0][10].value) < 1000 {
				must(t, st.Check(t.Context()))
			}
			must(t, st.Close())
		}
	}
}

func TestADamagedJobDoesNotBlockItsQueue(t *testing.T) {
	f := newFixture(t, true)
	st := get(nvstore.Open(f.damaged(t, func(x *op.Client) func(string) error {
		items, _ := itemsOf(x, "queue", 1)
		return flip(int64(items[3].End()-1), 0)
	}), nil))
	q, received, reported := get(queue.Open(st, "queue", nil)), 0, 0
	for range valuesEach {
		if job, err := q.TryReceive(); err == nil {
			received++
			must(t, job.Ack())
		} else if errors.Is(err, nvstore.ErrCorrupt) {
			reported++
		}
	}
	if stats := get(q.Stats()); received != valuesEach*4/5-1 || reported != 1 || stats.Dead != 1 {
		t.Errorf("%d received, %d reported, %+v", received, reported, stats)
	}
	must(t, st.Close())
}

func TestAnOverwrittenEntryIsNotTakenForADrop(t *testing.T) {
	st := get(nvstore.Open(t.TempDir(), nil))
	defer func() { _ = st.Close() }() // it may meet the damage too
	d, entry := get(st.Deque("d")), find(st, "d").Structures[0].Entry
	must(t, sessionOf(st).Run(nil, func(x *op.Client) error {
		x.M.Add(entry, 1)
		return nil
	}))
	if err := d.PushBack(nil); !errors.Is(err, nvstore.ErrCorrupt) {
		t.Errorf("a push returned %v", err)
	}
}

func TestAMiscountedPartEndsAReceive(t *testing.T) {
	const staged = 2
	st := get(nvstore.Open(newFixture(t, true).damaged(t, func(x *op.Client) func(string) error {
		_, e := itemsOf(x, "queue", staged)
		return flip(int64(e.Structures[staged].Root+3), 3)
	}), nil))
	if _, err := get(queue.Open(st, "queue", nil)).TryReceive(); !errors.Is(err, nvstore.ErrCorrupt) {
		t.Errorf("the receive returned %v", err)
	}
	must(t, st.Close())
}
