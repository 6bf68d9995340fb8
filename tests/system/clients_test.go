//go:build linux

package system

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

const crowdSize = 1024

// crowdRole holds an anonymous client in each of many walks, each on a value that is then
// removed, and goes on pushing and popping through others.
var crowdRole = testbed.NewRole("crowd", func(arguments []string) {
	d := must(must(nvstore.Open(arguments[0], nil)).Deque("d"))
	for range crowdSize {
		check(d.PushFront(make([]byte, 1000)))
		inside := make(chan error)
		go func() {
			for _, err := range d.All() {
				inside <- err
				select {}
			}
		}()
		check(<-inside)
		must(d.PopFront())
	}
	fmt.Println("crowded")
	for {
		check(d.PushFront(make([]byte, 1000)))
		must(d.PopFront())
	}
})

func TestKilledAnonymousClientsGiveUpTheirSlots(t *testing.T) {
	dir := t.TempDir()
	crowds := sized(pmem.MaxSlots+crowdSize, 10*pmem.MaxSlots) / crowdSize
	first := 0
	for range crowds {
		child := crowdRole.Start(t, dir)
		child.Hear()
		child.Kill()
		first = cmp.Or(first, sizeOf(filepath.Join(dir, "heap")))
	}
	st := open(t, dir, nil)
	if slots := heapOf(st).Slots(); slots < crowdSize || slots > crowdSize+64 {
		t.Errorf("%d crowds of %d used %d slots", crowds, crowdSize, slots)
	}
	if peak := int(heapOf(st).Extent()); peak > first+2*miB {
		t.Errorf("the heap grew from %d bytes to %d", first, peak)
	}
}

func TestASurvivorSettlesTheDeadUnasked(t *testing.T) {
	dir := t.TempDir()
	st := open(t, dir, nil)
	victim := shuttleRole.Start(t, dir, "deque")
	victim.Hear()
	stopInside(t, st, victim, "stalled", func(recovery.Verdict) bool { return true })
	victim.Kill()
	eventually(t, "the history has the recovery", func() bool { return recorded(dir, "stalled") })
}

// recorded reports whether the history has the recovery of a client's operation.
func recorded(dir, client string) bool {
	records, err := meta.Read(dir)
	return err == nil && slices.ContainsFunc(records.Events, func(e meta.Event) bool { return string(e.Client) == client && e.Operation != "" })
}

func TestThousandsOfClientsAtOnce(t *testing.T) {
	t.Parallel()
	st := open(t, t.TempDir(), nil)
	d := must(st.Deque("d"))
	clients := make([]*nvstore.Client, sized(2000, 4096))
	for i := range clients {
		clients[i] = must(st.Client(strconv.Itoa(i)))
	}
	var group sync.WaitGroup
	for _, c := range clients {
		group.Go(func() {
			check(d.As(c).PushBack([]byte(c.Name())))
			must(d.As(c).PopFront())
		})
	}
	group.Wait()
	popped := map[string]bool{}
	for _, c := range clients {
		popped[string(c.Last().Value)] = true
	}
	if len(popped) != len(clients) {
		t.Errorf("%d clients popped %d different values", len(clients), len(popped))
	}
	if !*soak {
		return
	}
	var err error
	for i := len(clients); err == nil; i++ {
		_, err = st.Client(strconv.Itoa(i))
	}
	if !errors.Is(err, nvstore.ErrLimit) || !strings.Contains(err.Error(), strconv.Itoa(pmem.MaxSlots)) {
		t.Errorf("the client past the limit got %v", err)
	}
	succeed(t, errors.Join(d.PushBack(nil), st.Check(t.Context()), clients[0].Close(), st.Forget("0")))
	must(st.Client("newcomer"))
}
