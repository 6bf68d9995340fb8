// Package recover deals with a store after something has gone wrong. It is plumbing
// for package nvstore, which is the API to use.
//
//   - [Sweep] finds the slots of dead processes, and gives each a [Verdict]: whether
//     its last operation took effect. [Inspect] predicts those on a private copy.
//   - [Check] verifies every structure, checksum and block of a private copy.
//   - [Repair] builds a new store. It opens a view of the heap and one of the last
//     checkpoint (view.go), salvages each container from the sounder (salvage.go),
//     stitches nodes whose links are broken back into order (stitch.go), and writes
//     the result (rebuild.go).
//
// All of them need every kind, so the table of kinds is here too (kinds.go).
//
// Read sweep.go first.
package recover
