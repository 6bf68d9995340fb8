package nvlist

// A link is stored with parity, since one flipped bit could mark its node as
// deleted or lead past others. One that format 1 wrote has none until it next changes.

import (
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

func (k link) stored() uint64 { return crc.WithParity(uint64(k)) }

// linkIn returns the link in a word that was read at some place.
func linkIn(at pmem.Offset, word uint64) link {
	if !crc.ParityHolds(word) {
		damagedLink(at)
	}
	return link(crc.Payload(word))
}

func damagedLink(at pmem.Offset) { pmem.Damaged(at, "a link fails its check") }

func (l list) link(n node) link { return l.linkAt(n, 0) }

func (l list) linkAt(n node, lv level) link { return linkIn(n.at(lv), l.Plan.Read(n.at(lv))) }

// isNil reports, without helping, whether a cell links to nothing and no round holds it.
func (l list) isNil(at pmem.Offset) bool {
	word := l.M.Load(at)
	return word == link(0).stored() || word == 0
}

// expected returns the word that a CAS of a link must expect, given the word that is there now.
func (k link) expected(now uint64) uint64 {
	if now == uint64(k) {
		return now
	}
	return k.stored()
}

// swapLink is a CAS of a link.
func (l list) swapLink(at pmem.Offset, old, next link) bool {
	return l.M.CAS(at, old.expected(l.M.Load(at)), next.stored())
}

// claimLink is swapLink in the plan.
func (l list) claimLink(at pmem.Offset, old, next link) {
	l.Plan.Claim(at, old.expected(l.Plan.Read(at)), next.stored())
}

// newHead allocates a root that starts with the head of an empty list.
func newHead(x *op.Client, size pmem.Size) (pmem.Offset, error) {
	root, err := x.NewZeroed(size)
	if err == nil {
		x.M.Words(root, 1)[0] = link(0).stored()
	}
	return root, err
}
