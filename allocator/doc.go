// Package allocator hands out blocks of the heap without locks, and loses none
// in a crash. With packages pmem and backup it is a kit for a recoverable structure of
// your own: see docs/own-structure.md. That needs [Open], an Arena's Allocate, Gain, Protect,
// Mark, Rewind, Settle and Flush, an [Audit] and a [Trimmer]. The rest is plumbing for package nvstore.
//
// The heap is divided into chunks. A chunk holds blocks of one size class, with a
// tag for each; a larger block is a run of whole chunks. Each slot has a bag: the
// list, in its page, of the blocks that it owns. Every block is in one of three
// states, whenever its client stops:
//
//   - free: its tag in its chunk is zero;
//   - owned by one slot: listed in that slot's bag, or tagged as pending for it;
//   - reachable from a container.
//
// An operation lists the blocks that it will give to a container, and those it
// will gain from one, before it commits. Settle then needs only the verdict, so
// recovery is the same call.
//
// Hazard pointers (Michael, "Hazard Pointers: Safe Memory Reclamation for
// Lock-Free Objects") are tested when a block is taken for reuse, not when it is
// freed. Freeing never touches a block's bytes, so a free block stays readable
// by whoever protects it, and no list of retired blocks can overflow.
//
// Read arena.go first, layout.go for the stored words, families.go for the choice of a class, and reserve.go for a full heap.
package allocator
