//go:build linux

package release

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

const (
	fixtureCap = 1 << 30
	// retiringAt is the word of a map's root that is not 0 while its table halves.
	retiringAt = 80
)

// fillSpace gives a store a cap, blocks of a fine class, a table half way through
// halving, and a pop that has made its own CAS and nothing more.
func fillSpace(t *testing.T, st *nvstore.Store) {
	s := (*session.Store)(st)
	succeed(t, must(nvstore.Open(s.Heap().Dir(), &nvstore.Options{MaxDisk: fixtureCap, SyncInterval: -1})).Close())
	fine := must(st.FIFO("fine"))
	for range 1000 {
		succeed(t, fine.Push(bytes.Repeat([]byte("f"), 4200)))
	}

	halving := must(st.Map("halving"))
	for key := range 1500 {
		succeed(t, halving.Put(fmt.Append(nil, key), nil))
	}
	root := must(s.Find("halving")).Structures[0].Root
	for key := 0; s.Heap().Load(root+retiringAt) == 0; key++ {
		succeed(t, halving.Delete(fmt.Append(nil, key)))
	}

	solo := must(st.Stack("solo"))
	succeed(t, solo.Push([]byte("stays")))
	succeed(t, solo.Push([]byte("goes")))
	stack := &must(s.Find("solo")).Structures[0]
	top := s.Heap().Load(stack.Root)
	interruptPop(t, s, "solo", stack, func(*pmem.Memory) bool { return s.Heap().Load(stack.Root) != top })
}

// interruptPop kills a named client in a pop, at the first step that meets a condition.
func interruptPop(t *testing.T, s *session.Store, client string, from *op.Container, now func(*pmem.Memory) bool) {
	x, _, err := session.Named(s.Heap(), s.Config().Kinds, client, true)
	succeed(t, err)
	succeed(t, x.Record.SetBookmark([]byte("mid-pop")))
	type kill struct{}
	x.M.SetStep(func() {
		if now(x.M) {
			panic(kill{})
		}
	})
	defer func() {
		if recovered := recover(); recovered != (kill{}) {
			t.Fatalf("the pop was not interrupted: %v", recovered)
		}
	}()
	must(x.Pop(op.End{Container: from}, op.Pair{}))
}

func contentsSpace(st *nvstore.Store) string {
	fine, keys := bytes.Buffer{}, 0
	for value, err := range must(st.FIFO("fine")).All() {
		fine.Write(must(value, err))
	}
	for key := range 1500 {
		if _, err := must(st.Map("halving")).Get(fmt.Append(nil, key)); err == nil {
			keys++
		}
	}
	popped, interrupted := must(st.Client("solo")).Interrupted()
	return fmt.Sprintf("cap %d\nfine: %s\nhalving: %d keys\nsolo: %v, after %s was popped: interrupted %t, took effect %t\n",
		must(st.Stats()).MaxDisk, show(fine.Bytes()), keys, showAll(must(st.Stack("solo")).All(), show), show(popped.Value), interrupted, popped.TookEffect)
}
