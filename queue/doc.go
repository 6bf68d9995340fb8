// Package queue is a durable job queue for many processes on one machine, with no broker.
//
// A job is in exactly one state at every instant, whoever is killed and when:
//
//	Enqueue -> blocked -> delayed -> ready -> running -> completed (Ack, Complete, Forward)
//	                         ^         ^         |
//	                         +---------+---------+-> dead -> ready (Retry)
//
// Any job can also be cancelled. One that is completed or cancelled is gone, unless
// the queue has a Retention. Start with [Open], [Queue.Enqueue] and [Queue.Work], in
// queue.go, enqueue.go and pool.go.
//
// A worker holds a running job by a lease. The job comes back as soon as the kernel
// shows the worker's process dead, or when the lease expires.
//
// # What happens once
//
// Changes to the store happen exactly once: an enqueue through a named client (see
// [Queue.As]), and the results that [Job.Forward] enqueues as it acks.
//
// Effects outside the store happen at least once. A worker can die after sending an
// email and before its ack, and then the job runs again. Make such effects
// idempotent: pass on the job's [ID], which every delivery shares and no other job
// has, as the idempotency key of a request, or the primary key of a row.
//
// Besides those below, calls return the errors of package nvstore. One that returns
// nvstore.ErrNotDurable has taken effect, and its results are valid.
package queue
