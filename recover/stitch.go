package recover

import (
	"cmp"
	"math"
	"slices"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// remnant is a node of a structure whose links are damaged.
type remnant struct {
	item pmem.Offset
	op.Trace
	before, after *remnant // as stitched
}

// stitch joins nodes into runs and returns the first of each, in their most likely order.
//
// A node has two signs of its place: the link that leads to it, and its own
// back link or number. Pairs on which both agree are joined first, so that one
// damaged word cannot take a place that belongs to another node.
func stitch(nodes []*remnant, byItem map[pmem.Offset]*remnant) []*remnant {
	numbered := map[uint64]*remnant{}
	for _, n := range nodes {
		// Of two with one number, the one whose successor bears it out is right.
		if next := byItem[n.Next]; n.Number != 0 && (numbered[n.Number] == nil || next != nil && next.Number == n.Number+1) {
			numbered[n.Number] = n
		}
	}
	behind := func(n *remnant) *remnant { return cmp.Or(byItem[n.Previous], numbered[n.Number-1]) }
	join := func(left, right *remnant) {
		if left != nil && right != nil && left != right && left.after == nil && right.before == nil {
			left.after, right.before = right, left
		}
	}
	for _, n := range nodes {
		if next := byItem[n.Next]; next != nil && (next.Previous == n.item || n.Number != 0 && next.Number == n.Number+1) {
			join(n, next)
		}
	}
	for _, n := range nodes {
		if next := byItem[n.Next]; next != nil && !n.Last && !next.First {
			join(n, next)
		}
	}
	for _, n := range nodes {
		if previous := behind(n); previous != nil && !n.First && !previous.Last {
			join(previous, n)
		}
	}
	return orderRuns(nodes)
}

func orderRuns(nodes []*remnant) []*remnant {
	var runs []*remnant
	ranks, placed := map[*remnant]uint64{}, 0
	start := func(first *remnant) {
		last := first
		for placed++; last.after != nil; placed++ {
			last = last.after
		}
		runs, ranks[first] = append(runs, first), rankOf(first, last)
	}
	for _, n := range nodes {
		if n.before == nil {
			start(n)
		}
	}
	if placed < len(nodes) {
		for _, n := range inCycles(nodes, runs) {
			n.before.after, n.before = nil, nil
			start(n)
		}
	}
	slices.SortStableFunc(runs, func(a, b *remnant) int { return cmp.Compare(ranks[a], ranks[b]) })
	return runs
}

// inCycles returns one node of each ring that no run covers: its lowest-numbered, or else its first found.
func inCycles(nodes, runs []*remnant) (entries []*remnant) {
	seen := map[*remnant]bool{}
	for i, first := range slices.Concat(runs, nodes) {
		if seen[first] {
			continue
		}
		least := first
		for n := first; n != nil && !seen[n]; n = n.after {
			if seen[n] = true; n.Number < least.Number {
				least = n
			}
		}
		if i >= len(runs) {
			entries = append(entries, least)
		}
	}
	return entries
}

// rankOf places a run. With nothing better to go by, blocks tend to be handed out in order.
func rankOf(first, last *remnant) uint64 {
	switch {
	case first.Number != 0:
		return first.Number
	case first.First:
		return 0
	case last.Last:
		return math.MaxUint64
	}
	return uint64(first.item)
}
