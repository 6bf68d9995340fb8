package crashtest

import (
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/edsrzf/mmap-go"
)

const (
	workers = 4
	// auditor is the log of the supervisor, which drains the containers after each cycle.
	auditor = workers
	// logCapacity ends a cycle, and so bounds the memory that a run of any length takes.
	logCapacity = 1 << 18
)

// tick is a reading of the clock that all workers share. No two are equal.
type tick uint64

// evidence is the clock and the logs of one cycle. It is shared memory outside the store,
// so neither a kill nor a cut of the store's filesystem loses any of it.
type evidence struct {
	clock atomic.Uint64
	_     [56]byte
	logs  [workers + 1]log
}

func (r *evidence) now() tick { return tick(r.clock.Add(1)) }

// log is what one client set out to do and what it saw. Only that client's process writes it.
type log struct {
	// length counts the events. The last is pending until its result is set.
	length atomic.Uint64
	// before is the bookmark of the last operation that took effect in earlier cycles.
	before bookmark
	// working is set once the process has opened the store and learnt its outcome.
	working atomic.Bool
	// synced is the clock at the start of the client's last Sync that succeeded.
	synced atomic.Uint64
	// counted is the sequence of the last interrupted operation in verdicts.
	counted uint64
	// verdicts counts interrupted operations, by workload.
	verdicts [maxWorkloads]struct{ tookEffect, noEffect int }
	buffer   [logCapacity]event
}

func (l *log) events() []event { return l.buffer[:l.length.Load()] }

// bookmark numbers an event in its log. It is the event's start, which never recurs.
type bookmark = tick

// lastEffect returns the bookmark of the last of some events that took effect.
func (l *log) lastEffect(events []event) bookmark {
	for i := len(events) - 1; i >= 0; i-- {
		if events[i].result() == changed {
			return events[i].start
		}
	}
	return l.before
}

// result is how an operation ended.
type result uint32

const (
	pending result = iota
	changed        // it took effect
	saw            // it read a value
	missed         // it found its source empty
	refused        // it changed nothing, and says nothing about its source
)

// event is one operation.
type event struct {
	intent
	start, end tick
	workload   uint8
	// unknown says that took came from the result, not from the intent.
	unknown bool
	outcome atomic.Uint32
}

func (e *event) result() result { return result(e.outcome.Load()) }

// finish completes an event with one last store, so that a kill leaves it whole or pending.
func (e *event) finish(r result, end tick) {
	e.end = end
	e.outcome.Store(uint32(r))
}

// given returns the token that the event put in its targets.
func (e *event) given() token {
	if e.gives == 0 {
		return e.took
	}
	return e.gives
}

// sharedEvidence is the evidence and the file that passes it to workers.
type sharedEvidence struct {
	*evidence
	file    *os.File
	mapping mmap.MMap
}

func newEvidence() (*sharedEvidence, error) {
	file, err := namelessFile()
	if err != nil {
		return nil, err
	}
	if err := file.Truncate(int64(unsafe.Sizeof(evidence{}))); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return mapEvidence(file)
}

func mapEvidence(file *os.File) (*sharedEvidence, error) {
	mapping, err := mmap.MapRegion(file, int(unsafe.Sizeof(evidence{})), mmap.RDWR, 0, 0)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &sharedEvidence{(*evidence)(unsafe.Pointer(&mapping[0])), file, mapping}, nil
}

func (r *sharedEvidence) close() error { return errors.Join(r.mapping.Unmap(), r.file.Close()) }
