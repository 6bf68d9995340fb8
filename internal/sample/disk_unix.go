//go:build linux || darwin

package sample

import "golang.org/x/sys/unix"

func freeDisk(dir string) int64 {
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil || stat.Blocks == 0 {
		return -1
	}
	return int64(stat.Bavail * uint64(stat.Bsize))
}
