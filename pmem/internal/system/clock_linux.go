//go:build amd64 || arm64

package system

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// namespaceOffset is what this process's time namespace adds to the monotonic clock.
var namespaceOffset = sync.OnceValue(func() time.Duration {
	var seconds, nanoseconds time.Duration
	if offsets, err := os.ReadFile("/proc/self/timens_offsets"); err == nil {
		_, _ = fmt.Sscanf(string(offsets), "monotonic %d %d", &seconds, &nanoseconds) // otherwise there is none
	}
	return seconds*time.Second + nanoseconds
})

// systemUptime reads the clock behind Go's monotonic time, as it is outside any time namespace.
func systemUptime() time.Duration {
	offset := namespaceOffset()
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return time.Duration(now.Nano()) - offset
}
