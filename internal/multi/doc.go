// Package multi changes several cells under one decision, with helping.
//
// A client fills a [Plan] with rows of two sorts. A claim is a compare-and-swap of
// a cell that others may claim too. A change sets a field of a node whose own cell
// the plan claims, and so needs no holding. A round is one run of a plan: its owner
// copies the rows to its slot's [Descriptor], acquires the claims in order of rank,
// decides with one CAS, applies the changes and releases the claims. Whoever meets
// a held cell runs that round too, as a helper, so a dead owner blocks nobody.
//
// Read plan.go first, then round.go. A plan that is one CAS needs no round: see solo.go.
// round.pml is a model of both.
//
// It is the scheme that both Attiya and Hillel ("Built-in Coloring for
// Highly-Concurrent Doubly-Linked Lists") and Cederman and Tsigas ("Supporting
// Lock-Free Composition of Concurrent Data Objects") build on. With two claims it is
// the latter's DCAS, which reports the word that failed; with more, its k-word form.
// Sharing the decision is what lets a deque's operation be half of a move.
//
// Departures from the papers:
//
//   - A claimed cell keeps its value, and holds its owner in its stamp. Stamps
//     never recur, so a helper that sleeps cannot acquire a cell twice, and one
//     that acquires a cell late is undone with no need of the descriptor.
//   - Each slot has one descriptor, which it reuses. A round number tells helpers
//     that their copy is out of date.
package multi
