// Package peers is how the processes of a store see and wait for each other.
//
// A Process is one opening of a store, and the Registry, in this file, says whether it is alive.
// A Lock excludes the others until its holder releases it or dies. A WakeWord is something to
// sleep on, and Waits lets many goroutines do so on few threads. A Guard keeps this process's
// mappings in place under all of them. The shared words lie in the control file; see package mapped.
package peers

import (
	"bytes"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Process identifies one opening of a store. An id is never issued twice by one
// control file, and 0 is nobody.
type Process uint64

// Former holds every slot of a heap whose control file is new. It is never alive.
const Former Process = 1

// Record describes a process to people. Nothing is decided by it.
type Record struct {
	process uint64 // a Process; written last
	pid     uint64
	started uint64 // Unix nanoseconds
	host    [40]byte
}

const records = 2048

// Records is the control file's table of them, by id.
type Records [records]Record

// RecordOfSelf describes this process, without an id.
func RecordOfSelf() Record {
	record := Record{pid: uint64(os.Getpid()), started: uint64(time.Now().UnixNano())}
	if host, err := os.Hostname(); err == nil {
		copy(record.host[:], host)
	}
	return record
}

// ProcessInfo describes one opening of a store. The PID is that in the process's own namespace.
type ProcessInfo struct {
	Process Process
	PID     int
	Host    string
	opened  time.Time
}

func (r *Record) Info() ProcessInfo {
	host, _, _ := bytes.Cut(r.host[:], []byte{0})
	return ProcessInfo{Process: Process(r.process), PID: int(r.pid), Host: string(host), opened: time.Unix(0, int64(r.started))}
}

func (p ProcessInfo) String() string {
	return fmt.Sprintf("pid %d on %q (opened %s)", p.PID, p.Host, p.opened.UTC().Format(time.RFC3339))
}

// Registry is one attachment's view of who else there is.
type Registry struct {
	Self Process // 0 until Register

	last    *uint64 // the highest id issued
	records *Records
	// Exactly one of these is set.
	kernel *system.Liveness
	killed *sync.Map
}

// NewRegistry returns a view of a store's processes, which are alive while they hold a kernel lock.
func NewRegistry(last *uint64, records *Records, kernel *system.Liveness) *Registry {
	return &Registry{last: last, records: records, kernel: kernel}
}

func (r *Registry) nextID() Process { return Process(atomic.AddUint64(r.last, 1)) }

// Register draws an id and takes its kernel lock before the id appears
// anywhere. The caller holds the open lock.
func (r *Registry) Register() error {
	var record *Record
	for range records {
		r.Self = r.nextID()
		candidate := &r.records[r.Self%records]
		if candidate.process == 0 || !r.kernel.Held(candidate.process) {
			record = candidate
			break
		}
	}
	if err := r.kernel.Hold(uint64(r.Self)); err != nil {
		return system.DiskError(fmt.Errorf("taking the lock that shows this process alive: %w", err))
	}
	if record != nil {
		*record = RecordOfSelf()
		atomic.StoreUint64(&record.process, uint64(r.Self))
	}
	return nil
}

// Alive reports whether a process is running. In doubt it is.
func (r *Registry) Alive(p Process) bool {
	switch {
	case p <= Former:
		return false
	case r.kernel == nil:
		_, dead := r.killed.Load(p)
		return !dead
	default:
		return p == r.Self || r.kernel.Held(uint64(p))
	}
}

// Info describes a process, unless its record has been reused.
func (r *Registry) Info(p Process) (ProcessInfo, bool) {
	record := &r.records[p%records]
	if p == 0 || Process(atomic.LoadUint64(&record.process)) != p {
		return ProcessInfo{}, false
	}
	return record.Info(), true
}

// Describe names a process for a message.
func (r *Registry) Describe(p Process) string {
	if p == Former {
		return "a process from before the store was last closed, restored or copied"
	}
	if info, ok := r.Info(p); ok {
		return info.String()
	}
	return fmt.Sprintf("process #%d", p)
}

// Attached lists the processes that are alive.
func (r *Registry) Attached() (all []ProcessInfo) {
	for index := range r.records {
		p := Process(atomic.LoadUint64(&r.records[index].process))
		if info, ok := r.Info(p); ok && r.Alive(p) {
			all = append(all, info)
		}
	}
	return all
}

// Simulated returns the first process of a heap with no files, where all are alive until Kill.
func Simulated(last *uint64, records *Records) *Registry {
	r := &Registry{last: last, records: records, killed: new(sync.Map)}
	r.Reset()
	return r
}

// Another returns a new process of the same simulation.
func (r *Registry) Another() *Registry {
	other := *r
	other.Self = r.nextID()
	return &other
}

// Kill makes this simulated process count as dead.
func (r *Registry) Kill() { r.killed.Store(r.Self, true) }

// Reset makes this the only process of its simulation.
func (r *Registry) Reset() {
	r.killed.Clear()
	r.Self = Former + 1
	*r.last = uint64(r.Self)
}
