package testbed

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// isolatedVariable is set once the test binary has a mount namespace to itself.
const isolatedVariable = "NVSTORE_TEST_ISOLATED"

var errNotIsolated = errors.New("TestMain did not call testbed.Isolate")

// Isolate starts the test binary again in a mount namespace of its own. However the
// tests end, the kernel then unmounts what they mounted and detaches their loop
// devices. Where that is not allowed it returns, and NeedMounts skips.
func Isolate() {
	if os.Getenv(isolatedVariable) != "" {
		errNotIsolated = nil
		return
	}
	failure := make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the thread ends with the goroutine
		self, err := os.Executable()
		if err == nil {
			err = os.NewSyscallError("unshare", unix.Unshare(unix.CLONE_NEWNS))
		}
		if err == nil {
			err = os.NewSyscallError("mount", unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
		}
		if err == nil {
			// The race detector otherwise sleeps for a second at each child's exit.
			race := "GORACE=atexit_sleep_ms=0 " + os.Getenv("GORACE")
			err = unix.Exec(self, os.Args, append([]string{isolatedVariable + "=1", race}, os.Environ()...))
		}
		failure <- err
	}()
	errNotIsolated = <-failure
}

// NeedMounts skips a test where mounting is not allowed.
func NeedMounts(t testing.TB) {
	t.Helper()
	if errors.Is(errNotIsolated, os.ErrPermission) {
		t.Skipf("mounting is not allowed here: %v", errNotIsolated)
	}
	Succeed(t, errNotIsolated)
}

// Succeed ends a test at an error.
func Succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Mount mounts something on a new directory until the test ends.
func Mount(t testing.TB, source, kind string, flags uintptr, options string) string {
	t.Helper()
	NeedMounts(t)
	dir := t.TempDir()
	Succeed(t, os.NewSyscallError("mount", unix.Mount(source, dir, kind, flags, options)))
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // the namespace ends anyway
	return dir
}

// Filesystems are the kinds that NewDisk makes.
var Filesystems = []string{"ext4", "xfs"}

// SmallestDisk is the least that mkfs.xfs accepts.
const SmallestDisk = 300 << 20

// Disk is a filesystem in a file, on a loop device.
type Disk struct {
	Dir   string
	t     testing.TB
	image string
}

// NewDisk makes and mounts a filesystem until the test ends.
func NewDisk(t testing.TB, kind string, size int64) *Disk {
	t.Helper()
	NeedMounts(t)
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		t.Skipf("mounting is not allowed here: %v", err)
	}
	d := &Disk{Dir: t.TempDir(), t: t, image: filepath.Join(t.TempDir(), "disk")}
	Succeed(t, errors.Join(control.Close(), os.WriteFile(d.image, nil, 0o600), os.Truncate(d.image, size)))
	// The block size and the lack of a reserve for root make a small ext4 behave like a large one.
	options := map[string][]string{"ext4": {"-b", "4096", "-m", "0"}}[kind]
	d.run("mkfs."+kind, append(options, "-q", d.image)...)
	d.mount()
	t.Cleanup(func() { _ = unix.Unmount(d.Dir, unix.MNT_DETACH) }) // the namespace ends anyway
	return d
}

func (d *Disk) run(program string, arguments ...string) {
	d.t.Helper()
	if output, err := exec.Command(program, arguments...).CombinedOutput(); err != nil {
		d.t.Fatalf("%s: %v: %s", program, err, output)
	}
}

// mount has the loop device detach itself at the unmount.
func (d *Disk) mount() { d.run("mount", "--no-mtab", "-o", "loop", d.image, d.Dir) }

// Remount drops the page cache and replays the filesystem's log. Nothing may have a file open.
func (d *Disk) Remount() {
	d.t.Helper()
	Succeed(d.t, os.NewSyscallError("umount", unix.Unmount(d.Dir, 0)))
	d.mount()
}

// KeepForRoot reserves a fifth of an ext4 for root. Nothing may have a file open.
func (d *Disk) KeepForRoot() {
	d.t.Helper()
	Succeed(d.t, os.NewSyscallError("umount", unix.Unmount(d.Dir, 0)))
	d.run("tune2fs", "-m", "20", d.image)
	d.mount()
}

// Twin mounts a copy of the device, as a snapshot of a volume is. The disk must be idle.
func (d *Disk) Twin() *Disk {
	d.t.Helper()
	twin := &Disk{Dir: d.t.TempDir(), t: d.t, image: filepath.Join(d.t.TempDir(), "disk")}
	d.run("sync", "--file-system", d.Dir)
	d.run("cp", d.image, twin.image)
	twin.mount()
	d.t.Cleanup(func() { _ = unix.Unmount(twin.Dir, unix.MNT_DETACH) }) // the namespace ends anyway
	return twin
}

// The shutdown ioctl, which ext4 and XFS share.
const (
	shutdownRequest = 0x8004587d
	noLogFlush      = 2
)

// Cut is a power cut: from now on the filesystem writes nothing, not even its log.
func (d *Disk) Cut() error {
	root, err := os.Open(d.Dir)
	if err != nil {
		return err
	}
	defer root.Close()
	// On any other filesystem, the ioctl would take the machine down.
	var stat unix.Stat_t
	if err := unix.Fstat(int(root.Fd()), &stat); err != nil {
		return err
	}
	backing, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/loop/backing_file", unix.Major(stat.Dev), unix.Minor(stat.Dev)))
	if err != nil || !sameFile(string(bytes.TrimSpace(backing)), d.image) {
		return errors.Join(fmt.Errorf("%s is not on the test's own loop device", d.Dir), err)
	}
	return os.NewSyscallError("shutdown", unix.IoctlSetPointerInt(int(root.Fd()), shutdownRequest, noLogFlush))
}

func sameFile(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return errFirst == nil && errSecond == nil && os.SameFile(first, second)
}
