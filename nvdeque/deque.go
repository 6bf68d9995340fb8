package nvdeque

import (
	"slices"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Deque is CAS-Chromo with insertion and removal at both ends. It is plumbing: programs use nvstore.Deque.
type Deque struct{}

// Code implements op.Kind.
func (Deque) Code() op.KindCode { return op.DequeCode }

// Name implements op.Kind.
func (Deque) Name() string { return "deque" }

// Create implements op.Kind.
func (Deque) Create(x *op.Client, _ int) (pmem.Offset, error) {
	l, err := newChromo(x, 0)
	return l.root, err
}

// Give implements op.Target. The element's key goes with it.
func (Deque) Give(x *op.Client, to op.End, e *op.Element) error {
	x.Arena.Stream()
	at, links, err := x.NewNode(to.Container, linksSize, e.Key, &e.Value)
	if err != nil {
		return err
	}
	return chromo{&x.Planner, to.Root}.pushOne(to.Side, node(at), links)
}

// Take implements op.Source.
func (Deque) Take(x *op.Client, from op.End, e *op.Element) error {
	subject, err := chromo{&x.Planner, from.Root}.pop(from.Side)
	if err == nil {
		x.LoadElement(subject.item(), from.Salt(), e)
	}
	return err
}

// Push is op.Client.Push at a side.
func (Deque) Push(x *op.Client, c *op.Container, side op.Side, value []byte) error {
	return x.PushAt(&op.End{Container: c, Side: side}, value)
}

// Pop is op.Client.Pop at a side. It leaves the key out.
func (Deque) Pop(x *op.Client, c *op.Container, side op.Side, buffer []byte) (value []byte, err error) {
	return x.PopAt(&op.End{Container: c, Side: side}, nil, buffer)
}

// Len implements op.Kind, in constant time: it adds the anchors' counts at one instant.
func (Deque) Len(x *op.Client, c *op.Container) int {
	l := chromo{&x.Planner, c.Root}
	for {
		front := x.Plan.ReadCell(l.anchor(op.Front).owner())
		back := x.Plan.Read(l.anchor(op.Back).owner())
		if x.M.Load(l.anchor(op.Front).owner().Plus(pmem.WordSize)) == front.Stamp {
			if status(front.Value^back).oddness() != 0 && l.hasParity() {
				pmem.Damaged(c.Root, "a deque's length fails its check")
			}
			return int((front.Value>>countShift + back>>countShift) & (multi.MaxValue >> countShift))
		}
	}
}

// Measured implements op.Measured.
func (Deque) Measured() {}

// Walk implements op.Kind.
func (d Deque) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	v.Block(pmem.Span{Start: c.Root, Size: 2 * anchorSize})
	if (chromo{&x.Planner, c.Root}).walk(v) != d.Len(x, c) {
		pmem.Damaged(c.Root, "a deque's length differs from its number of nodes")
	}
}

// Scan implements op.Kind.
func (Deque) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	l := chromo{&x.Planner, c.Root}
	l.scan(c, l.resumeAtEnds, yield)
}

// Batch is nodes that have been built for a deque, to be inserted all at once. It is plumbing for the job queue.
type Batch struct {
	to    op.End
	nodes chain
}

// NewBatch starts a batch for an end of a deque. Build it outside the attempts. It is plumbing for the job queue.
func NewBatch(to op.End) Batch { return Batch{to: to} }

// Add builds a node, to go where a push after the earlier ones would put it.
func (b *Batch) Add(x *op.Client, key, value []byte) error {
	x.Arena.Stream()
	var v op.Value
	if err := x.InitValue(&v, value); err != nil {
		return err
	}
	at, _, err := x.NewNode(b.to.Container, linksSize, key, &v)
	if err != nil {
		return err
	}
	l, n, nodes := chromo{&x.Planner, b.to.Root}, node(at), &b.nodes
	c := yellow + colour(nodes.length%2)
	switch {
	case nodes.length == 0:
		l.setLinks(n, 0, c, 0)
		nodes.first, nodes.last = n, n
	case b.to.Side == op.Back:
		l.setLinks(n, nodes.last, c, 0)
		x.M.Words(nodes.last.right(), 1)[0] = uint64(n)
		x.M.Flush(nodes.last.right(), pmem.WordSize)
		nodes.last = n
	default:
		l.setLinks(n, 0, c, nodes.first)
		x.M.Words(nodes.first.left(), 1)[0] |= uint64(n)
		x.M.Flush(nodes.first.left(), pmem.WordSize)
		nodes.first = n
	}
	// The list of flushed ranges must not grow with the batch.
	if nodes.length++; nodes.length%128 == 0 {
		x.M.Fence()
		x.M.Enter()
	}
	return nil
}

// Give plans to insert the batch, which must not be empty.
func (b *Batch) Give(x *op.Client) error {
	x.Notify(b.to.Container)
	x.M.Flush(b.nodes.first.owner(), linksSize)
	return chromo{&x.Planner, b.to.Root}.push(b.to.Side, b.nodes)
}

// PushAll pushes values in order, all or none.
func (Deque) PushAll(x *op.Client, to op.End, values [][]byte) error {
	return x.Do(func() error {
		if len(values) == 0 {
			return x.Enter(to.Container)
		}
		if err := x.Begin(backup.Push, to.Container); err != nil {
			return err
		}
		batch := NewBatch(to)
		for _, value := range values {
			if err := batch.Add(x, nil, value); err != nil {
				return err
			}
		}
		return x.ComposeBuilt(func() error { return batch.Give(x) })
	})
}

// maxRun is the most values that PopRun removes, bounded by a descriptor's size.
const maxRun = 50

// PopRun removes up to limit values in one step, and appends them to values in
// the order of single pops, reusing the slices beyond its length. The run ends
// before a large or damaged value, unless that comes first: then it returns
// op.ErrUnsupported, and a single pop must take it.
func (Deque) PopRun(x *op.Client, from op.End, limit int, values [][]byte) (result [][]byte, err error) {
	l := chromo{&x.Planner, from.Root}
	err = x.Do(func() error {
		if err := x.Begin(backup.Pop, from.Container); err != nil {
			return err
		}
		return x.Compose(func() error {
			var mementos [maxRun + 2]memento
			set, err := l.cloneEnd(from.Side, mementos[:min(limit, maxRun)+2])
			if err != nil {
				return err
			}
			if result = l.copyRun(from, set[1:len(set)-1], values); len(result) == len(values) {
				return op.ErrUnsupported
			}
			set = set[:len(result)-len(values)+2]
			if from.Side == op.Back {
				slices.Reverse(set)
			}
			return l.remove(set, from.Side, false)
		})
	})
	if err != nil {
		return values, err
	}
	return result, nil
}

func (l chromo) copyRun(from op.End, run []memento, values [][]byte) [][]byte {
	var e op.Element
	for i := range run {
		if l.LoadElement(run[i].node.item(), from.Salt(), &e); e.Value.Large() {
			break
		}
		longer := slices.Grow(values, 1)[:len(values)+1]
		value, err := e.AppendTo(longer[len(values)][:0])
		if err != nil {
			break
		}
		longer[len(values)], values = value, longer
	}
	return values
}
