package nvlist_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// mapUser is a client of a map of numbers.
type mapUser struct {
	t     *testing.T
	x     *op.Client
	entry *catalog.Entry
	c     *op.Container
}

func (u mapUser) check(err error) {
	if u.t.Helper(); err != nil {
		u.t.Error(err)
	}
}

func newMapUser(t *testing.T) mapUser {
	u := mapUser{t: t}.join(testbed.Heap(t, 64<<20))
	entry, err := catalog.Create(u.x, catalog.Plain("m", nvlist.NewMap(), 0))
	if err != nil {
		t.Fatal(err)
	}
	u.entry, u.c = entry, &entry.Structures[0]
	return u
}

func (u mapUser) join(h *pmem.Heap) mapUser {
	x, err := session.Anonymous(h, recovery.Kinds())
	u.check(err)
	u.x = x
	return u
}

func (u mapUser) put(key []byte) error    { return nvlist.NewMap().Put(u.x, u.c, key, nil) }
func (u mapUser) delete(key []byte) error { return nvlist.NewMap().Delete(u.x, u.c, key) }

func (u mapUser) get(key []byte) error {
	_, err := nvlist.NewMap().Get(u.x, u.c, key, nil)
	return err
}

func (u mapUser) each(from, to int, use func([]byte) error) {
	for i := from; i < to && !u.t.Failed(); i++ {
		u.check(use(fmt.Append(nil, i)))
	}
}

// blocks verifies the map, and returns its root and then its segments.
func (u mapUser) blocks() (table []pmem.Span, size pmem.Size) {
	u.check(u.x.Do(func() error {
		items := 0
		u.entry.Walk(u.x, func(block pmem.Span) { table = append(table, block) }, func(*op.Element) { items++ })
		table = table[1 : len(table)-items]
		return nil
	}))
	for _, segment := range table[1:] {
		size += segment.Size
	}
	return table, size
}

func (u mapUser) expectTable(most pmem.Size) {
	if _, size := u.blocks(); size > most {
		u.t.Helper()
		u.t.Errorf("the table takes %d bytes, want at most %d", size, most)
	}
}

const leastTable = 2 << 10

func TestTableFollowsADrain(t *testing.T) {
	const keys = 40_000
	u := newMapUser(t)
	u.each(0, keys, u.put)
	for left := keys; left > 0; left /= 4 {
		u.each(left/4, left, u.delete)
		u.each(0, left/4, u.get)
		u.expectTable(pmem.Size(600*left/4) + leastTable)
	}
	u.expectTable(0)
}

func TestTableOutlivesACountThatHasDrifted(t *testing.T) {
	const keys, sampledAt = 10_000, 64
	u := newMapUser(t)
	u.each(0, keys, u.put)
	_, before := u.blocks()
	u.x.M.Store(u.c.Root.Plus(sampledAt), 0)
	u.each(0, 100, u.delete)
	if _, after := u.blocks(); after != before || u.x.M.Load(u.c.Root.Plus(sampledAt)) < keys/8/2 {
		t.Errorf("the table went from %d to %d bytes, and the count is %d", before, after, int64(u.x.M.Load(u.c.Root.Plus(sampledAt))))
	}
}

// Such a move leaves no ordinary hazard pointer for the upkeep that follows it.
func TestWideMovesAreCounted(t *testing.T) {
	const targets, keys = 22, 400
	u, m := newMapUser(t), nvlist.NewMap()
	ends := []op.End{{Container: u.c, KeepKey: true}}
	for len(ends) <= targets {
		e, err := catalog.Create(u.x, catalog.Plain(fmt.Sprint(len(ends)), m, 0))
		u.check(err)
		ends = append(ends, op.End{Container: &e.Structures[0], KeepKey: true})
	}
	u.each(0, keys, func(key []byte) error {
		u.check(m.Put(u.x, ends[targets].Container, key, nil))
		return u.x.Move(op.End{Container: ends[targets].Container, Key: key}, ends[:targets], nil)
	})
	if _, size := u.blocks(); size < keys*32/4 {
		t.Errorf("%d keys have a table of %d bytes", keys, size)
	}
}

// While a head is linked, a later part of the plan may start from it and miss the new key.
func TestPlanNoticesAHeadThatCameAndWent(t *testing.T) {
	u := newMapUser(t)
	other := u.join(u.x.M.Heap())
	u.each(0, 1, u.put)
	u.each(0, 1, u.delete)
	u.check(u.x.Do(func() error {
		u.x.BeginChore()
		u.check(u.x.Give(op.End{Container: u.c, Key: []byte("new")}, &op.Element{Value: op.Small(nil)}))
		other.each(0, 1000, other.put)
		other.each(0, 1000, other.delete)
		if other.expectTable(0); u.x.Plan.Valid() {
			t.Error("the plan still stands")
		}
		return nil
	}))
}

func TestTableThatFormat1LeftEmptyShrinks(t *testing.T) {
	const keys, sampledAt = 10_000, 64
	u := newMapUser(t)
	u.each(0, keys, u.put)
	// With too great a count, the table stays as format 1 would leave it.
	u.x.M.Add(u.c.Root.Plus(sampledAt), keys)
	u.each(0, keys, u.delete)
	u.x.M.Store(u.c.Root.Plus(sampledAt), 0)
	table, size := u.blocks()
	for _, segment := range table[1:] {
		for head := segment.Start; head < segment.End(); head += 32 {
			u.x.M.Store(head, crc.Payload(u.x.M.Load(head)))
		}
	}
	if size < 32*keys {
		t.Fatalf("the table takes only %d bytes", size)
	}
	u.each(0, 50, u.put)
	u.each(0, 50, u.get)
	u.each(0, 50, u.delete)
	u.expectTable(leastTable)
}

func TestKeysOutlastTheTableGrowingAndShrinking(t *testing.T) {
	const stable, writers, each = 20, 3, 1500
	u := newMapUser(t)
	u.each(0, stable, u.put)
	var group sync.WaitGroup
	for i := range writers {
		w, first := u.join(u.x.M.Heap()), stable+i*each
		group.Go(func() {
			for range 10 {
				w.each(first, first+each, w.put)
				w.each(first, first+each, func(key []byte) error {
					w.each(0, 2, w.get)
					return w.delete(key)
				})
			}
		})
	}
	group.Wait()
	u.each(0, stable, u.delete)
	u.expectTable(4 * leastTable)
}

func TestInsertsSoonLinkEveryBucket(t *testing.T) {
	const keys, unlinked = 11_000, 8
	u := newMapUser(t)
	u.each(0, keys, u.put)
	table, _ := u.blocks()
	last, missing := table[len(table)-1], 0
	for head := last.Start; head < last.End(); head += 32 {
		if crc.Payload(u.x.M.Load(head)) == unlinked {
			missing++
		}
	}
	if last.Size != 32*8192 || missing != 0 {
		t.Errorf("%d heads of the last %d are not linked", missing, last.Size/32)
	}
}

func TestGetWritesNothing(t *testing.T) {
	const keys = 4200 // the table has just doubled
	u := newMapUser(t)
	u.each(0, keys, u.put)
	watcher := u.join(u.x.M.Heap())
	before := watcher.x.M.OthersWrites()
	if u.each(0, keys, u.get); watcher.x.M.OthersWrites() != before {
		t.Error("a get wrote to the heap")
	}
}
