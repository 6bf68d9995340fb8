// Package nvdeque holds the containers that have ends: a recoverable lock-free doubly linked list,
// and three simpler kinds. Programs use them through package nvstore, as the examples do. The exports
// here are plumbing: most take types that no other module can name.
//
// # The list
//
// Deque, List and Priority are one doubly linked list between two anchors (Attiya and Hillel,
// "Built-in Coloring for Highly-Concurrent Doubly-Linked Lists"). An operation changes links in
// several nodes, so it first acquires them: two to insert, and three to remove.
//
// Each node has one of three colours, and neighbours always differ. Nodes are acquired in the order
// of their colours, not of their places. A client that finds a node held helps the holder finish,
// and since the colours are few, that chain of helping is short. So operations that are a few
// nodes apart, such as those at the two ends of a long deque, never delay each other.
//
//	front(yellow) <-> a(red) <-> b(yellow) <-> back(blue)
//
// A new node takes a colour that neither neighbour has. Removing a from this list would
// bring two yellows together, so the removal gives b another colour.
//
// An operation reads its nodes, and writes a plan in its client's slot: the nodes to acquire, as it
// saw them, and the links to change. One run of a plan is a round:
//
//  1. Acquire each node with a compare-and-swap (CAS). If one has changed, fail and plan again.
//  2. Decide, with one CAS on the round's state. The operation takes effect here.
//  3. Change the links.
//  4. Release the nodes.
//
// Any client can take any step, any number of times: every CAS expects a stamp that never recurs.
// A move between containers is one round with the plans of all its parts.
//
// # Recovery
//
// A client that dies in a round is only one that is slow, and whoever meets its nodes finishes the
// round. Before it began, the client wrote the round's number in its Backup record (package backup),
// with the value that it would remove. Recovery runs that round to its end, if nobody has, and reads
// the decision. That is the verdict, which says whether the nodes belong to the list or are freed.
// It walks no list, and can itself be killed and run again.
//
// # FIFO, Stack and Ring
//
// FIFO is the queue of Michael and Scott, and Stack is Treiber's. Ring is the array of Herlihy,
// Luchangco and Moir, "Obstruction-Free Synchronization: Double-Ended Queues as an Example".
// In each, the CAS at which an operation takes effect is a round, so all are recovered in the same way.
//
// Read chromo.go first, then ends.go. Each algorithm's file opens with its departures from its paper.
package nvdeque
