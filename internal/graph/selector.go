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
	ends int
	// noun is what a run that is left out is said to consist of.
	noun string

	boxes []box
	// recent are the latest figures, which are kept if the structure ends now.
	recent []op.Figure
	added  int
	// wanted has the numbers, from 0, of the figures to keep wherever they are.
	wanted  map[int]bool
	damaged int
	damage  error
}

// walk reports a structure's figures, and returns the damage that ended them.
func walk(ctx context.Context, x *op.Client, c *op.Container, add func(op.Figure)) error {
	kind, ok := c.Kind.(op.Pictured)
	if !ok {
		return fmt.Errorf("%w: a %s has no picture", op.ErrUnsupported, c.Kind.Name())
	}
	seen := allocator.Claims{}
	return x.Do(func() error {
		kind.Picture(x, c, func(f op.Figure) {
			if ctx.Err() != nil {
				pmem.Damaged(f.At, "interrupted") // only to unwind: Take reports the context's error
			}
			if f.Next != 0 {
				seen.Claim(f.At) // ends a cycle
			}
			add(f)
		})
		return nil
	})
}

// finish returns the boxes, once there are no more figures.
func (s *selector) finish() []box {
	for i := range s.recent {
		s.keep(s.recent[i])
	}
	return s.boxes
}

func (s *selector) add(f op.Figure) {
	if s.wanted == nil {
		s.wanted = map[int]bool{}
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
		s.boxes[last].label = "… " + show.Count(s.boxes[last].elided, "more "+s.noun) + " …"
	}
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
