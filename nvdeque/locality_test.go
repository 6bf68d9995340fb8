package nvdeque

import (
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// chainLimit is Corollary 1 of Attiya and Hillel: DCAS-Chromo helps no further than this.
const chainLimit = 3

// unpaired is a List that acquires two nodes of one colour one at a time.
type unpaired struct{ List }

func (unpaired) Take(x *op.Client, from op.End, e *op.Element) error {
	var set [3]memento
	l := chromo{&x.Planner, from.Root}
	if err := l.cloneAround(from, &set); err != nil {
		return err
	}
	l.LoadElement(set[1].node.item(), from.Salt(), e)
	return l.remove(set[:], from.Side, false)
}

// stage is a list whose colours alternate, and clients that run one step at a time.
type stage struct {
	*testing.T
	heap    *pmem.Heap
	list    op.Container
	nodes   []Handle
	workers []*worker
}

type worker struct {
	x    *op.Client
	next func() (struct{}, bool)
	done bool
}

var listOnly = op.Kinds{op.ListCode: List{}}

func sure[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newStage(t *testing.T, length int) *stage {
	s := &stage{T: t, heap: sure(pmem.NewVolatile(64 << 20))}
	t.Cleanup(func() {
		if err := s.heap.Close(context.Background()); err != nil {
			t.Error(err)
		}
	})
	x := sure(session.Anonymous(s.heap, listOnly))
	s.list = sure(catalog.Create(x, catalog.Plain("list", List{}, 0))).Structures[0]
	for i := range length {
		s.nodes = append(s.nodes, sure(List{}.Insert(x, op.End{Container: &s.list, Side: op.Back}, nil)))
		if i >= 2 && s.colour(s.nodes[i].node) != s.colour(s.nodes[i-2].node) {
			t.Fatal("the colours do not alternate")
		}
	}
	return s
}

func (s *stage) colour(n node) colour { return colour(s.heap.Load(n.left()) & colourMask) }

func (s *stage) start(operation func(*op.Client) error) *worker {
	w := new(worker)
	w.next, _ = iter.Pull(func(pause func(struct{}) bool) {
		w.x = sure(session.Anonymous(s.heap.Attach(func() { pause(struct{}{}) }), listOnly))
		if err := operation(w.x); err != nil {
			s.Error(err)
		}
	})
	s.workers = append(s.workers, w)
	return w
}

func (s *stage) remove(i int) *worker {
	return s.start(func(x *op.Client) error {
		_, err := x.Pop(op.End{Container: &s.list, Key: s.nodes[i].Key()}, op.Pair{})
		return err
	})
}

func (w *worker) shift() {
	_, more := w.next()
	w.done = !more
}

func (s *stage) holds(w *worker, n node) bool {
	slot, held := multi.Owner(pmem.Cell{Value: s.heap.Load(n.owner()), Stamp: s.heap.Load(n.owner().Plus(pmem.WordSize))})
	return held && slot == w.x.M.Slot()
}

// finish runs each worker alone to its end, and returns the longest chain that any helped.
func (s *stage) finish() (longest int) {
	for _, w := range s.workers {
		for !w.done {
			w.shift()
		}
		longest = max(longest, w.x.Descriptor.Depth)
	}
	return longest
}

// expectLegal is the paper's Lemma 3, which holds at every step, and returns the length.
func (s *stage) expectLegal() (length int) {
	l := chromo{root: s.list.Root}
	for n := l.anchor(op.Front); n != l.anchor(op.Back); length++ {
		next := target(s.heap.Load(n.right()))
		if s.colour(n) == s.colour(next) {
			s.Fatalf("nodes %d and %d have colour %d", length, length+1, s.colour(n))
		}
		n = next
	}
	return length - 1
}

// symmetricChain plays the paper's figure 8: every second node is being removed,
// and each remover has stopped on acquiring its left neighbour.
func symmetricChain(t *testing.T, kind op.Kind, removers, first int) int {
	s := newStage(t, 2*removers+first)
	s.list.Kind = kind
	for i := first; i < len(s.nodes); i += 2 {
		for w := s.remove(i); w.x == nil || !s.holds(w, s.nodes[i-1].node); w.shift() {
			if w.done {
				t.Fatalf("the remover of node %d never held its left neighbour", i)
			}
		}
	}
	longest := s.finish()
	if length := s.expectLegal(); length != removers+first {
		t.Fatalf("%d nodes are left, want %d", length, removers+first)
	}
	return longest
}

func TestHelpingChainsStayShortOnAnAlternatingList(t *testing.T) {
	for _, removers := range []int{8, 32, 128} {
		// The removed nodes have the lower colour, and then the higher.
		for first := 1; first <= 2; first++ {
			if longest := symmetricChain(t, List{}, removers, first); longest == 0 || longest > chainLimit {
				t.Errorf("%d removers from node %d: the longest chain was %d, want 1 to %d", removers, first, longest, chainLimit)
			}
		}
	}
}

func TestHelpingChainsGrowWithoutTheDCAS(t *testing.T) {
	for _, removers := range []int{6, 12} {
		if longest := symmetricChain(t, unpaired{}, removers, 1); longest != removers-1 {
			t.Errorf("%d removers: the longest chain was %d, want one through them all", removers, longest)
		}
	}
}

func TestColouringAndChainsUnderRandomSchedules(t *testing.T) {
	reached := 0
	for seed := range uint64(40) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random, s := rand.New(rand.NewPCG(seed, 0)), newStage(t, 24)
			want := len(s.nodes)
			for i := range s.nodes {
				if seed%2 == 0 && i%2 == 1 || seed%2 == 1 && random.IntN(3) > 0 {
					s.remove(i)
					want--
				} else if side := op.Side(random.IntN(2)); seed%2 == 1 {
					s.start(func(x *op.Client) error {
						return x.Push(op.End{Container: &s.list, Side: side, Key: s.nodes[i].Key()}, nil)
					})
					want++
				}
			}
			// All start their rounds together, and then run in bursts.
			for _, w := range s.workers {
				for w.x == nil || !w.acquiring() {
					w.shift()
				}
			}
			for range 1500 {
				w := s.workers[random.IntN(len(s.workers))]
				for range 1 + random.IntN(1<<random.IntN(5)) {
					w.shift()
					s.expectLegal()
				}
			}
			longest := s.finish()
			if length := s.expectLegal(); longest > chainLimit || length != want {
				t.Errorf("a chain of %d and %d nodes, want at most %d and %d", longest, length, chainLimit, want)
			}
			reached = max(reached, longest)
		})
	}
	if reached < 2 {
		t.Errorf("no helper went further than %d, so the limit was not tried", reached)
	}
}

// acquiring reports whether the worker has started its first round.
func (w *worker) acquiring() bool { return w.x.Descriptor.Next() > 1 }
