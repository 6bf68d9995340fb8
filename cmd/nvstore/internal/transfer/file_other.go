//go:build !linux && !darwin

package transfer

import "os"

// tryLock is never reached, since no store opens here.
func tryLock(*os.File) bool { return false }
