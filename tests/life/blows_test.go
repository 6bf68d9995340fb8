//go:build linux

package life

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/internal/testbed"
)

// strike kills, stops or stalls somebody.
func (d *day) strike() {
	m := oneOf(d.staff...)
	if oneIn(3) {
		d.stall(m)
		return
	}
	for m.elder && d.sparing {
		m = oneOf(d.staff...)
	}
	switch {
	case oneIn(8):
		d.dismiss(m, sending(syscall.SIGTERM))
		d.counts.stops++
	case m.command == nil && !m.isStalled():
		d.dismiss(m, func(child *testbed.Child) {
			child.Tell("SIGKILL")
			time.AfterFunc(time.Second, func() { sending(syscall.SIGKILL)(child) }) // if it makes no call
		})
		d.counts.kills++
	default:
		d.dismiss(m, sending(syscall.SIGKILL))
		d.counts.kills++
	}
	if oneIn(5) { // once more, as it opens the store and recovers
		d.launch(m)
		time.Sleep(rand.N(30 * time.Millisecond))
		d.dismiss(m, sending(syscall.SIGKILL))
		d.counts.kills++
	}
	d.start(m)
}

// stall sometimes outlasts a lease.
func (d *day) stall(m *member) {
	if m.isStalled() {
		return
	}
	m.stalledUntil.Store(time.Now().Add(oneOf(300*time.Millisecond, time.Second, 3*time.Second)).UnixNano())
	if d.counts.stalls++; m.command == nil {
		m.child.Tell("SIGSTOP")
	} else {
		sending(syscall.SIGSTOP)(m.child)
	}
}

func (d *day) cutPower() {
	d.watch()
	// Somebody syncs every few milliseconds, which would soon make a false promise true.
	for promises, end := d.ledger.promises, time.Now().Add(rand.N(time.Second)); d.ledger.promises == promises && time.Now().Before(end); {
		time.Sleep(100 * time.Microsecond)
		d.ledger.catchUp()
	}
	d.record.write(entry{Verb: cutting})
	check(d.disk.Cut())
	time.Sleep(rand.N(20 * time.Millisecond))
	for _, m := range d.staff {
		m.end()
	}
	d.disk.Remount()
	d.counts.cuts++
	d.ledger.catchUp()
	d.ledger.restart(d.inspect(fmt.Sprint("the store after cut ", d.counts.cuts), d.store))
	for _, m := range d.staff {
		d.start(m)
	}
}

// fill leaves the store a little room, and has it use that up. Life goes on, and jobs must drain.
func (d *day) fill(cut bool) {
	confine := d.fillDisk
	if d.counts.fills++; d.counts.fills%3 == 2 {
		confine = d.capDisk
	}
	free := confine()
	flooding := flood.Start(d.t, d.newBrief(brief{}))
	d.await("the store to fill", func() bool { return hasEnded(flooding) })
	flooding.Wait()
	for range 3 {
		d.strike()
	}
	if cut {
		d.cutPower()
	}
	d.awaitWork(mail, beats)
	free()
}

func (d *day) fillDisk() (free func()) {
	name := filepath.Join(d.disk.Dir, "filler")
	filler := must(os.Create(name))
	var size int64
	for step := int64(64 * miB); step >= 4*kiB; {
		if err := unix.Fallocate(int(filler.Fd()), 0, size, step); errors.Is(err, unix.ENOSPC) {
			step /= 4
		} else {
			check(err)
			size += step
		}
	}
	check(errors.Join(filler.Truncate(size-rand.N[int64](4*miB)), filler.Sync(), filler.Close()))
	return func() { check(os.Remove(name)) }
}

func (d *day) capDisk() (free func()) {
	limit := diskUsage(d.store) + 8*miB
	d.run("create", d.store, "--max-disk", fmt.Sprint(limit))
	return func() {
		if used := diskUsage(d.store); used > limit {
			d.t.Fatalf("leaked: the store takes %d bytes under a cap of %d", used, limit)
		}
		d.run("create", d.store, "--max-disk", "none")
	}
}

// snapshot runs beside a blow.
func (d *day) snapshot() {
	copied, from := filepath.Join(d.dir, "snapshot"), d.record.end()
	defer func() { check(os.RemoveAll(copied)) }()
	copying := testbed.Start(d.t, exec.Command(d.nvstore, "snapshot", d.store, copied))
	d.strike()
	copying.Wait()
	d.counts.snapshots++
	d.ledger.catchUp()
	d.ledger.audit(d.inspect(fmt.Sprint("snapshot ", d.counts.snapshots), copied), from, false)
}

// configure changes a setting that nobody else does. Each census must find it.
func (d *day) configure() {
	d.maxAttempts = oneOf(slices.DeleteFunc([]int{2, 3, 5, 10}, func(n int) bool { return n == d.maxAttempts })...)
	d.run("configure", d.store, mail.String(), "--max-attempts", fmt.Sprint(d.maxAttempts))
}
