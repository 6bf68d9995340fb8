package graph

import (
	"cmp"
	"context"
	"fmt"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
)

// mostDamaged is how many damaged items are kept for that reason alone.
const mostDamaged = 20

// selector turns a structure's figures into boxes, holding on to only those that it may keep.
type selector struct {
	ctx     context.Context
	ends    int
	explain func(*op.Figure)

	boxes []box
	seen  allocator.Claims
	// recent are the latest figures, which are kept if the structure ends now.
	recent []op.Figure
	added  int
	// wanted has the numbers, from 0, of the figures to keep wherever they are.
	wanted  map[int]bool
	damaged int
	damage  error
}

// choose returns the first damage.
func (s *selector) choose(x *op.Client, c *op.Container) error {
	kind, ok := c.Kind.(op.Pictured)
	if !ok {
		return fmt.Errorf("%w: a %s has no picture", op.ErrUnsupported, c.Kind.Name())
	}
	s.seen, s.wanted = allocator.Claims{}, map[int]bool{}
	ended := x.Do(func() error { kind.Picture(x, c, s.add); return nil })
	for i := range s.recent {
		s.keep(s.recent[i])
	}
	if ended != nil {
		s.boxes = append(s.boxes, box{Figure: op.Figure{Damage: ended}, label: "damage hides the rest"})
	}
	return cmp.Or(ended, s.damage)
}

func (s *selector) add(f op.Figure) {
	if s.ctx.Err() != nil {
		pmem.Damaged(f.At, "interrupted") // only to unwind: Take reports the context's error
	}
	if f.Next != 0 {
		s.seen.Claim(f.At) // ends a cycle
	}
	if f.Damage != nil {
		s.damaged, s.damage = s.damaged+1, cmp.Or(s.damage, f.Damage)
	}
	if f.Notable() || f.Damage != nil && s.damaged <= mostDamaged {
		s.wanted[s.added-1], s.wanted[s.added], s.wanted[s.added+1] = true, true, true
	}
	if s.recent, s.added = append(s.recent, f), s.added+1; len(s.recent) <= s.ends {
		return
	}
	if oldest := s.added - len(s.recent); oldest < s.ends || s.wanted[oldest] {
		s.keep(s.recent[0])
	} else {
		s.elide(&s.recent[0])
	}
	s.recent = s.recent[1:]
}

func (s *selector) keep(f op.Figure) {
	if last := len(s.boxes) - 1; last >= 0 && s.boxes[last].elided > 0 {
		s.boxes[last].label = "… " + show.Count(s.boxes[last].elided, "more node") + " …"
	}
	s.explain(&f)
	label := labelOf(&f)
	f.Key, f.Value = nil, nil // views of a heap that the picture outlives
	s.boxes = append(s.boxes, box{Figure: f, label: label})
}

func (s *selector) elide(f *op.Figure) {
	if s.boxes[len(s.boxes)-1].elided == 0 {
		s.boxes = append(s.boxes, box{Figure: op.Figure{At: f.At, Previous: f.Previous}})
	}
	run := &s.boxes[len(s.boxes)-1]
	run.elided, run.last, run.Next = run.elided+1, f.At, f.Next
}
