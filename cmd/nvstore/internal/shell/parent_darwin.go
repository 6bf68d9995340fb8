package shell

import "golang.org/x/sys/unix"

// describe returns a process's program and parent, or nothing.
func describe(pid int) (program string, parent int) {
	info, err := unix.SysctlKinfoProc("kern.proc.pid", pid)
	if err != nil {
		return "", 0
	}
	return unix.ByteSliceToString(info.Proc.P_comm[:]), int(info.Eproc.Ppid)
}
