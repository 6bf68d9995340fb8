package pmem

//go:noescape
func casCell(cell *uint64, oldValue, oldStamp, value, stamp uint64) bool

// swapMarkedCells leaves every swap to CASCell.
func swapMarkedCells(*Memory, []Swap) (done int, unmarked bool) { return 0, false }

func prefetchLines(uintptr) {}
