package allocator

import "github.com/nvstore/nvstore/pmem"

// A queue that grows is written in order, so its chunks are backed a folio at a
// time. Other kinds get small pages, since one written word has a whole folio written back.

const (
	folioChunks = chunk(pmem.FolioSize / pmem.ChunkSize)
	// firstFolio keeps a small store small: churning 1 MiB through every class reaches about 8 MiB.
	firstFolio chunk = 64
	// hintFolios is the first of a hint word's eight bits that say which of the
	// folios that start in its group have been through ReserveFolio.
	hintFolios = 52
)

// folio returns the first chunk of the folio that holds c, which is not before firstOrdinary.
func (c chunk) folio() chunk { return chunkOf(c.start() &^ pmem.Offset(pmem.FolioSize-1)) }

func (c chunk) folioHint() uint64 { return 1 << (hintFolios + c%groupChunks/folioChunks) }

// Stream says that the running operation adds to the end of a queue.
func (a *Arena) Stream() { a.streaming = true }

// growStream makes a folio of spare chunks, if the lowest free chunk starts one that has no blocks.
func (a *Arena) growStream() {
	first, found := a.findChunks(1, firstOrdinary, 0, false)
	if !found || first < firstFolio || first != first.folio() || first+folioChunks > chunkCount(a.m) {
		return
	}
	for c := first; c < first+folioChunks; c++ {
		if c.isTable() || loadChunkWord(a.m, c) != chunkWord(bare) || a.m.Heap().Backed(c.start()) {
			return
		}
	}
	if a.seize(first, folioChunks, runHead) {
		a.m.Update(first.hintAt(), first.folioHint(), 0)
		if a.m.ReserveFolio(first.start()) != nil { // the chunks are then backed one at a time
			a.m.Update(first.hintAt(), 0, first.folioHint())
		}
	}
	a.resumeIntent()
}

// inFolio reports whether a chunk may be punched only with the rest of its folio.
func (a *Arena) inFolio(c chunk) bool {
	return c >= firstFolio && a.m.Load(c.folio().hintAt())&c.folio().folioHint() != 0
}

// wholeFolios leaves out, of chunks in order, those in a folio that is not all there.
func (a *Arena) wholeFolios(chunks []chunk) (whole []chunk) {
	for i, c := range chunks {
		first := i - int(c-c.folio())
		last := first + int(folioChunks) - 1
		if !a.inFolio(c) || first >= 0 && last < len(chunks) && chunks[first] == c.folio() && chunks[last] == c.folio()+folioChunks-1 {
			whole = append(whole, c)
		}
	}
	return whole
}
