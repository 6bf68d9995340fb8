package dump

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// Writer dumps a heap that nobody else uses, such as a cut.
type Writer struct {
	// Names picks containers. With none, it is all of them.
	Names []string
	// Damaged hears of each thing that damage keeps out of the dump.
	Damaged func(error)
	Meter   *progress.Meter

	x       *op.Client
	encoder *json.Encoder
	totals  Totals
}

// Write recovers the heap's clients and writes the dump. It gets its last line only if it is whole.
func (w *Writer) Write(ctx context.Context, heap *pmem.Heap, out io.Writer) (_ Totals, err error) {
	for _, verdict := range recovery.Sweep(heap) {
		w.note("recovering a client", verdict.Err)
	}
	if w.x, err = session.Examiner(heap, recovery.Kinds()); err != nil {
		return w.totals, err
	}
	defer w.x.M.Release()
	entries, err := w.pick()
	if err != nil {
		return w.totals, err
	}
	buffered := bufio.NewWriterSize(out, 64<<10)
	w.encoder = json.NewEncoder(buffered)
	w.encoder.SetEscapeHTML(false)
	if err := w.encoder.Encode(record{Version: new(version)}); err != nil {
		return w.totals, err
	}
	for _, entry := range entries {
		if err := w.container(ctx, entry); err != nil {
			return w.totals, err
		}
	}
	if err := w.encoder.Encode(record{End: &w.totals}); err != nil {
		return w.totals, err
	}
	return w.totals, buffered.Flush()
}

func (w *Writer) note(subject string, damage error) {
	if damage != nil {
		w.totals.Damaged++
		w.Damaged(fmt.Errorf("%s: %w", subject, damage))
	}
}

// pick reads each entry apart, so that a damaged one does not hide the others.
func (w *Writer) pick() (entries []*catalog.Entry, err error) {
	w.note("the directory", catalog.RecoverLoad(w.x))
	var cells []pmem.Offset
	w.note("the directory", w.x.Do(func() error {
		cells = slices.Collect(catalog.Cells(w.x))
		return nil
	}))
	for _, cell := range cells {
		w.note("the directory", w.x.Do(func() error {
			if e := catalog.Read(w.x, cell, w.x.Hazard()); e != nil && !e.Dropped && (len(w.Names) == 0 || slices.Contains(w.Names, e.Name)) {
				entries = append(entries, e)
			}
			return nil
		}))
	}
	slices.SortFunc(entries, func(a, b *catalog.Entry) int { return strings.Compare(a.Name, b.Name) })
	for _, name := range w.Names {
		if !slices.ContainsFunc(entries, func(e *catalog.Entry) bool { return e.Name == name }) {
			return nil, fmt.Errorf("container %q: %w", name, op.ErrNotFound)
		}
	}
	return entries, nil
}

func (w *Writer) container(ctx context.Context, entry *catalog.Entry) error {
	r := record{Kind: entry.Kind}
	r.Container, r.Container64 = split([]byte(entry.Name))
	r.Settings, r.Settings64 = splitSettings(entry.Settings)
	if transfer.Plain(entry) {
		r.Capacity = entry.Parts[0].Capacity
	} else {
		for _, p := range entry.Parts {
			r.Parts = append(r.Parts, part{p.Kind.Name(), p.Capacity})
		}
	}
	w.totals.Containers++
	if err := w.encoder.Encode(r); err != nil {
		return err
	}
	subject := fmt.Sprintf("container %q", entry.Name)
	for i := range entry.Structures {
		if r.Parts != nil {
			if err := w.encoder.Encode(record{Part: &i}); err != nil {
				return err
			}
		}
		err := w.structure(ctx, subject, entry, i)
		if errors.Is(err, pmem.ErrCorrupt) {
			w.note("the rest of "+subject, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (w *Writer) structure(ctx context.Context, subject string, entry *catalog.Entry, index int) error {
	c, form := &entry.Structures[index], transfer.FormOf(entry)
	_, keyed := c.Kind.(op.Table)
	var pair op.Pair
	var r record
	return w.x.Do(func() (err error) {
		if err = w.x.Enter(c); err != nil {
			return err
		}
		c.Kind.Scan(w.x, c, func(e *op.Element) bool {
			if entry.Kind == jobs.Kind && (jobs.Legend{}).Local(index, e.Key) {
				return true
			}
			var damage error
			if pair, damage = e.AppendPair(op.Pair{Key: pair.Key[:0], Value: pair.Value[:0]}); damage != nil {
				w.note(subject, damage)
				return true
			}
			r = element(pair, keyed, form)
			w.totals.Values++
			w.Meter.Add(1)
			if err = ctx.Err(); err == nil {
				err = w.encoder.Encode(&r)
			}
			return err == nil
		})
		return err
	})
}

func element(pair op.Pair, keyed bool, form transfer.KeyForm) (r record) {
	if priority, ok := nvdeque.PriorityOf(pair.Key); ok && form == transfer.PriorityKey {
		r.Priority = &priority
	} else if keyed || len(pair.Key) > 0 {
		r.Key, r.Key64 = split(pair.Key)
	}
	if form != transfer.MemberKey {
		r.Value, r.Value64 = split(pair.Value)
	}
	return r
}
