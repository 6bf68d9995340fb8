package system

import (
	"hash/fnv"
	"math/rand/v2"
	"sync"
	"time"
)

// Boot identifies the machine's present boot, and so the origin of Uptime. It is 0 if unknown.
func Boot() uint64 {
	id, err := bootID()
	if err != nil || id == "" {
		return 0
	}
	digest := fnv.New64a()
	_, _ = digest.Write([]byte(id)) // a hash never fails
	return digest.Sum64()
}

var (
	loadedAt = time.Now()
	// A stall between the two readings makes one too small for good, so it takes the largest of several.
	uptimeAtLoad = sync.OnceValue(func() time.Duration {
		read := func() time.Duration { return systemUptime() - time.Since(loadedAt) }
		return max(read(), read(), read(), read())
	})
)

// Uptime reads the machine's monotonic clock, which is the same in every process
// and is never set. It stands still while the machine is suspended.
func Uptime() time.Duration { return uptimeAtLoad() + time.Since(loadedAt) }

// RandomID is never 0. The generator is ChaCha8, seeded by the operating system.
func RandomID() uint64 { return max(rand.Uint64(), 1) }
