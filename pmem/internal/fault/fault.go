// Package fault has the errors that pmem and the packages beneath it share.
//
// Damaged bytes can be met at any load, so they unwind as a panic, which Catch turns
// into an error that matches ErrCorrupt. The package has one file.
package fault

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// Package pmem says what triggers each of these.
var (
	ErrFull              = errors.New("no room")
	ErrCorrupt           = errors.New("store is damaged")
	ErrClosed            = errors.New("store or client is closed")
	ErrLimit             = errors.New("past a limit")
	ErrSmallCap          = errors.New("the disk cap is too small")
	ErrNoStore           = errors.New("no store there")
	ErrForeign           = errors.New("not a store")
	ErrNewerFormat       = errors.New("store has a newer format")
	ErrIncompatible      = errors.New("store is open in an incompatible release")
	ErrInUse             = errors.New("in use")
	ErrNetworkFilesystem = errors.New("store is on a network filesystem")
	ErrUnsupported       = errors.New("platform is not supported")
)

// Damage is an ErrCorrupt with its place in the heap.
type Damage struct {
	At   layout.Offset
	What string
}

func (d *Damage) Error() string {
	return fmt.Sprintf("%v at heap offset %#x: %s", ErrCorrupt, uint64(d.At), d.What)
}

func (d *Damage) Unwrap() error { return ErrCorrupt }

// AsDamage converts a value from recover into an error if it is a Damage, or was
// raised by a fault in a mapping. Anything else is a bug, and panics again.
func AsDamage(recovered any) error {
	switch cause := recovered.(type) {
	case *Damage:
		return cause
	case interface {
		runtime.Error
		Addr() uintptr
	}:
		return fmt.Errorf("%w: a page of a mapped file cannot be reached (truncated file or I/O error)", ErrCorrupt)
	}
	panic(recovered)
}

// Catch runs work that reads a mapping, and reports a fault as damage.
func Catch(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recovered := recover(); recovered != nil {
			err = AsDamage(recovered)
		}
	}()
	return work()
}

// DamagedFile is an ErrCorrupt with its place in one of the store's files.
func DamagedFile(name string, at layout.Offset, what string) error {
	return fmt.Errorf("%w at offset %#x of its %s file: %s", ErrCorrupt, uint64(at), name, what)
}
