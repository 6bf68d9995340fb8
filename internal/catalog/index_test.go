package catalog_test

import (
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

func deque(name int) catalog.Spec { return catalog.Plain(strconv.Itoa(name), nvdeque.Deque{}, 0) }

func remove(t *testing.T, x *op.Client, e *catalog.Entry) {
	t.Helper()
	want(t, catalog.Drop(x, e), nil)
	want(t, catalog.ReapCell(x, e.Structures[0].Cell), nil)
}

// Each client's index lags by a different amount, while cells and blocks are reused.
func TestEveryClientFindsWhatOthersMade(t *testing.T) {
	const names = 1500 // enough for some to share a hash
	h, random, ids := testbed.Heap(t, 16<<20), rand.New(rand.NewPCG(1, 2)), map[int]op.ID{}
	var clients [4]*op.Client
	for i := range clients {
		clients[i] = value(session.Anonymous(h, recovery.Kinds()))
	}
	for range 30_000 {
		x, name := clients[random.IntN(1+random.IntN(len(clients)))], random.IntN(names)*7919
		e, err := catalog.Find(x, deque(name).Name)
		if ids[name] == 0 {
			want(t, err, op.ErrNotFound)
			ids[name] = value(catalog.Create(x, deque(name))).ID()
			continue
		}
		if want(t, err, nil); e.ID() != ids[name] {
			t.Fatalf("%d has the id %d, not %d", name, e.ID(), ids[name])
		}
		remove(t, x, e)
		delete(ids, name)
	}
	if size := catalog.Size(h); size > names {
		t.Errorf("%d cells have been used, for %d containers", size, len(ids))
	}
}

func TestFullDirectoryReusesAnyCell(t *testing.T) {
	h := testbed.Heap(t, 32<<20)
	x, other := value(session.Anonymous(h, recovery.Kinds())), value(session.Anonymous(h, recovery.Kinds()))
	for name := range int(catalog.MaxContainers) {
		value(catalog.Create(x, deque(name)))
	}
	for _, name := range []int{9000, 5} {
		_, err := catalog.Create(x, deque(-name))
		want(t, err, pmem.ErrLimit)
		remove(t, other, value(catalog.Find(other, deque(name).Name)))
		value(catalog.Create(x, deque(-name)))
	}
}
