package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// device is a new ext4 on a loop device. Nothing else writes there, so the kernel's count
// of its sectors is all that one store costs, with the filesystem's own journal and metadata.
type device struct {
	dir string
	// counters is the kernel's file of them, or "" if dir is only a directory.
	counters string
}

var noDevice sync.Once

// newDevice falls back on a plain directory where mounting is not allowed.
func newDevice() device {
	d := device{dir: must(os.MkdirTemp(scratch, ""))}
	check(errors.Join(os.WriteFile(d.image(), nil, 0o600), os.Truncate(d.image(), 16<<30)))
	// Left lazy, ext4 would zero its tables during the measurement.
	output, err := exec.Command("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", d.image()).CombinedOutput()
	if err == nil {
		output, err = exec.Command("mount", "--no-mtab", "-o", "loop", d.image(), d.dir).CombinedOutput()
	}
	if err != nil {
		noDevice.Do(func() {
			fmt.Fprintf(os.Stderr, "bytes written are left out, for want of a loop device: %v: %s\n", err, output)
		})
		return d
	}
	var stat unix.Stat_t
	check(errors.Join(os.Remove(filepath.Join(d.dir, "lost+found")), unix.Stat(d.dir, &stat)))
	d.counters = fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(stat.Dev), unix.Minor(stat.Dev))
	return d
}

func (d device) image() string { return d.dir + ".ext4" }

func (d device) remove() {
	if d.counters != "" {
		check(unix.Unmount(d.dir, unix.MNT_DETACH))
	}
	check(errors.Join(os.RemoveAll(d.dir), os.Remove(d.image())))
}

// written has the kernel write back all that it has put off, and returns the bytes written so far.
func (d device) written() int64 {
	check(exec.Command("sync", "--file-system", d.dir).Run())
	if d.counters == "" {
		return 0
	}
	const sectorsWritten = 6
	return 512 * must(strconv.ParseInt(strings.Fields(string(must(os.ReadFile(d.counters))))[sectorsWritten], 10, 64))
}
