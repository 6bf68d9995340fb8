//go:build !unix

package shell

func interruptSelf() bool { return false }

// InterruptGroup does nothing here, where no store opens.
func InterruptGroup() {}
