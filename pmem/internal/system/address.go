package system

// A heap is mapped once, with room to grow, so that addresses never move. That room is
// only address space, but a process has 128 TiB of it at best, and `ulimit -v` may leave it
// a few GiB. Go's runtime dies when it finds none, so a mapping takes only a share of what is left.

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"syscall"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

const (
	noLimit layout.Size = math.MaxInt64
	// leastGrowth is the room that makes a mapping worth having.
	leastGrowth layout.Size = 64 << 20
	// Under a limit, the rest of the program is left programSpace if possible, and leastProgramSpace in any case.
	programSpace, leastProgramSpace layout.Size = 1 << 30, 256 << 20
)

// claimed is the size of this process's mappings from MapGrowable.
var claimed atomic.Int64

// share returns how much of the growth that a new mapping wants it may have, and false if that is too little.
func share(needed, wanted layout.Size) (layout.Size, bool) {
	// The first 64 stores can each reach the greatest size. The next 500 can add 64 GiB, and thousands more 4 GiB.
	switch taken := claimed.Load(); {
	case taken > 96<<40:
		wanted = min(wanted, max(needed, 4<<30))
	case taken > 64<<40:
		wanted = min(wanted, max(needed, 64<<30))
	}
	limit := addressLimit()
	if limit >= noLimit {
		return wanted, true
	}
	spare := limit - min(limit, addressInUse()+needed)
	return min(wanted, max((spare-min(spare, programSpace))/3, leastGrowth)), spare >= leastGrowth+leastProgramSpace
}

// MapGrowable has try map a heap of needed bytes, and of up to most if there is address space to spare.
// Sizes are multiples of unit. The caller ends the mapping with UnmapGrowable.
func MapGrowable(needed, most, unit layout.Size, try func(layout.Size) (mmap.MMap, error)) (mmap.MMap, error) {
	growth, enough := share(needed, most-min(most, needed))
	for refused := false; enough; growth /= 4 {
		mapping, err := try(layout.RoundUp(needed+growth, unit))
		switch {
		case errors.Is(err, syscall.ENOMEM):
			refused, enough = true, growth > leastGrowth
		case err != nil:
			return nil, err
		case refused && growth > leastGrowth:
			// Some other limit is near, and this may be all that it allows.
			if refused, err = false, mapping.Unmap(); err != nil {
				return nil, err
			}
		default:
			claimed.Add(int64(len(mapping)))
			return mapping, nil
		}
	}
	return nil, addressError{fmt.Sprintf("this process has no address space left to map %d bytes; raise its limit (ulimit -v or -d), or close other stores", needed), fault.ErrLimit}
}

// UnmapGrowable ends a mapping from MapGrowable.
func UnmapGrowable(mapping *mmap.MMap) error {
	claimed.Add(-int64(len(*mapping)))
	return mapping.Unmap()
}

// addressError matches ErrLimit, ENOMEM, and one more error.
type addressError struct {
	text string
	also error
}

func (e addressError) Error() string   { return fault.ErrLimit.Error() + ": " + e.text }
func (e addressError) Unwrap() []error { return []error{fault.ErrLimit, syscall.ENOMEM, e.also} }

// PastMapping returns the error for a heap that needs more than was mapped. It also matches kind.
func PastMapping(size layout.Size, kind error) error {
	return addressError{fmt.Sprintf("the heap needs more than the %d bytes of address space that this process had for it; "+
		"open the store again, with a higher limit (ulimit -v) or fewer other stores", size), kind}
}
