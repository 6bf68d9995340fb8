package system

import (
	"reflect"
	"testing"
	"unsafe"
)

// Each instruction that this processor has must at least run, and leave the line as it was.
func TestWriteBackInstructions(t *testing.T) {
	line := [8]uint64{1, 2, 3}
	for _, features := range []uint32{hasCLWB, hasCLFLUSHOPT, 0} {
		pickWriteBack(features & extendedFeatures())(unsafe.Pointer(&line))
		if sfence(); line != [8]uint64{1, 2, 3} {
			t.Fatalf("the line is %v", line)
		}
	}
}

func TestTheBestWriteBackIsPicked(t *testing.T) {
	for features, want := range map[uint32]func(unsafe.Pointer){
		hasCLWB | hasCLFLUSHOPT: clwb, hasCLWB: clwb, hasCLFLUSHOPT: clflushopt, ^uint32(hasCLWB | hasCLFLUSHOPT): clflush,
	} {
		if reflect.ValueOf(pickWriteBack(features)).Pointer() != reflect.ValueOf(want).Pointer() {
			t.Errorf("features %#x get the wrong instruction", features)
		}
	}
}
