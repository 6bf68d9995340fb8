//go:build linux

package system

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
	"github.com/nvstore/nvstore/queue"
)

func errorOf[T any](_ T, err error) error { return err }

// retryRole enqueues one job under a key, says what it heard, and dies. With no
// AlwaysSync it stands for a producer that was killed between its commit and its sync.
var retryRole = testbed.NewRole("retry", func(arguments []string) {
	st := must(nvstore.Open(arguments[0], &nvstore.Options{SyncInterval: -1, AlwaysSync: arguments[1] == "synced"}))
	q := must(queue.Open(st, "jobs", nil))
	fmt.Println("open")
	awaitOrder()
	fmt.Println(errorOf(q.Enqueue(context.Background(), []byte("job"), queue.Key("k"))))
})

func TestADuplicateSurvivesAPowerCut(t *testing.T) {
	disk := testbed.NewDisk(t, "ext4", testbed.SmallestDisk)
	dir := filepath.Join(disk.Dir, "store")
	retry, first := retryRole.Start(t, dir, "synced"), retryRole.Start(t, dir, "unsynced")
	retry.Hear()
	first.Hear()
	first.Tell("go")
	first.Wait()
	if retry.Tell("go"); retry.Hear() != queue.ErrDuplicate.Error() {
		t.Fatal("the retry was no duplicate")
	}
	retry.Wait()
	succeed(t, disk.Cut())
	disk.Remount()
	if jobs := must(must(queue.Open(open(t, dir, nil), "jobs", nil)).Len()); jobs != 1 {
		t.Errorf("%d jobs are left", jobs)
	}
}

// Before each call another opening changes something, and does not sync.
func TestAlwaysSyncAnswersOnlyWhatIsDurable(t *testing.T) {
	dir, v := t.TempDir(), []byte("v")
	other, st := open(t, dir, &nvstore.Options{SyncInterval: -1}), open(t, dir, &nvstore.Options{SyncInterval: -1, AlwaysSync: true})
	noise, c := must(other.Cells("noise", 1)), must(st.Client("c"))
	d, m, set, q := must(st.Deque("d")), must(st.Map("m")), must(st.Set("set")), must(queue.Open(st, "q", nil))
	idle, empty := must(queue.Open(st, "idle", nil)), must(st.Deque("empty"))
	succeed(t, errors.Join(d.As(c).PushBack(v), m.Put(v, v), set.Add(v), errorOf(q.Enqueue(t.Context(), v, queue.Key("k")))))
	lag := func() time.Duration { return must(st.Stats()).DurabilityLag }
	// A walk's client writes as it leaves, so what counts is that the noise has been through a checkpoint.
	checkpoint := func() uint64 { return heapOf(st).Stats().Checkpoint }
	var before uint64
	for name, answer := range map[string]struct {
		call func() error
		want error
	}{
		"opening a container": {func() error { return errorOf(st.Deque("d")) }, nil},
		"opening a queue":     {func() error { return errorOf(queue.Open(st, "q", nil)) }, nil},
		"listing":             {func() error { return errorOf(st.Containers()) }, nil},
		"dropping again":      {func() error { return st.Drop("gone") }, nvstore.ErrNotFound},
		"forgetting again":    {func() error { return st.Forget("gone") }, nvstore.ErrNotFound},
		"last outcome":        {func() error { return c.Last().Err }, nil},
		"verdict":             {func() error { outcome, _ := c.Interrupted(); return outcome.Err }, nil},
		"last job":            {func() error { _, _, err := queue.Last(c); return err }, nil},
		"length":              {func() error { return errorOf(d.Len()) }, nil},
		"peek":                {func() error { return errorOf(d.Front().Peek(nil)) }, nil},
		"get":                 {func() error { return errorOf(m.Get(v)) }, nil},
		"contains":            {func() error { return errorOf(set.Contains(v)) }, nil},
		"adding again":        {func() error { return set.Add(v) }, nvstore.ErrExists},
		"deleting again":      {func() error { return m.Delete([]byte("gone")) }, nvstore.ErrNotFound},
		"swapping again":      {func() error { return m.CompareAndSwap(v, []byte("old"), v) }, nvstore.ErrChanged},
		"duplicate":           {func() error { return errorOf(q.Enqueue(t.Context(), v, queue.Key("k"))) }, queue.ErrDuplicate},
		"cancelling again":    {func() error { return q.Cancel(t.Context(), queue.ID{1}) }, queue.ErrNotFound},
		"drained":             {func() error { return idle.WaitDrained(t.Context()) }, nil},
		"next job":            {func() error { return errorOf(q.Peek()) }, nil},
		"walk": {func() error {
			for _, err := range d.All() {
				if checkpoint() == before {
					return errors.New("a value came before its checkpoint")
				}
				succeed(t, err)
			}
			return nil
		}, nil},
		"empty walk": {func() error {
			for _, err := range empty.All() {
				return err
			}
			return nil
		}, nil},
	} {
		must(noise.Add(0, 1))
		before = checkpoint()
		if err := answer.call(); !errors.Is(err, answer.want) || checkpoint() == before {
			t.Errorf("%s: got %v, want %v; checkpoint %d became %d", name, err, answer.want, before, checkpoint())
		}
	}

	succeed(t, st.Sync(t.Context()))
	before = checkpoint()
	if must(m.Get(v)); checkpoint() != before {
		t.Error("a read of what was durable took a checkpoint")
	}
	must(noise.Add(0, 1))
	succeed(t, c.Bookmark(v))
	if fail(t, errorOf(empty.PopFront()), nvstore.ErrEmpty); lag() == 0 {
		t.Error("a call that promises nothing took a checkpoint")
	}
}

// stallCheckpoints stops another process inside a checkpoint, and returns its PID.
func stallCheckpoints(t *testing.T, st *nvstore.Store, dir string) (*testbed.Child, string) {
	t.Helper()
	syncer := syncerRole.Start(t, dir)
	syncer.Hear()
	eventually(t, "a stop lands inside a checkpoint", func() bool {
		if syncer.Stop(); heapOf(st).Stats().Checkpointer != 0 {
			return true
		}
		syncer.Continue()
		return false
	})
	return syncer, strconv.Itoa(syncer.Process.Pid)
}

func TestAnAnswerThatIsNotDurableIsWithheld(t *testing.T) {
	dir, v := t.TempDir(), []byte("v")
	st := open(t, dir, &nvstore.Options{SyncInterval: -1})
	impatient := open(t, dir, &nvstore.Options{SyncInterval: -1, AlwaysSync: true, Timeout: 20 * time.Millisecond})
	set, same := must(st.Set("set")), must(impatient.Set("set"))
	syncer, pid := stallCheckpoints(t, st, dir)
	succeed(t, set.Add(v))
	err := same.Add(v)
	if refused(t, err, context.DeadlineExceeded, pid); errors.Is(err, nvstore.ErrExists) || errors.Is(err, nvstore.ErrNotDurable) {
		t.Errorf("%q passes for an answer", err)
	}
	syncer.Kill()
	fail(t, same.Add(v), nvstore.ErrExists)
}

func TestCloseGivesUpWithItsContext(t *testing.T) {
	dir := t.TempDir()
	watcher, st := open(t, dir, &nvstore.Options{SyncInterval: -1}), open(t, dir, &nvstore.Options{SyncInterval: -1, Timeout: time.Hour})
	syncer, pid := stallCheckpoints(t, watcher, dir)
	succeed(t, must(st.Deque("inbox")).PushBack([]byte("kept")))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	refused(t, st.CloseContext(ctx), context.DeadlineExceeded, pid)
	syncer.Kill()
	if processes, values := must(watcher.Stats()).Processes, must(must(watcher.Deque("inbox")).Len()); processes != 1 || values != 1 {
		t.Errorf("%d processes and %d values are left", processes, values)
	}
}

// nameAll opens and closes new clients until one is refused.
func nameAll(st *nvstore.Store) (int, error) {
	for count := 0; ; count++ {
		c, err := st.Client(strconv.Itoa(count))
		if err != nil {
			return count, err
		}
		check(c.Close())
	}
}

func TestClosedClientsLeaveSlotsToDrainWith(t *testing.T) {
	disk := newFilesystem(t, "tmpfs")
	for _, full := range []bool{false, true} {
		if !full && !*soak {
			continue // thousands of names take seconds
		}
		dir := filepath.Join(disk, "store")
		if !full {
			dir = t.TempDir()
		}
		st := open(t, dir, nil)
		succeed(t, errors.Join(must(st.Deque("inbox")).PushBack([]byte("v")), st.Close()))
		st = open(t, dir, nil)
		if full {
			fill(disk)
		}
		count, err := nameAll(st)
		if full {
			fail(t, err, nvstore.ErrFull)
		} else if refused(t, err, nvstore.ErrLimit, "named clients"); count != pmem.MaxSlots-16 {
			t.Errorf("%d names were given", count)
		}
		succeed(t, st.Close())
		st = open(t, dir, nil)
		succeed(t, errors.Join(st.Check(t.Context()), errorOf(must(st.Deque("inbox")).PopFront()), st.Forget("0")))
		succeed(t, errorOf(st.Client("another")))
	}
}
