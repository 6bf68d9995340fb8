package recover

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// salvager copies one structure of a view into the new store.
type salvager struct {
	*structure
	view, spare *view // spare may be nil
	report      *Salvaged
	part        int
	// give adds an element to the new structure.
	give func(*op.Element) error

	position int
}

func (s *salvager) run() error {
	array, isArray := s.Kind.(op.Array)
	reader, hasNodes := s.Kind.(op.Salvager)
	switch {
	case s.badLinks != nil && isArray:
		return s.readPlaces(array)
	case s.badLinks != nil && hasNodes:
		return s.readNodes(reader)
	}
	return s.scan()
}

func (s *salvager) reversed() bool {
	_, reversed := s.Kind.(op.Reversed)
	return reversed
}

func (s *salvager) scan() (err error) {
	var items []pmem.Offset
	x := s.view.x
	damage := s.view.do(func() {
		s.Kind.Scan(x, s.Container, func(e *op.Element) bool {
			if item, _ := e.Spans(); s.reversed() {
				items = append(items, item.Start)
			} else {
				err = s.save(e)
			}
			return err == nil
		})
	})
	if damage != nil {
		s.report.Incomplete = true
		s.report.note(s.part, s.position, nil, damage)
	}
	return cmp.Or(err, s.saveItems(items, nil))
}

// saveItems takes items in Scan's order.
func (s *salvager) saveItems(items []pmem.Offset, trace func(pmem.Offset, *op.Element) op.Trace) error {
	var e op.Element
	for i := range items {
		if s.position = i; s.reversed() {
			s.position = len(items) - 1 - i
		}
		item := items[s.position]
		e = op.Element{}
		err := attempt(func() {
			if s.view.x.LoadElement(item, s.Salt(), &e); trace != nil && e.VerifyKey() == nil {
				trace(item, &e)
			}
		})
		if err != nil {
			s.lose(e.Key, err)
		} else if err = s.save(&e); err != nil {
			return err
		}
	}
	return nil
}

func (s *salvager) lose(key []byte, cause error) {
	s.report.Lost++
	s.report.note(s.part, s.position, key, cause)
}

func (s *salvager) save(e *op.Element) error {
	defer func() { s.position++ }()
	if damage := e.Verify(); damage != nil {
		twin, found := s.twinOf(e)
		if !found {
			s.lose(e.Key, damage)
			return nil
		}
		e = &twin
	}
	// A ring whose cells are from different moments may seem to hold more than it can.
	if s.capacity != 0 && s.report.SavedByPart[s.part] == s.capacity {
		s.lose(e.Key, fmt.Errorf("%w: it is past the container's capacity", pmem.ErrCorrupt))
		return nil
	}
	switch err := s.give(e); {
	case err == nil:
		s.report.Saved++
		s.report.SavedByPart[s.part]++
	case errors.Is(err, op.ErrExists), errors.Is(err, op.ErrUnsupported), errors.Is(err, pmem.ErrLimit):
		s.lose(e.Key, fmt.Errorf("the new container refuses it: %w", err))
	default:
		return err
	}
	return nil
}

// twinOf looks in the other view for a sound copy of a damaged value.
func (s *salvager) twinOf(e *op.Element) (twin op.Element, found bool) {
	item, _ := e.Spans()
	return twin, s.spare != nil && attempt(func() {
		s.spare.x.LoadElement(item.Start, s.Salt(), &twin)
		found = twin.SameItem(e) && twin.Verify() == nil
	}) == nil && found
}

func (s *salvager) readPlaces(array op.Array) error {
	var e op.Element
	if wiped := true; attempt(func() { wiped = s.view.x.Wiped(s.Container) }) != nil || wiped {
		s.report.Incomplete = true // a wiped place may read as an empty one
	}
	for place := range array.Places(s.capacity) {
		present := false
		s.position = place
		if err := s.view.do(func() { present = array.ReadPlace(s.view.x, s.Container, place, &e) }); err != nil {
			s.lose(e.Key, err)
		} else if present {
			if err := s.save(&e); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *salvager) readNodes(kind op.Salvager) error {
	var reader op.Salvage
	if attempt(func() { reader = kind.Salvage(s.view.x, s.Container, s.capacity) }) != nil {
		reader.Trace = func(pmem.Offset, *op.Element) op.Trace { return op.Trace{} }
	}
	if s.strays && reader.Unmarked {
		return s.scan()
	}
	nodes, byItem := s.gather(reader)
	var items []pmem.Offset
	runs, unplaced := stitch(nodes, byItem), 0
	for _, first := range runs {
		last := first
		for n := first; n != nil; n = n.after {
			items, last = append(items, n.item), n
		}
		if first.Number == 0 && !first.First && !last.Last {
			unplaced++
		}
	}
	s.report.Relinked = append(s.report.Relinked, s.badLinks)
	s.report.Disordered = s.report.Disordered || !reader.ByKey && unplaced > 0 && len(runs) > 1

	whole := len(runs) == 1 && byItem[items[0]].First && byItem[items[len(items)-1]].Last
	if reader.Dummy != nil && len(items) > 0 {
		dummy := false
		if _ = attempt(func() { dummy = reader.Dummy(items[0]) }); dummy {
			whole, items = len(runs) == 1 && byItem[items[len(items)-1]].Last, items[1:]
		}
	}
	if !whole {
		// The root's count may itself be the damage, so it takes a loose end to believe in a loss.
		loose := slices.ContainsFunc(nodes, func(n *remnant) bool {
			return n.after == nil && n.Next != 0 && byItem[n.Next] == nil || n.before == nil && n.Previous != 0 && byItem[n.Previous] == nil
		})
		s.countMissing(reader, len(items), loose)
	}
	return s.saveItems(items, reader.Trace)
}

func (s *salvager) countMissing(reader op.Salvage, found int, loose bool) {
	length := -1
	if reader.Length != nil {
		_ = s.view.do(func() { length = reader.Length() }) // if not, the count is unknown
	}
	if found > 0 && (length == found || loose && length > found && length < int(s.view.heap.Extent()/32)) {
		s.report.Lost += length - found
	} else {
		s.report.Incomplete = true
	}
}

// gather decides which nodes belong to the structure. Three things speak for one:
// its block is allocated, a link leads to it, and it is not marked as removed. A
// stale node that a damaged link leads to has only one of them, and a live node
// with one damaged word still has two.
func (s *salvager) gather(reader op.Salvage) (nodes []*remnant, byItem map[pmem.Offset]*remnant) {
	byItem = make(map[pmem.Offset]*remnant, len(s.allocated))
	var e op.Element
	read := func(item pmem.Offset) (n *remnant, sound bool) {
		n = &remnant{item: item}
		_ = attempt(func() { // saving it reports the damage
			s.view.x.LoadElement(item, s.Salt(), &e)
			sound = e.VerifyKey() == nil
			n.Trace = reader.Trace(item, &e)
		})
		return n, sound
	}
	keep := func(n *remnant) { nodes, byItem[n.item] = append(nodes, n), n }
	for _, item := range s.allocated {
		if n, _ := read(item); !n.Removed {
			keep(n)
		}
	}
	isAllocated := func(item pmem.Offset) bool {
		_, found := slices.BinarySearch(s.allocated, item)
		return found
	}
	linked := func(item pmem.Offset, from *remnant) {
		if item == 0 || byItem[item] != nil || pmem.Size(item)%pmem.WordSize != 0 {
			return
		}
		n, sound := read(item)
		// A node whose item is damaged still keeps its place, if it links back.
		adjacent := from != nil && (n.Previous == from.item || n.Next == from.item || from.Number != 0 && n.Number == from.Number+1)
		if isAllocated(item) || !n.Removed && (sound || adjacent) && !s.stale(n, from) {
			keep(n)
		}
	}
	for _, item := range s.reached {
		linked(item, nil)
	}
	for i := 0; i < len(nodes); i++ {
		linked(nodes[i].Next, nodes[i])
		linked(nodes[i].Previous, nodes[i])
	}
	return nodes, byItem
}

// stale reports whether a free node's number gives it away. Not every kind marks what it removes.
func (*salvager) stale(n, from *remnant) bool {
	return from != nil && from.Next == n.item && n.Number != 0 && n.Number != from.Number+1
}
