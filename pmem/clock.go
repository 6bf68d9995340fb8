package pmem

import (
	"sync"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Boot identifies the machine's present boot, and so the origin of Uptime. It is 0 if unknown.
var Boot = sync.OnceValue(system.Boot)

// Uptime reads the machine's monotonic clock, which is the same in every process
// and is never set. It stands still while the machine is suspended.
func Uptime() time.Duration { return system.Uptime() }
