package mapped

import (
	"sync/atomic"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// MaxHazards is the number of hazard pointers that a slot has.
const MaxHazards = 112

// SlotControl is a slot's part of the control file. Only the holder writes it,
// apart from the CAS on Holder that takes the slot.
type SlotControl struct {
	// Count moves before every write of the client. It is odd while a store to
	// the slot's own page is in flight. It never resets.
	Count uint64
	// At is the offset of the client's latest write outside its own page.
	At uint64
	_  [6]uint64

	Holder uint64 // a Process
	// HazardsUsed bounds the hazard pointers that may be set.
	HazardsUsed uint64
	// DurableCount and DurableDigest are the slot as the last durable checkpoint
	// saw it. The checkpointer writes them.
	DurableCount  uint64
	DurableDigest uint64
	_             [4]uint64

	Hazards [MaxHazards]uint64
}

// ControlLayout changes whenever the control file or the way it is locked does.
// It also changes with the format, so that releases of two formats are never attached at once.
const ControlLayout = 0x6e76_6374_6c00_0200 | system.LockFlavour

// format1Layout is ControlLayout under format 1. Every word of it still has its place and meaning.
const format1Layout = 0x6e76_6374_6c00_0100 | system.LockFlavour

// Control is the start of the control file. The marks of each page follow it.
// The file means something only while the page cache that holds it survives.
type Control struct {
	Layout uint64 // ControlLayout
	// Epoch equals the superblock's once the file is ready for use.
	Epoch uint64
	// Unsettled is set from the making of the file until Options.Settle has finished.
	Unsettled uint64
	// RollbackCause and RollbackTo describe the restore that made the file, if one did.
	RollbackCause uint64
	RollbackTo    uint64
	// ClockOrigin is the machine's, as a process last saw it, or 0.
	ClockOrigin uint64
	_           [2]uint64

	// Gate is nonzero while a checkpointer asks operations to hold back.
	Gate uint64
	_    [7]uint64

	LastProcess uint64
	// MarksBacked is the offset of the heap up to which this file has disk blocks.
	MarksBacked uint64
	// JournalRoom is the part of the journal that has disk blocks.
	JournalRoom uint64
	// Backlog is at least the size in the log of the lines marked since the last durable cut, less what writers have yet to report.
	Backlog uint64
	// LapBegan is when the log was last folded, in Unix nanoseconds.
	LapBegan uint64
	// slotsBacked is the first slot of the chunk of slots that was last given blocks.
	slotsBacked uint64
	// LoanLost is 1 from when blocks that the heap lent did not reach the journal, until a punch succeeds.
	LoanLost uint64
	// ImageHasHoles is 1 if the image lacks blocks that it should have, as after a sparse copy to a full disk.
	ImageHasHoles uint64

	Opener         peers.Record // who holds the open lock
	MetaLock       peers.LockWord
	CheckpointLock peers.LockWord
	Progress       Progress
	Claims         [maxClaims]uint64 // each a Claim, or 0
	_              [layout.PageSize - 4*layout.LineSize - maxClaims*layout.WordSize - 2*layout.Size(unsafe.Sizeof(peers.LockWord{})) - layout.Size(unsafe.Sizeof(Progress{})+unsafe.Sizeof(peers.Bells{}))]byte

	Wakes     peers.Wakes
	Processes peers.Records
	// TakenIn holds the last cut, by Progress.Started, that took marks from a chunk. Chunks share words.
	takenIn [1 << 14]uint64

	// DirtyChunks has a bit for each chunk that may have a dirty line.
	DirtyChunks ChunkSet
	// TakenChunks has a bit for each chunk that may have a taken line.
	TakenChunks ChunkSet
	// ImagedChunks has a bit for each chunk that a checkpoint on disk may need.
	ImagedChunks ChunkSet
	Slots        [layout.MaxSlots]SlotControl
}

const (
	controlSize = layout.Size(unsafe.Sizeof(Control{}))
	MarksSize   = layout.Size(unsafe.Sizeof(PageMarks{}))

	_ = uint(unsafe.Sizeof(SlotControl{})-1024) + uint(1024-unsafe.Sizeof(SlotControl{}))
	_ = -uint(controlSize % layout.PageSize)
	_ = -uint((unsafe.Offsetof(Control{}.Wakes) + unsafe.Offsetof(peers.Wakes{}.Words)) ^ uintptr(layout.PageSize)) // as in format 1
)

// ControlSizeFor returns the size of a control file that covers the heap up to end.
func ControlSizeFor(end layout.Offset) layout.Size {
	return controlSize + layout.Size(end)/layout.PageSize*MarksSize
}

// Progress is the checkpointers' part of the control file. The holder of the
// checkpoint lock writes it, and may die between any two words.
type Progress struct {
	// Started counts the cuts begun under that lock. A checkpoint has all that came before its cut began.
	Started uint64
	// Finished is the last of them that became durable.
	Finished uint64
	// CutAt is when that one began, in Unix nanoseconds.
	CutAt uint64
	// Folding is set from the start of a fold until the new lap is recorded here.
	Folding uint64
	// Written is the end of the part of the journal that has been written at least once.
	Written uint64
	// version picks the position that holds: the end of the durable log.
	version   uint64
	positions [2][4]uint64
}

// Position returns the end of the durable log.
func (p *Progress) Position() format.LogPosition {
	for {
		version := atomic.LoadUint64(&p.version)
		words := &p.positions[version%2]
		position := format.LogPosition{
			Lap: atomic.LoadUint64(&words[0]), End: layout.Offset(atomic.LoadUint64(&words[1])),
			Previous: atomic.LoadUint64(&words[2]), Checkpoint: atomic.LoadUint64(&words[3]),
		}
		if atomic.LoadUint64(&p.version) == version {
			return position
		}
	}
}

// Advance changes Position in one store.
func (p *Progress) Advance(to format.LogPosition) {
	version := atomic.LoadUint64(&p.version) + 1
	for index, word := range [...]uint64{to.Lap, uint64(to.End), to.Previous, to.Checkpoint} {
		system.StoreRelease(&p.positions[version%2][index], word)
	}
	atomic.StoreUint64(&p.version, version)
}

// JournalRoom packs the end of the journal's blocks, in pages, under a count of
// the times that it shrank. The count fails a grower that a truncation overtook.
type JournalRoom uint64

func (r JournalRoom) End() layout.Offset {
	return layout.Offset(uint32(r)) * layout.Offset(layout.PageSize)
}

func (r JournalRoom) GrownTo(end layout.Offset) JournalRoom {
	return r>>32<<32 | JournalRoom(layout.Size(end)/layout.PageSize)
}

func (r JournalRoom) ShrunkTo(end layout.Offset) JournalRoom { return r.GrownTo(end) + 1<<32 }

func (r *Region) JournalRoom() JournalRoom {
	return JournalRoom(atomic.LoadUint64(&r.Control.JournalRoom))
}

// Claim is disk that a process is about to take under a cap: its pages, under the Process.
type Claim uint64

const (
	maxClaims = 64
	claimBits = 30 // twice the largest heap, in pages
)

func NewClaim(p peers.Process, size layout.Size) Claim {
	return Claim(p)<<claimBits | Claim(layout.RoundUp(size, layout.PageSize)/layout.PageSize)
}

func (c Claim) Process() peers.Process { return peers.Process(c >> claimBits) }

func (c Claim) Size() layout.Size { return layout.Size(c%(1<<claimBits)) * layout.PageSize }
