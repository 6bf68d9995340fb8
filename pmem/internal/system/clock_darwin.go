//go:build amd64 || arm64

package system

import (
	"time"

	"golang.org/x/sys/unix"
)

// systemUptime reads the clock behind Go's monotonic time.
func systemUptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_UPTIME_RAW, &now) // every supported release has this clock
	return time.Duration(now.Nano())
}
