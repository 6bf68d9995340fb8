package system

import (
	"os"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

const canWriteBack = true

// Bits of EBX in CPUID leaf 7.
const (
	hasCLFLUSHOPT = 1 << 23
	hasCLWB       = 1 << 24
)

// writeBackLine is the best instruction that this processor has. CLWB alone keeps the line cached.
var writeBackLine = pickWriteBack(extendedFeatures())

func pickWriteBack(features uint32) func(line unsafe.Pointer) {
	switch {
	case features&hasCLWB != 0:
		return clwb
	case features&hasCLFLUSHOPT != 0:
		return clflushopt
	default:
		return clflush
	}
}

// writeBack sends memory that starts on a line towards the device.
func writeBack(memory []byte) {
	for at := 0; at < len(memory); at += int(layout.LineSize) {
		writeBackLine(unsafe.Pointer(&memory[at]))
	}
}

// storeFence waits for the write-backs. If the goroutine has changed threads since
// them, the scheduler's locked instructions have already done so.
func storeFence(*os.File) error {
	sfence()
	return nil
}

func extendedFeatures() uint32
func clwb(line unsafe.Pointer)
func clflushopt(line unsafe.Pointer)
func clflush(line unsafe.Pointer)
func sfence()
