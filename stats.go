package nvstore

import (
	"time"

	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/pmem"
)

// Stats describe a store as a whole. Each field is read at its own instant.
type Stats struct {
	// HeapSize is the bytes of heap that have disk behind them, free blocks included.
	HeapSize int64
	// DiskSize is the bytes of disk that the store's directory takes.
	DiskSize int64
	// MaxSize is the cap that Options.MaxSize set, or 0.
	MaxSize int64
	// MaxDisk is the cap on DiskSize that Options.MaxDisk set, or 0.
	MaxDisk int64

	// DurabilityLag is at least the age of the oldest write that a power cut would
	// lose, or 0 if it would lose none.
	DurabilityLag time.Duration
	// CheckpointError is why this process's last checkpoint failed, or nil.
	CheckpointError error

	// Processes counts the openings of the store that are alive, this one included.
	Processes int
	// Clients counts their clients, named and pooled.
	Clients int
}

// Stats describes the store now. It reads no container and waits for no process.
func (s *Store) Stats() (stats Stats, err error) {
	err = s.session().Hold(func() error {
		heap := s.session().Heap()
		found := heap.Stats()
		stats = Stats{
			HeapSize: int64(found.Backed), MaxSize: int64(found.MaxSize), MaxDisk: int64(found.MaxDisk),
			DiskSize:      int64(found.HeapDisk + found.ImageDisk + found.JournalDisk + found.ControlDisk + meta.SizeIn(heap.Folder())),
			DurabilityLag: found.Lag, CheckpointError: found.LastError, Processes: len(found.Processes),
		}
		alive := map[pmem.Process]bool{}
		for _, process := range found.Processes {
			alive[process.Process] = true
		}
		for slot := range heap.Slots() {
			if alive[heap.Holder(slot)] {
				stats.Clients++
			}
		}
		return nil
	})
	return stats, err
}
