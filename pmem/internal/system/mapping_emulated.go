//go:build emulated

package system

import "github.com/nvstore/nvstore/pmem/internal/layout"

// qemu-user 7 keeps a record for each page of address space, so that mapping a
// terabyte takes it many seconds. Tests that run under it use this tag.
const (
	MostMapped    layout.Size = 512 << 20
	PrivateGrowth layout.Size = 64 << 20
)
