//go:build !amd64 && !arm64

package pmem

// casCell is never reached, as no heap can be made here.
func casCell(*uint64, uint64, uint64, uint64, uint64) bool { panic(ErrUnsupported) }

// swapMarkedCells leaves every swap to CASCell.
func swapMarkedCells(*Memory, []Swap) (done int, unmarked bool) { return 0, false }

func prefetchLines(uintptr) {}
