//go:build amd64 || arm64

package system

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// systemUptime reads the clock behind Go's monotonic time, less the offset of this process's time namespace.
func systemUptime() time.Duration {
	var seconds, nanoseconds time.Duration
	if offsets, err := os.ReadFile("/proc/self/timens_offsets"); err == nil {
		_, _ = fmt.Sscanf(string(offsets), "monotonic %d %d", &seconds, &nanoseconds) // otherwise there is none
	}
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return time.Duration(now.Nano()) - seconds*time.Second - nanoseconds
}
