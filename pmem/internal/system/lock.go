package system

// LocksName is the directory, in a store's, for platforms where Liveness needs a file for each process.
const LocksName = "locks"

// LockMode is a way to hold a whole file's kernel lock.
type LockMode bool

// The modes of TryLock.
const (
	Shared    LockMode = false
	Exclusive LockMode = true
)

// TryLock takes the file's kernel lock unless that would mean waiting.
func (f *File) TryLock(mode LockMode) (bool, error) { return tryLockFile(f.OS, mode) }

// Unlock gives the lock up, if it is held.
func (f *File) Unlock() { unlockFile(f.OS) }

// LockHolder returns the PID that holds the lock, for a message, or 0.
func (f *File) LockHolder() int { return fileLockHolder(f.OS) }
