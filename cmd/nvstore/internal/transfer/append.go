package transfer

// Append keeps a file in step with the store through a stage: a deque that is the
// client's own, and whose settings say where in which file its values belong.
//
//  1. Create the stage, and move a batch into it. A crash leaves each value in the
//     source or in the stage, and the file as it was.
//  2. Sync the store. No power cut can now hand these values to anybody else, so
//     the file may have them.
//  3. Append them, and sync the file. A crash leaves some of their bytes after the
//     stage's offset; the next run finds the stage, and starts again at step 2.
//  4. Drop the stage. This commits. If a power cut undoes it, the next batch has
//     not passed step 2, and step 3 finds nothing left to write.

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
)

// Batches start small and double, so that a run which is soon killed still gets somewhere.
const (
	firstStageValues = 512
	maxStageValues   = 32 << 10
	maxStageBytes    = 4 << 20
)

// StageName returns the name of the container that holds a client's values on their way to a file.
func StageName(client string) string {
	const prefix = "nvstore.pop."
	if len(prefix)+len(client) > nvstore.MaxNameSize {
		return fmt.Sprintf("%s%016x", prefix, xxhash.Sum64String(client))
	}
	return prefix + client
}

// Append adds each value to the end of a file, exactly once across kills and power
// cuts. The drain must have a named client. Values that an interrupted run left
// staged come first, and count towards the limit.
func (d *Drain) Append(ctx context.Context, path string, format lines.Format) (err error) {
	file, err := openOutput(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.close()) }()
	a := &appender{Drain: d, file: file, format: format, name: StageName(d.Client.Name()), batch: firstStageValues}
	stage, err := d.Store.Find(a.name)
	if err == nil {
		err = a.deliver(stage)
	} else if errors.Is(err, op.ErrNotFound) {
		err = nil
	}
	if err != nil {
		return err
	}
	return d.repeat(ctx, a.step)
}

type appender struct {
	*Drain
	file   *outputFile
	format lines.Format
	name   string
	batch  int64
	bytes  []byte
	// fullSince is when the store began to have no room for even one staged value.
	fullSince time.Time
}

func (a *appender) step() (more bool, err error) {
	stage, err := a.createStage()
	before := a.Taken
	if err == nil {
		more, err = a.fill(stage)
		if undelivered := a.deliver(stage); undelivered != nil {
			return false, undelivered
		}
	}
	a.batch = min(2*a.batch, maxStageValues)
	if a.Taken > before {
		a.fullSince = time.Time{}
	}
	if isFull(err) && (a.Taken > before || a.awaitRoom()) {
		return true, nil
	}
	return more, err
}

// awaitRoom pauses for the last stage to be freed, which waits for whoever is
// looking at it. It reports whether to try again.
func (a *appender) awaitRoom() bool {
	const pause, limit = 10 * time.Millisecond, 2 * time.Second
	if a.fullSince.IsZero() {
		a.fullSince = time.Now()
	}
	time.Sleep(pause)
	return a.Store.Run(nil, catalog.Reap) == nil && time.Since(a.fullSince) < limit
}

func (a *appender) createStage() (stage *catalog.Entry, err error) {
	at, err := a.file.end(a.format)
	if err != nil {
		return nil, err
	}
	spec := catalog.Plain(a.name, a.Store.Config().Kinds.ByCode(op.DequeCode), 0)
	spec.Settings = at.encode()
	err = a.Store.Run(a.Client, func(x *op.Client) (err error) {
		stage, err = catalog.CreateDraining(x, spec)
		return err
	})
	return stage, err
}

// fill moves a batch to the stage, and reports whether the source may have more.
func (a *appender) fill(stage *catalog.Entry) (more bool, err error) {
	to, size := op.End{Container: &stage.Structures[0], Side: op.Back}, 0
	var e op.Element
	plan := func(x *op.Client) error {
		// Unlike a plain move, this leaves a damaged value where it can be set aside.
		if err := x.Take(a.From, &e); err != nil {
			return err
		}
		if err := e.Verify(); err != nil {
			return err
		}
		e.Key = nil
		return x.Give(to, &e)
	}
	move := func(x *op.Client) error {
		return x.Do(func() error {
			if err := errors.Join(x.Begin(backup.Move, a.From.Container), x.Enter(to.Container)); err != nil {
				return err
			}
			x.Priority = allocator.Draining
			return x.Compose(func() error { return plan(x) })
		})
	}
	for range min(a.batch, a.Limit-a.Taken) {
		if more, err = a.take(move); !more {
			return false, err
		}
		if size += len(e.Value.Bytes); size >= maxStageBytes {
			break
		}
	}
	return true, nil
}

// StageError is a failure that has left values in a stage.
type StageError struct {
	Stage string
	Err   error
}

func (e *StageError) Error() string {
	return fmt.Sprintf("%v (the values on their way are kept in %q)", e.Err, e.Stage)
}

func (e *StageError) Unwrap() error { return e.Err }

// deliver runs steps 2 to 4. It is short, so Ctrl-C lets it finish.
func (a *appender) deliver(stage *catalog.Entry) error {
	at, ok := decodeDestination(stage.Settings)
	if !ok || !Plain(stage) {
		return fmt.Errorf("container %q was not made by pop: %w", stage.Name, op.ErrExists)
	}
	values, err := a.render(&stage.Structures[0], at)
	if err == nil && values > 0 {
		ctx := a.Store.Patient()
		if err = a.Store.Sync(ctx); err == nil {
			err = a.file.complete(at, a.bytes)
		}
	}
	if err != nil {
		return &StageError{stage.Name, err}
	}
	a.count(values)
	return a.Store.Run(a.Client, func(x *op.Client) error {
		if err := catalog.Drop(x, stage); err != nil {
			return err
		}
		return catalog.Reap(x)
	})
}

// render sets bytes to what a stage adds to its file.
func (a *appender) render(stage *op.Container, at destination) (values int, err error) {
	if a.bytes = a.bytes[:0]; at.Unterminated {
		a.bytes = append(a.bytes, at.Format.Terminator()...)
	}
	err = a.Store.Run(a.Client, func(x *op.Client) error {
		return x.Do(func() (err error) {
			if err = x.Enter(stage); err != nil {
				return err
			}
			stage.Kind.Scan(x, stage, func(e *op.Element) bool {
				a.bytes, err = e.AppendTo(a.bytes)
				a.bytes, values = append(a.bytes, at.Format.Terminator()...), values+1
				return err == nil
			})
			return err
		})
	})
	return values, err
}
