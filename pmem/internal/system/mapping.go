//go:build !emulated

package system

import "github.com/nvstore/nvstore/pmem/internal/layout"

const (
	// MostMapped is the address space that an attachment asks for.
	MostMapped = layout.MaxHeapSize
	// PrivateGrowth is address space for what is added to a copy during and after its making.
	PrivateGrowth layout.Size = 4 << 30
)
