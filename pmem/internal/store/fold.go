package store

import (
	"maps"
	"slices"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// foldPages bounds the pages that a fold holds in memory.
const foldPages = 512

// imageWriter gathers changes to the image, so that a page that many
// checkpoints changed is written once, and neighbours in one call.
type imageWriter struct {
	image *system.File
	pages map[layout.Offset]*[layout.PageSize]byte
	spare []*[layout.PageSize]byte
	run   []byte
	// written counts the pages since the last sync.
	written int
}

func (w *imageWriter) apply(r format.Record) error {
	page := w.pages[r.Page]
	if page == nil {
		if len(w.pages) == foldPages {
			if err := w.writePages(); err != nil {
				return err
			}
		}
		if last := len(w.spare) - 1; last >= 0 {
			page, w.spare = w.spare[last], w.spare[:last]
		} else {
			page = new([layout.PageSize]byte)
		}
		if r.Lines != layout.AllLines {
			if err := w.image.Read(r.Page, page[:]); err != nil {
				return err
			}
		}
		w.pages[r.Page] = page
	}
	r.ApplyTo(page[:])
	return nil
}

func (w *imageWriter) writePages() error {
	order := slices.Sorted(maps.Keys(w.pages))
	for index, at := range order {
		w.run, w.spare = append(w.run, w.pages[at][:]...), append(w.spare, w.pages[at])
		end := at.Plus(layout.PageSize)
		if index+1 < len(order) && order[index+1] == end && layout.Size(len(w.run)) < layout.ChunkSize {
			continue
		}
		if err := w.image.Write(end-layout.Offset(len(w.run)), w.run); err != nil {
			return err
		}
		w.run = w.run[:0]
	}
	w.written += len(order)
	clear(w.pages)
	return nil
}

func (w *imageWriter) finish() error {
	if err := w.writePages(); err != nil {
		return err
	}
	w.written = 0
	return w.image.Sync()
}

// A fold goes through a large image a window at a time, and syncs each. If it dirtied
// the whole image at once, the kernel would start to write the heap back too, and
// every write to the heap would then fault.
const (
	SmallestWindow layout.Size = 128 << 20
	mostWindows                = 16
)

// stretch is frames in a row whose records lie in the same windows.
type stretch struct {
	from, to format.LogPosition
	windows  uint16
}

// applyLog writes the log's records into the image, and syncs it.
func (s *Store) applyLog(end format.LogPosition) error {
	if _, err := s.BeginImageWrite(end.Checkpoint); err != nil {
		return err
	}
	size := max(SmallestWindow, layout.RoundUp(s.Image.Length()/mostWindows, layout.ChunkSize))
	writer := imageWriter{image: s.Image, pages: map[layout.Offset]*[layout.PageSize]byte{}}
	// apply writes a frame's records in one window, and returns the windows of them all.
	apply := func(frame []byte, at layout.Offset, window uint16) (windows uint16, err error) {
		err = format.EachRecord(frame, at, func(r format.Record) error {
			own := uint16(1) << min(layout.Size(r.Page)/size, mostWindows-1)
			if windows |= own; own != window {
				return nil
			}
			return writer.apply(r)
		})
		return windows, err
	}
	var stretches []stretch
	reached := format.LogPosition{Lap: end.Lap, End: format.LogStart, Previous: end.Lap}
	err := format.ReplayLog(s.Journal.OS, reached, end, func(frame []byte, at layout.Offset) error {
		windows, err := apply(frame, at, 1)
		if len(stretches) == 0 || stretches[len(stretches)-1].windows != windows {
			stretches = append(stretches, stretch{from: reached, windows: windows})
		}
		reached.Pass(frame)
		stretches[len(stretches)-1].to = reached
		return err
	})
	for window := uint16(2); window != 0 && err == nil; window <<= 1 {
		if writer.written > foldPages {
			err = writer.finish()
		}
		for _, each := range stretches {
			if each.windows&window != 0 && err == nil {
				err = format.ReplayLog(s.Journal.OS, each.from, each.to, func(frame []byte, at layout.Offset) error {
					_, err := apply(frame, at, window)
					return err
				})
			}
		}
	}
	if err == nil {
		err = writer.writePages()
	}
	if err == nil {
		err = s.EndImageWrite(end.Checkpoint, 0)
	}
	if err != nil {
		return err
	}
	return writer.finish()
}

// FoldLog writes the log, which must be durable up to end, into the image and
// begins a new lap. A crash before the superblock changes leaves the whole log,
// which replays over a half-folded image to the same result.
func (s *Store) FoldLog(end format.LogPosition, change func(*format.Superblock)) (format.LogPosition, error) {
	if end.End > format.LogStart {
		if err := s.applyLog(end); err != nil {
			return end, err
		}
	}
	// The image may be growing, and only the extent that it records was synced.
	folded, err := format.ReadHeader(s.Image, format.ImageName, s.identity)
	if err != nil {
		return end, err
	}
	var next format.LogPosition
	err = format.UpdateSuperblock(s.Journal, func(b *format.Superblock) {
		b.Lap, b.Checkpoint = system.RandomID(), end.Checkpoint
		if end.End > format.LogStart {
			b.ImageSize = min(layout.Size(folded.Extent), s.Image.Length())
		}
		if change != nil {
			change(b)
		}
		next = b.LogBeginning()
	})
	return next, err
}
