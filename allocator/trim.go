package allocator

import (
	"context"
	"errors"
	"slices"

	"github.com/nvstore/nvstore/pmem"
)

const (
	// keptSpares is the number of free chunks that keep their disk blocks, so
	// that a queue which hovers near empty does no system calls.
	keptSpares = 4
	// punchBatch bounds the chunks that a stalled Trim keeps from others. Each
	// batch costs a checkpoint.
	punchBatch = 1024
)

// Trimmer remembers which chunks were free at its last Trim.
type Trimmer struct{ idleChunks map[chunk]struct{} }

// Trim gives the filesystem the chunks that were free at the last call and still
// are. It reports whether a later call may find more. No operation may be running.
func (t *Trimmer) Trim(ctx context.Context, a *Arena) (more bool, err error) {
	a.closeEmptyChunks()
	var idle []chunk
	spares, kept := map[chunk]struct{}{}, 0
	for c, e := range a.chunks() {
		if e.state() != spare || c < firstOrdinary {
			continue
		}
		if kept < keptSpares {
			kept++
			continue
		}
		// A chunk that waits for the rest of its folio is remembered too, or the two could take turns for ever.
		spares[c] = struct{}{}
		if _, was := t.idleChunks[c]; was {
			idle = append(idle, c)
		} else {
			more = true
		}
	}
	t.idleChunks, idle = spares, a.wholeFolios(idle)
	refused, err := a.punchInBatches(ctx, idle)
	if err == nil {
		_, err = a.punchInBatches(ctx, refused)
	}
	if err != nil {
		return true, err
	}
	for _, c := range idle {
		delete(spares, c)
	}
	return more, nil
}

// punchInBatches goes on past a batch whose checkpoint lacks room, since each batch makes
// that checkpoint smaller. It returns the chunks of those batches, and the last one's error.
func (a *Arena) punchInBatches(ctx context.Context, idle []chunk) (refused []chunk, err error) {
	for len(idle) > 0 {
		count := min(len(idle), punchBatch)
		for count < len(idle) && idle[count].folio() == idle[count-1].folio() {
			count++
		}
		if err = a.punch(ctx, idle[:count]); errors.Is(err, pmem.ErrFull) {
			refused = append(refused, idle[:count]...)
		} else if err != nil {
			break
		}
		idle = idle[count:]
	}
	return refused, err
}

func (a *Arena) punch(ctx context.Context, candidates []chunk) error {
	a.intend(candidates[0], candidates[len(candidates)-1]+1-candidates[0], 0)
	var taken []chunk
	for _, c := range candidates {
		if a.m.CAS(c.wordAt(), uint64(spare), uint64(packChunkWord(held, 0, a.used, 0))) {
			taken = append(taken, c)
		}
	}
	a.scan()
	var spans []pmem.Span
	for _, c := range a.wholeFolios(slices.DeleteFunc(taken, func(c chunk) bool { return a.protected(c.span(1)) })) {
		if last := len(spans) - 1; last >= 0 && spans[last].End() == c.start() {
			spans[last].Size += pmem.ChunkSize
		} else {
			spans = append(spans, c.span(1))
		}
	}
	var err error
	if len(spans) > 0 {
		err = a.m.Punch(ctx, spans)
	}
	for _, span := range spans {
		for c := chunkOf(span.Start); err == nil && c < chunkOf(span.End()); c++ {
			if c == c.folio() {
				a.m.Update(c.hintAt(), 0, c.folioHint())
			}
			a.m.Store(c.wordAt(), uint64(bare))
		}
	}
	a.resumeIntent()
	return err
}
