package damage

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
	"github.com/nvstore/nvstore/queue"
	recovery "github.com/nvstore/nvstore/recover"
)

// A copy of a live heap, or a snapshot of its filesystem, may have each page from a different moment.

// moment is the pages of a heap that were not zeros, between two steps of its clients.
type moment map[pmem.Offset][]byte

// busyRun is three clients at work, of which each may be overtaken by the next at any step.
type busyRun struct {
	random  *rand.Rand
	heap    *pmem.Heap
	viewer  *pmem.Memory
	calls   [][]func(key []byte) // each client's
	moments []moment
	// burst is how many more moments are to follow closely, so that they fall inside one operation.
	burst int
}

const momentsPerRun = 96

func newBusyRun(t *testing.T, seed int) *busyRun {
	r := &busyRun{random: rand.New(rand.NewPCG(uint64(seed), 1)), heap: testbed.Heap(t, 32<<20)}
	st := openInMemory(r.heap.Attach(nil))
	r.viewer = get(r.heap.TakeNew())
	for i := range 3 {
		c := get(st.Client(fmt.Sprint("worker ", i)))
		r.calls = append(r.calls, callsOf(t, st, c))
		must(t, sessionOf(st).Run((*session.Client)(c), func(x *op.Client) error {
			x.M.SetStep(func() { r.step(i, x) })
			return nil
		}))
	}
	for len(r.moments) < momentsPerRun {
		r.call(0)
	}
	r.calls = nil
	must(t, st.Close())
	return r
}

// callsOf returns all that a client can do. Refusals are a part of it. The queue's calls come first.
func callsOf(t *testing.T, st *nvstore.Store, c *nvstore.Client) []func(key []byte) {
	deque, list, priority := get(st.Deque("deque")).As(c), get(st.List("list")).As(c), get(st.Priority("priority")).As(c)
	fifo, stack, ring := get(st.FIFO("fifo")).As(c), get(st.Stack("stack")).As(c), get(st.Ring("ring", 8)).As(c)
	table, sorted, set := get(st.Map("map")).As(c), get(st.Sorted("sorted")).As(c), get(st.Set("set")).As(c)
	multiset, cells, jobs := get(st.Multiset("multiset")).As(c), get(st.Cells("cells", 2)).As(c), get(queue.Open(st, "queue", nil)).As(c)
	calls := []func([]byte){
		func(key []byte) {
			_, _ = jobs.Enqueue(t.Context(), key, queue.Priority(int(key[0]%2)), queue.NoWait())
			if job, err := jobs.TryReceive(); err == nil && key[1]%2 == 0 {
				_ = job.Ack()
			} else if err == nil {
				_ = job.Release()
			}
		},
		func(key []byte) { _, _ = cells.Add(int(key[0]%2), 1) },
		func(key []byte) { _, _, _ = table.Put(key, key), sorted.Put(key, key), set.Add(key) },
		func(key []byte) { _, _, _ = table.Delete(key), sorted.Delete(key), set.Delete(key) },
		func(key []byte) { _, _ = multiset.Add(key, 1) },
		func(key []byte) { _, _ = multiset.Remove(key, 1) },
		func(key []byte) {
			_, _ = priority.Push(int64(key[0]%4), key), nvstore.Move(deque.Back(), table.Key(key))
		},
	}
	ends := []nvstore.End{deque.Front(), deque.Back(), list.Front(), list.Back(), priority.Front(), fifo.Back(), fifo.Front(), stack.Top(), ring.Front(), ring.Back()}
	for i, end := range ends {
		calls = append(calls, func(key []byte) {
			switch key[1] % 4 {
			case 0:
				_, _ = end.Pop(nil)
			case 1:
				_ = nvstore.Move(end, ends[(i+int(key[0]))%len(ends)])
			default:
				_ = end.Push(key)
			}
		})
	}
	return calls
}

func (r *busyRun) call(client int) {
	// Only the first client uses the queue, whose handles may share state within a process.
	pick(r.random, r.calls[client][min(client, 1):])(strconv.AppendInt(nil, 10+r.random.Int64N(40), 10))
}

func (r *busyRun) step(client int, x *op.Client) {
	if r.calls == nil {
		return
	}
	// Few steps are inside a round, so those are given a better chance to start a burst.
	acquiring := multi.Phase(x.M.Own(pmem.DescriptorFields)%8) == multi.Acquire
	if r.burst == 0 && (r.random.IntN(3000) == 0 || acquiring && r.random.IntN(60) == 0) {
		r.burst = 3
		r.capture()
	} else if r.burst > 0 && r.random.IntN(12) == 0 {
		r.burst--
		r.capture()
	}
	if client+1 < len(r.calls) && r.random.IntN(150) == 0 {
		r.call(client + 1)
	}
}

// capture leaves out the header and the map of backed chunks, which opening a store verifies.
func (r *busyRun) capture() {
	now, zeros := moment{}, make([]byte, pmem.PageSize)
	note := func(page pmem.Offset) bool {
		data := r.viewer.Bytes(page, pmem.PageSize)
		used := !bytes.Equal(data, zeros)
		if used {
			now[page] = bytes.Clone(data)
		}
		return used
	}
	note(pmem.RootsStart)
	note(pmem.DirectoryStart)
	for slot := range r.heap.Slots() {
		note(slot.Page())
	}
	// The run is too short to get beyond a chunk's tags and first few pages of blocks.
	for chunk := pmem.DataStart; chunk < r.heap.Extent(); chunk = chunk.Plus(pmem.ChunkSize) {
		for page := range pmem.ChunkSize / pmem.PageSize {
			if !note(chunk.Plus(page*pmem.PageSize)) && page > 8 {
				break
			}
		}
	}
	r.moments = append(r.moments, now)
}

// tear returns a heap in which each page is from one of some moments.
func (r *busyRun) tear(t *testing.T, random *rand.Rand, from []moment) *pmem.Heap {
	torn := get(r.heap.Cut(t.Context()))
	writer := torn.Attach(nil)
	defer writer.Kill()
	m, _ := writer.Take(r.viewer.Slot(), torn.Holder(r.viewer.Slot()))
	pages := map[pmem.Offset]bool{}
	for _, each := range r.moments {
		for page := range each {
			pages[page] = true
		}
	}
	for _, page := range slices.Sorted(maps.Keys(pages)) {
		clear(m.Bytes(page, pmem.PageSize))
		copy(m.Bytes(page, pmem.PageSize), pick(random, from)[page])
		m.Flush(page, pmem.PageSize)
	}
	m.Fence()
	return torn
}

func TestHeapsTornBetweenMoments(t *testing.T) {
	const seedsPerRun = 100
	var run *busyRun
	count, noticed := 0, 0
	for seed := range seeds(100, 20_000) {
		if run == nil || seed%seedsPerRun == 0 {
			run = newBusyRun(t, seed/seedsPerRun)
		}
		count++
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			unlessItHangs(t.Name(), func() {
				if run.trial(t, seed) {
					noticed++
				}
			})
		})
	}
	if t.Logf("check noticed %d of %d tears", noticed, count); count > 20 && noticed < count/4 {
		t.Error("too few of the heaps are torn")
	}
}

// trial reports whether Check noticed the tear.
func (r *busyRun) trial(t *testing.T, seed int) bool {
	random := rand.New(rand.NewPCG(uint64(seed), 2))
	first, reach := random.IntN(momentsPerRun-1), pick(random, []int{1, 2, 4, 8, momentsPerRun})
	from := r.moments[first:min(first+1+reach, momentsPerRun)]
	if seed%10 == 0 {
		from = from[:1]
	}
	torn := r.tear(t, random, from)
	checks := &trial{T: t}
	err := checkInMemory(t, torn)
	if checks.allow(err); len(from) == 1 && err != nil {
		t.Errorf("clients that have only stopped are taken for damage: %v", err)
	}
	cut := get(torn.Cut(t.Context()))
	recovery.Inspect(cut)
	must(t, cut.Close(t.Context()))
	if seed%50 == 26 {
		dir := t.TempDir()
		must(t, torn.Snapshot(t.Context(), dir))
		repairStore(t, dir)
	}
	st := openInMemory(torn)
	checks.useTorn(st)
	checks.allow(st.Close())
	return err != nil
}

// useTorn counts, walks, fills and drains each container. Any moment's values may be there.
func (t *trial) useTorn(st *nvstore.Store) {
	refusals := []error{nvstore.ErrEmpty, nvstore.ErrNotFound, nvstore.ErrExists, nvstore.ErrFull, nvstore.ErrUnsupported, nvstore.ErrLimit, queue.ErrLeaseLost}
	allow := func(_ any, err error) bool { return t.allow(err, refusals...) }
	if q, err := queue.Open(st, "queue", nil); t.allow(err) {
		allow(q.Stats())
		allow(q.Enqueue(t.Context(), nil, queue.NoWait()))
		for range 4 {
			if job, err := q.TryReceive(); allow(job, err) {
				allow(nil, job.Ack())
			}
		}
	}
	entries, err := sessionOf(st).List()
	t.allow(err)
	for _, e := range entries {
		for i := range e.Structures {
			c := &e.Structures[i]
			allow(scan(st, c))
			must(t, sessionOf(st).Run(nil, func(x *op.Client) error {
				allow(x.Len(c))
				for key := 10; key < 18; key++ {
					text := strconv.AppendInt(nil, int64(key), 10)
					if table, keyed := c.Kind.(op.Table); keyed {
						allow(nil, errors.Join(table.Put(x, c, text, text), table.Delete(x, c, text)))
					}
					allow(nil, x.Push(op.End{Container: c, Side: op.Side(key % 2)}, text))
					allow(x.Pop(op.End{Container: c, Side: op.Side(key / 2 % 2)}, op.Pair{}))
				}
				return nil
			}))
		}
		allow(nil, st.Drop(e.Name))
	}
}
