// Package nvlist holds the containers that are searched by key. It is plumbing for
// package nvstore, which is the API to use.
//
// Set, Map and Sorted are one sorted, singly linked list (harris.go), in which a
// node is deleted by marking its own link, and unlinked afterwards by anybody. They
// differ in the index that starts a search near its goal: none (set.go), buckets
// (hashmap.go) or towers (skiplist.go). A search looks for a probe, and returns a
// window: the two nodes on either side of it. Plain operations (keyed.go) commit
// with one CAS; as parts of a move (move.go) they fill a plan instead.
//
// Multiset and Cells stand apart, on package kcss.
//
// Read harris.go first.
package nvlist
