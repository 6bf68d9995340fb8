// Package op runs operations on containers. It holds what every kind shares, so
// that a kind supplies only its algorithm.
//
// A [Client] works in one slot of the heap. A call on it is one [Client.Do]; inside,
// an operation begins, makes attempts until one commits or is refused, and is
// settled. An attempt fills a plan (package multi), which one round carries out.
// A chore is housekeeping that commits in the same way, but is no user's operation.
//
// A kind takes only as much of the client as it needs. Each of these embeds the one before:
//
//   - [Reader]: memory, hazard pointers, and loading items (reader.go).
//   - [Planner]: the effects of an attempt, and its commit (planner.go).
//   - [Builder]: new blocks, values and nodes (builder.go).
//   - [Client]: whole operations, and their recovery (client.go, compose.go, recover.go).
//
// An item is a key and a value as a node stores them, and an [Element] is the same in a client's hands.
//
// Read kind.go first, for what a kind implements; then Push in operations.go, and follow it.
package op
