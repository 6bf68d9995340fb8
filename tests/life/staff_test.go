//go:build linux

package life

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nvstore/nvstore/internal/testbed"
)

// member is a process that is started again whenever it is ended.
type member struct {
	name string
	// It is either a program of ours or, with the arguments after the store, the command.
	role       testbed.Role
	command    []string
	alwaysSync bool
	// client is started after a server, and replaced with it.
	client *testbed.Role
	// elder says that it is not ended during the long stretch, and adds that it only adds jobs.
	elder, adds bool

	child, follower *testbed.Child
	writer          int32
	log             string
	// stalledUntil is in Unix nanoseconds.
	stalledUntil atomic.Int64
}

func serve(command string) []string { return []string{command, "--listen", "127.0.0.1:0"} }

func newStaff() []*member {
	return []*member{
		{name: "producer", role: producer, adds: true, elder: true},
		{name: "producer 2", role: producer, adds: true, alwaysSync: true},
		{name: "importer", role: importer, adds: true},
		{name: "pool", role: pool, elder: true},
		{name: "pool 2", role: pool},
		{name: "keeper", role: keeper, elder: true},
		{name: "work", command: []string{"work", scripts.String(), "--grace", "1s", "--"}, elder: true},
		{name: "sqs", command: serve("sqs"), client: &sqsClient, elder: true},
		{name: "sqs 2", command: serve("sqs"), client: &sqsClient},
		{name: "ui", command: serve("ui"), client: &visitor, elder: true},
	}
}

// newBrief numbers a new process.
func (d *day) newBrief(b brief) string {
	d.writers++
	b.Store, b.Record, b.Era, b.Writer, b.Closing = d.store, d.record.file.Name(), d.record.era, d.writers, d.closing
	return string(must(json.Marshal(b)))
}

var address = regexp.MustCompile(`(http://127\.0\.0\.1:\S+)\s`)

func (d *day) start(m *member) {
	d.launch(m)
	if m.client == nil {
		return
	}
	var match [][]byte
	d.await(m.name+" to listen", func() bool {
		said, _ := os.ReadFile(m.log) // the shell may not have made it yet
		match = address.FindSubmatch(said)
		return match != nil
	})
	if d.opened {
		m.follower = m.client.Start(d.t, d.newBrief(brief{Address: string(match[1])}))
	} else {
		d.createSQSQueues(string(match[1]))
	}
}

// launch does not wait for the process to open the store.
func (d *day) launch(m *member) {
	argument := d.newBrief(brief{AlwaysSync: m.alwaysSync})
	m.writer, m.log = d.writers, filepath.Join(d.dir, fmt.Sprint("log-", d.writers))
	cmd := m.role.Command(argument)
	if m.command != nil {
		cmd = exec.Command("sh", append([]string{"-c", `exec "$@" >"$0" 2>&1`, m.log, d.nvstore, m.command[0], d.store}, m.command[1:]...)...)
		cmd.Env = append(script.Command().Env, "NVSTORE_SQS_ACCESS_KEY="+keyID, "NVSTORE_SQS_SECRET_KEY="+keySecret)
		switch m.command[0] {
		case "work":
			cmd.Args = append(cmd.Args, must(os.Executable()), argument)
		case "sqs":
			cmd.Env = append(cmd.Env, "GOGC=10") // or it would gather 32 MiB of garbage, which at this pace takes minutes
		}
	}
	m.child = testbed.Start(d.t, cmd)
	m.stalledUntil.Store(0)
	// This goes on while the day waits for something that the stalled process holds up.
	go func(process *os.Process) {
		for alive := true; alive; time.Sleep(200 * time.Millisecond) {
			alive = m.isStalled() || process.Signal(syscall.SIGCONT) == nil
		}
	}(m.child.Process)
}

func (m *member) isStalled() bool { return time.Now().UnixNano() < m.stalledUntil.Load() }

// end kills the member and its client, and returns the end of what they said.
func (m *member) end() (said string) {
	for _, child := range []*testbed.Child{m.child, m.follower} {
		if child != nil {
			said += child.End()
		}
	}
	logged, _ := os.ReadFile(m.log) // only the command has one
	m.child, m.follower = nil, nil
	return said + string(logged[max(0, len(logged)-4*kiB):])
}

func hasEnded(child *testbed.Child) bool {
	if child == nil {
		return false
	}
	_, ended := child.Status()
	return ended
}

// dismiss has a signal end a member, which must not fail on the way.
func (d *day) dismiss(m *member, send func(*testbed.Child)) {
	child, follower := m.child, m.follower
	m.child, m.follower = nil, nil // so that await expects their end
	m.stalledUntil.Store(0)
	send(child)
	d.await(m.name+" to end", func() bool { return hasEnded(child) })
	status, _ := child.Status()
	m.child, m.follower = child, follower
	if failed, said := hasEnded(follower), m.end(); failed || status > 0 && status != 128+int(syscall.SIGTERM) {
		d.t.Fatalf("%s, or its client, failed (status %d): %s", m.name, status, said)
	}
}

func sending(signal syscall.Signal) func(*testbed.Child) {
	return func(child *testbed.Child) { _ = child.Process.Signal(signal) } // if it has ended, its status tells
}
