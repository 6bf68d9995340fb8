package op_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

func clientWith(t *testing.T, kind op.Kind) (*op.Client, *op.Container) {
	t.Helper()
	heap, err := pmem.NewVolatile(64 << 20)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = heap.Close(context.Background()) })
	x, err := session.Anonymous(heap, recovery.Kinds())
	if err != nil {
		t.Fatal(err)
	}
	entry, err := catalog.Create(x, catalog.Plain("subject", kind, 0))
	if err != nil {
		t.Fatal(err)
	}
	return x, &entry.Structures[0]
}

func TestUpkeepIsNotTakenForAnAbandonedCommit(t *testing.T) {
	x, c := clientWith(t, nvdeque.Deque{})
	if err := x.Begin(backup.Move, c); err != nil {
		t.Fatal(err)
	}
	if x.Plan.Abandon(); x.Commit() {
		t.Fatal("an abandoned plan was committed")
	}
	x.Plan.Claim(c.Root, 0, 0)
	_, tidied := x.Plan.Run()
	if _, err := x.Recover(); err != nil || !tidied {
		t.Fatal(err, tidied)
	}
	if _, tookEffect := x.Record.Latest(); tookEffect {
		t.Fatal("recovery says that the move took effect")
	}
}

func TestMoveToTooManyTargetsEnds(t *testing.T) {
	for _, kind := range []op.Kind{nvdeque.Deque{}, nvdeque.List{}, nvdeque.Priority{}} {
		x, c := clientWith(t, kind)
		end := op.End{Container: c}
		for targets := 1; targets <= 64; targets++ {
			if err := x.Push(end, nil); err != nil {
				t.Fatal(err)
			}
			err := x.Move(end, slices.Repeat([]op.End{end}, targets), nil)
			if err != nil && (targets <= 8 || !errors.Is(err, pmem.ErrLimit)) || err == nil && targets == 64 {
				t.Fatalf("%s, %d targets: %v", kind.Name(), targets, err)
			}
		}
	}
}
