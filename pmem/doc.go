// Package pmem makes a directory of files into persistent memory that many processes share.
//
// A Heap is one process's attachment to a store. A Memory is one client's access to it, through
// a Slot that the client holds. Whatever a client has written survives the death of any process.
// After a power cut the whole heap goes back to one instant, its last checkpoint, so the packages
// above know only one failure: a client stops between two accesses.
//
// With packages allocator and backup it is a kit for a recoverable structure of your own, which
// docs/own-structure.md goes through. [Open] a directory with Options.Structure set, and
// hang the structure from a [Root]. That needs:
//
//   - of a Heap: Slots, Holder, Alive, Take, TakeNew, Load, Sync, Snapshot, Cut, Watch, Wait, Wake and Close;
//   - of a Memory: Enter, Load, Store, Add, CAS, LoadCell, CASCell, Bytes, Words, Flush, Fence, ClearHazards and Release.
//
// The rest is plumbing for package nvstore and its simulators, and so is every part
// of the heap but the roots and the blocks that the allocator gives you.
//
// Read memory.go first, for the three ways to write, and then heap.go and open.go. The work is
// done by the packages in pmem/internal, each of which imports only those before it:
//
//	layout      where things lie in the heap
//	fault       the errors
//	system      files, mappings, kernel locks and clocks
//	format      labels, headers, superblocks and the log
//	peers       who is alive; locks, waiting and waking
//	mapped      the heap and the control file as mapped; dirty marks
//	cut         copying one instant while clients write
//	scratch     a heap with no files
//	store       making, trusting, restoring and growing the files
//	checkpoint  committing cuts to the log
//	clone       private copies
package pmem
