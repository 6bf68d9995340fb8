// Package nvstore is a crash-recoverable store of queues and containers in a
// directory, shared by any number of processes with no server and no locks.
//
// Four types teach it:
//
//   - A [Store] is the directory, opened.
//   - A container, such as a [Deque] or a [Map], is found or made by its name.
//     Its handle is safe for any number of goroutines.
//   - An [End] is a place in a container. It has the buffered, blocking and batch
//     forms of push and pop, and [Move] passes a value between two atomically.
//   - A [Client] gives a worker a name. If the worker is killed, the client's
//     next opening says whether its operation took effect, and what it returned.
//
// Killing a process loses nothing. A power cut takes the store back to one
// instant, no earlier than the last [Store.Sync]; by default one runs every 100 ms.
//
// Only a call that takes a context waits for a value or for room. Of the calls on
// several values, those that end in All are one atomic step, and those that end in
// Batch are not. The method All, by itself, is a walk.
//
// Container names that begin with "nvstore." are the store's own.
//
// Importing this package adds /debug/vars, which shows the command line, to
// http.DefaultServeMux: pebble, which keeps the metadata, imports expvar. Serve the
// public from a ServeMux of your own.
//
// Package queue builds a job queue on these. The module's other packages are
// plumbing, which programs have no need to import.
package nvstore
