package op

import (
	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem"
)

// Builder is what a kind needs to allocate: blocks, values, and nodes with their
// items (item.go). Whatever it allocates goes to the container if the operation
// takes effect, and is freed if not.
type Builder struct {
	Planner
	// Priority is that of the running operation's allocations. Begin makes it Growing.
	Priority allocator.Priority
}

// NewZeroed allocates and flushes a block of zeros, which the caller may write until the next Fence.
func (x *Builder) NewZeroed(size pmem.Size) (pmem.Offset, error) {
	block, err := x.Arena.Allocate(size, x.Priority)
	if err == nil {
		clear(x.M.Bytes(block, size))
		x.M.Flush(block, size)
	}
	return block, err
}

// NewValue prepares a user's bytes for one node. Call it once, outside the attempts.
func (x *Builder) NewValue(b []byte) (v Value, err error) {
	err = x.InitValue(&v, b)
	return v, err
}

// InitValue is NewValue into a zero Value, which spares a copy.
func (x *Builder) InitValue(v *Value, b []byte) (err error) {
	if len(b) > MaxValue {
		return CheckValue(b)
	}
	if v.Bytes, v.sum = b, crc.Sum(b); len(b) > maxInline {
		*v, err = x.Copy(*v)
	}
	return err
}

// Copy returns a value that can go to one more node.
func (x *Builder) Copy(v Value) (Value, error) {
	if len(v.Bytes) <= maxInline {
		return v, nil
	}
	size := pmem.Size(len(v.Bytes))
	block, err := x.Arena.Allocate(size, x.Priority)
	if err != nil {
		return Value{}, err
	}
	copy(x.M.Bytes(block, size), v.Bytes)
	x.M.Flush(block, size)
	return Value{Bytes: v.Bytes, block: block, sum: v.sum}, nil
}
