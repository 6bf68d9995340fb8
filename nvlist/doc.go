// Package nvlist holds the containers that are searched by key: a recoverable form of Harris's
// lock-free list, and what is built on it. Programs use them through package nvstore, as the
// examples do. The exports here are plumbing: most take types that no other module can name.
//
// # The list
//
// Set, Map and Sorted are one sorted, singly linked list (Harris, "A Pragmatic Implementation of
// Non-Blocking Linked-Lists"). A search returns the two nodes on either side of a key.
//
// An insert writes its node, flushes and fences it, and links it with one compare-and-swap (CAS):
//
//	a -> c          a -> b -> c
//
// A delete takes three. The first marks the node's own link, so that nothing can be inserted after it,
// and the key is then gone. The second writes the client in the node's deleter field: of all who
// saw the mark go in, only that one has deleted the key. The third unlinks the node, and any
// search that meets a marked node does that too, so a dead client holds nobody up.
//
//	a -> b -> c     a -> b* -> c     a -> b*(deleter p) -> c     a -> c
//
// A put on a key that is present marks the old node and links the new one after it, in one CAS.
//
// The three kinds differ in the index that starts a search near its goal. Set has none. Map has
// buckets (Shalev and Shavit, "Split-Ordered Lists: Lock-Free Extensible Hash Tables"), and
// Sorted the towers of a skip list. A crash leaves at worst a slower search, or a table that the
// next writer goes on shrinking, so neither is rebuilt.
//
// # Recovery
//
// Before its CAS, a client names the node in its Backup record (package backup). Whoever
// finds the client dead reads that, and asks the list:
//
//   - An insert took effect if its node is in the list, or is marked: only a node that was linked can be deleted.
//   - A delete took effect if its node is marked and the client is its deleter. If the node is
//     marked and has no deleter yet, recovery tries to make the client that.
//   - A put took effect if the old node's marked link leads to the new one.
//
// The dead client's hazard pointers keep those nodes from reuse until then. Recovery costs one
// search, and gives the same answer if it is itself killed and run again. The verdict then decides
// whether the node belongs to the list or is freed, so nothing leaks.
//
// As part of a move, an operation makes the same change in a round, whose decision is the verdict: see package nvdeque.
//
// # Multiset and Cells
//
// These stand on Luchangco, Moir and Shavit, "Nonblocking k-Compare-Single-Swap", and are
// obstruction-free. A load-linked saves the value that it displaces in the Backup record, so anyone
// can put it back for a dead client. The store that commits is a round, but for the removal of a member's
// last occurrence, which writes the client in the node as a delete does.
//
// Read harris.go first. Each algorithm's file opens with its departures from its paper.
package nvlist
