// Package nvdeque holds the containers that have ends. It is plumbing for package
// nvstore, which is the API to use.
//
// Deque, List and Priority are one doubly linked list between two anchors
// (chromo.go). Neighbours have different colours, and an operation acquires its
// nodes in the order of theirs. It first clones each into a memento, and fails if
// any has changed since. FIFO, Stack and Ring each have an algorithm, and a file, of
// their own. Every kind here only fills a plan, which package multi carries out.
//
// Read chromo.go first, then ends.go.
package nvdeque
