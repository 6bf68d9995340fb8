package system

// Sleepers is a set of the 32 classes into which the threads that sleep on one word may divide themselves.
type Sleepers uint32

// Everybody is all of them.
const Everybody = ^Sleepers(0)
