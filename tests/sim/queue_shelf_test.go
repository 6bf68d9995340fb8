package sim

import (
	"encoding/binary"
	"hash/maphash"
	"slices"
)

// ledgerNumber stands for a ledger throughout a trial, so that a search copies and hashes each as seldom as it can.
type ledgerNumber uint32

// firstLedger is the one that a trial starts from.
const firstLedger ledgerNumber = 0

// shelf has every ledger that a trial's search has met.
type shelf struct {
	ledgers []ledger
	// numbers is keyed by a ledger's hash, or by the first number after that which was free.
	numbers map[uint64]ledgerNumber
	// visited has, for each ledger, the last of the walks that came to it.
	visited []int
	walks   int
	// scratch spares each step of the search three allocations.
	scratch [3]rules
}

func (s *shelf) reset(first *ledger) {
	// Emptying a map costs as much as it has ever held, and few trials need many.
	if s.numbers == nil || len(s.ledgers) > 2000 {
		s.numbers = map[uint64]ledgerNumber{}
	}
	clear(s.numbers)
	s.ledgers, s.visited = s.ledgers[:0], s.visited[:0]
	s.number(first)
}

func (s *shelf) number(l *ledger) ledgerNumber {
	key := maphash.Comparable(hashSeed, *l)
	for n, taken := s.numbers[key]; taken; n, taken = s.numbers[key] {
		if s.ledgers[n] == *l {
			return n
		}
		key++
	}
	n := ledgerNumber(len(s.ledgers))
	if len(s.ledgers) == cap(s.ledgers) {
		s.ledgers = slices.Grow(s.ledgers, len(s.ledgers)) // append would grow it by only a quarter
	}
	s.ledgers, s.visited, s.numbers[key] = append(s.ledgers, *l), append(s.visited, 0), n
	return n
}

// beginVisits starts a walk from some ledgers.
func (s *shelf) beginVisits(from []ledgerNumber) {
	s.walks++
	for _, n := range from {
		s.visit(n)
	}
}

// visit reports whether a ledger is new to the walk.
func (s *shelf) visit(n ledgerNumber) (first bool) {
	first, s.visited[n] = s.visited[n] != s.walks, s.walks
	return first
}

// pack makes a set of ledgers into the rig's contents: their numbers, in order, as one key.
func pack(numbers []ledgerNumber) contents {
	slices.Sort(numbers)
	key := make([]byte, 0, 4*len(numbers))
	for _, n := range slices.Compact(numbers) {
		key = binary.LittleEndian.AppendUint32(key, uint32(n))
	}
	return contents{{key: string(key)}}
}

func unpack(c contents) []ledgerNumber {
	numbers := make([]ledgerNumber, len(c[0].key)/4)
	for i := range numbers {
		numbers[i] = ledgerNumber(binary.LittleEndian.Uint32([]byte(c[0].key[4*i : 4*i+4])))
	}
	return numbers
}
