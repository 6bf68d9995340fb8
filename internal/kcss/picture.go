package kcss

import (
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Look is Read for a picture. It resets nothing: the client whose LL is outstanding
// becomes the figure's owner.
func Look(x *op.Reader, f *op.Figure, at pmem.Offset) Word {
	value, cell := f.Look(x, at), x.M.LoadCell(at)
	// A round that holds a tagged id has replaced its tid.
	if _, held := multi.Owner(cell); value&tagged != 0 && (held || cell == taggedID(cell.Stamp)) {
		slot, _ := multi.Owner(pmem.Cell{Stamp: value})
		f.Owner, value = op.ActorIn(slot), x.M.Load(backup.Saved.At(slot))%tagged
	}
	return open(at, pmem.Cell{Value: value})
}
