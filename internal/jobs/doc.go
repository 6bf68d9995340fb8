// Package jobs is the job queue's state machine. Package queue is the API to use.
// Only wait.go ever waits, and time comes from a Clock, so a simulator can drive the rest.
//
// A queue is ten ordinary structures, its parts. A job is one element, whose value is
// the body and whose key is a Record. It is in exactly one list at every instant,
// because every arrow below is one composed operation, counters and notes included:
//
//	enqueue -> staged -> blocked -> delayed -> grouped -> ready -> leased | detached
//	(any of the first four may be skipped; a plain job goes to fresh instead of ready)
//	leased | detached -> completed, or gone              ack
//	leased | detached -> delayed | grouped | ready | dead    nack, release, expiry, a death
//	dead -> grouped | ready                              retry
//	any list -> cancelled, or gone                       cancel, purge, expiry
//
// What is not a job is a note: a small element in one of the tables of notes.go. No
// process is in charge. Whoever receives does what time and deaths have made due, and
// finishes what a killed process has committed to: see upkeep.go.
//
// Read lists.go first, then enqueue.go, receive.go and lease.go. Each other feature has
// one file. A function whose name starts with "plan" only adds to the attempt that calls it.
package jobs
