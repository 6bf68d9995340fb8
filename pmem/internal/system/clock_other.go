//go:build !((linux || darwin) && (amd64 || arm64))

package system

import "time"

// No store opens here, so there is no other process to agree with.

func systemUptime() time.Duration { return time.Since(loadedAt) }

func bootID() (string, error) { return "", nil }
