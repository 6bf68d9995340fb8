package nvlist

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// skipList is a Sorted whose keys all agree in their first word.
type skipList struct {
	*testing.T
	list
	x *op.Client
}

func numbered(i int) []byte { return fmt.Appendf(nil, "long prefix %06d", i) }

func newSkipList(t *testing.T, keys int) skipList {
	heap, err := pmem.NewVolatile(64 << 20)
	s := skipList{T: t}
	s.expect(err, nil)
	t.Cleanup(func() { s.expect(heap.Close(context.Background()), nil) })
	x, err := session.Anonymous(heap, op.Kinds{op.SortedCode: NewSorted()})
	s.expect(err, nil)
	s.x, s.list = x, NewSorted().on(x, s.create(x, "subject"))
	for i := range keys {
		s.expect(NewSorted().Put(x, s.c, numbered(i), nil), nil)
	}
	return s
}

func (s skipList) create(x *op.Client, name string) *op.Container {
	entry, err := catalog.Create(x, catalog.Plain(name, NewSorted(), 0))
	s.expect(err, nil)
	return &entry.Structures[0]
}

func (s skipList) expect(err, want error) {
	s.Helper()
	if !errors.Is(err, want) {
		s.Fatalf("got error %v, want %v", err, want)
	}
}

func (s skipList) nodesAt(lv level) (nodes []node) {
	for n := s.linkAt(s.upperHead(), lv).node(); n != 0; n = s.linkAt(n, lv).node() {
		nodes = append(nodes, n)
	}
	return nodes
}

type ignoring struct{}

func (ignoring) Block(pmem.Span)  {}
func (ignoring) Item(pmem.Offset) {}

func (s skipList) verify() error {
	return s.x.Do(func() error { NewSorted().Walk(s.x, s.c, ignoring{}); return nil })
}

func TestTowersOutlastPeeksRefusalsAndReplacements(t *testing.T) {
	const keys = 4096
	s := newSkipList(t, keys)
	at := func(i int) op.End { return op.End{Container: s.c, Key: numbered(i % keys)} }
	expectShape := func() {
		t.Helper()
		for lv := level(1); lv <= 3; lv++ {
			if got, want := len(s.nodesAt(lv)), keys>>(2*lv); got < want/2 || got > 2*want {
				t.Fatalf("level %d has %d nodes, want about %d", lv, got, want)
			}
		}
		s.expect(s.verify(), nil)
	}
	before := len(s.nodesAt(1))
	for i := range keys {
		_, err := s.x.Peek(at(i), op.Pair{})
		s.expect(err, nil)
		s.expect(s.x.Move(at(i), []op.End{at(i + 1)}, nil), op.ErrExists)
		s.expect(NewSorted().CompareAndSwap(s.x, s.c, numbered(i), []byte("other"), nil), op.ErrChanged)
	}
	if after := len(s.nodesAt(1)); after != before {
		t.Fatalf("level 1 went from %d nodes to %d", before, after)
	}
	for i := range keys {
		s.expect(NewSorted().Put(s.x, s.c, numbered(i), nil), nil)
	}
	expectShape()
	for i := range keys {
		s.expect(s.x.Move(at(i), []op.End{at(i)}, nil), nil)
	}
	expectShape()
}

func TestWalkFindsDamagedTowers(t *testing.T) {
	s := newSkipList(t, 500)
	tall, low := s.nodesAt(2)[1], s.nodesAt(1)
	for name, damage := range map[string]struct {
		at    pmem.Offset
		value uint64
	}{
		"a level skips a node":       {low[0].at(1), uint64(low[2])},
		"a level runs backwards":     {low[2].at(1), uint64(low[0])},
		"a level leads nowhere":      {low[len(low)-1].at(1), uint64(s.c.Entry)},
		"a linked level is unlinked": {tall.at(1), uint64(unlinked)},
		"marks rise":                 {tall.at(1), s.M.Load(tall.at(1)) | uint64(marked)},
		"a height is wrong":          {tall.deleter(), 1 << heightShift},
		"the top is too low":         {s.c.Root.Plus(topAt), 1},
	} {
		sound := s.M.Load(damage.at)
		s.M.Store(damage.at, damage.value)
		if err := s.verify(); !errors.Is(err, pmem.ErrCorrupt) {
			t.Errorf("%s: got %v, want damage", name, err)
		}
		s.M.Store(damage.at, sound)
		s.expect(s.verify(), nil)
	}
}

func TestSettingAsideADamagedKeyTakesItsTower(t *testing.T) {
	s := newSkipList(t, 2000)
	victim, front := s.nodesAt(1)[0], op.End{Container: s.c}
	for s.link(node(s.c.Root)).node() != victim {
		_, err := s.x.Pop(front, op.Pair{})
		s.expect(err, nil)
	}
	copy(s.KeyAt(victim.item()), numbered(999_999))
	s.expect(s.x.SetAside(front, s.create(s.x, "aside")), nil)
	s.expect(s.verify(), nil)
}

func TestLaterRemovalGetsPastAStalledDeleter(t *testing.T) {
	s := newSkipList(t, 4)
	at := func(i int) op.End { return op.End{Container: s.c, Key: numbered(i)} }
	attempts := 0
	s.expect(s.x.Do(func() error {
		last := s.search(s.place(s.list, numbered(3)), s.finger()).curr
		s.strip(last, s.finger())
		s.M.Store(last.next(), uint64(marked))
		s.expect(s.x.Begin(backup.Move, s.c), nil)
		return s.x.Compose(func() error {
			if attempts++; attempts > 3 {
				return errors.New("no attempt unlinks the marked node")
			}
			var e op.Element
			return errors.Join(s.x.Take(at(0), &e), s.x.Take(at(2), &e))
		})
	}), nil)
}
