//go:build unix

package folder

import (
	"io/fs"
	"syscall"
)

func ownerOf(info fs.FileInfo) *Owner {
	if stat, known := info.Sys().(*syscall.Stat_t); known {
		return &Owner{User: int(stat.Uid), Group: int(stat.Gid)}
	}
	return nil
}
