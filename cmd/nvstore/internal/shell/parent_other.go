//go:build !darwin

package shell

import (
	"fmt"
	"os"
	"strings"
)

// describe returns a process's program and parent, or nothing. The name in its status would be a script's.
func describe(pid int) (program string, parent int) {
	arguments, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	program, _, _ = strings.Cut(string(arguments), "\x00")
	_, field, _ := strings.Cut(string(status), "\nPPid:")
	_, _ = fmt.Sscan(field, &parent)
	return program, parent
}
