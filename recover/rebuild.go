package recover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// unfinishedName is the directory, inside the destination, where the new store is
// built. A repair that is killed leaves that, and nothing that passes for a store.
const unfinishedName = "unfinished-repair"

func checkDestination(dir, dest string) error {
	old, err := os.Stat(dir)
	if err != nil {
		return err
	}
	if dest, err = filepath.Abs(dest); err != nil {
		return err
	}
	for at := dest; at != filepath.Dir(at); at = filepath.Dir(at) {
		if info, err := os.Stat(at); err == nil && os.SameFile(info, old) {
			return fmt.Errorf("%w: %s is the damaged store, or inside it", fs.ErrExist, dest)
		}
	}
	entries, err := os.ReadDir(dest)
	if slices.ContainsFunc(entries, func(entry fs.DirEntry) bool { return entry.Name() != "lost+found" }) {
		return fmt.Errorf("%w: %s is not empty", fs.ErrExist, dest)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func accessOf(dir string) folder.Access {
	for _, name := range []string{"journal", "heap", "image"} {
		if info, err := os.Stat(filepath.Join(dir, name)); err == nil {
			return folder.AccessOf(info)
		}
	}
	return folder.Access{}
}

// absentDirectories returns those on the way to a path, the deepest first.
func absentDirectories(path string) (absent []string) {
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, err := os.Stat(path); err == nil {
			break
		}
		absent = append(absent, path)
	}
	return absent
}

// handOver gives the new store to the old one's owner, whose service must be able to open it.
func handOver(owner *folder.Owner, building string, above []string) error {
	paths := slices.Clone(above)
	err := filepath.WalkDir(building, func(path string, _ fs.DirEntry, err error) error {
		if path != building {
			paths = append(paths, path)
		}
		return err
	})
	// A directory goes after what is in it, so that its new owner cannot put anything else there first.
	slices.SortStableFunc(paths, func(a, b string) int { return len(b) - len(a) })
	for _, path := range paths {
		file, failure := os.Open(path)
		if failure != nil {
			return failure
		}
		owner.Receive(file)
		err = errors.Join(err, file.Sync(), file.Close())
	}
	return err
}

func (r *repairer) build(dir, dest string, chosen []*container) error {
	dest = filepath.Clean(dest)
	access, absent := accessOf(dir), absentDirectories(dest)
	building := filepath.Join(dest, unfinishedName)
	heap, err := pmem.Open(r.ctx, building, pmem.Options{Create: true, Mode: access.Mode})
	if err == nil {
		s := session.New(heap, session.Config{Kinds: kinds, Sweep: func(*session.Store) {}, Timeout: time.Hour})
		err = errors.Join(r.fill(s, dir, chosen), s.Close())
	}
	if old := r.views[0].heap.Stats(); err == nil && old.MaxSize|old.MaxDisk != 0 && r.views[0].problem == nil {
		err = setCaps(r.ctx, building, pmem.Options{MaxSize: old.MaxSize, MaxDisk: old.MaxDisk})
	}
	if err == nil {
		err = handOver(access.Owner, building, append(absent, dest))
	}
	if err == nil {
		return publish(building, dest)
	}
	if err = errors.Join(err, os.RemoveAll(building)); absent != nil {
		_ = os.Remove(dest) // it may never have been made
	}
	return err
}

// setCaps comes last, since the new store may not pack its values as the old one did.
// If it takes more than the disk cap, that rises until it fits.
func setCaps(ctx context.Context, dir string, caps pmem.Options) error {
	heap, err := pmem.Open(ctx, dir, caps)
	for errors.Is(err, pmem.ErrSmallCap) {
		caps.MaxDisk += caps.MaxDisk/32 + pmem.ChunkSize
		heap, err = pmem.Open(ctx, dir, caps)
	}
	if err != nil {
		return err
	}
	return heap.Close(ctx)
}

// publish moves a closed store up a level. The journal, without which it does not open, goes last.
func publish(building, dest string) error {
	entries, err := os.ReadDir(building)
	move := func(name string) {
		if err == nil {
			err = os.Rename(filepath.Join(building, name), filepath.Join(dest, name))
		}
	}
	for _, entry := range entries {
		if entry.Name() != "journal" {
			move(entry.Name())
		}
	}
	if move("journal"); err != nil {
		return err
	}
	directory, err := os.Open(dest)
	if err != nil {
		return err
	}
	return errors.Join(os.Remove(building), directory.Sync(), directory.Close())
}

func (r *repairer) fill(s *session.Store, dir string, chosen []*container) error {
	slices.SortFunc(chosen, func(a, b *container) int { return strings.Compare(a.Name, b.Name) })
	for _, c := range chosen {
		if err := r.copyContainer(s, c); err != nil {
			return fmt.Errorf("rebuilding container %q: %w", c.Name, err)
		}
	}
	if err := r.copyClients(s); err != nil {
		return err
	}
	for _, event := range r.records.Events {
		s.Note(event)
	}
	s.Note(meta.Event{Kind: meta.Repair, Detail: fmt.Sprintf("from %q, %s", dir, r.Summary())})
	return nil
}

// progressEvery is how many values go by between looks at the context.
const progressEvery = 1 << 12

func (r *repairer) copyContainer(s *session.Store, c *container) error {
	c.FormerID = c.ID()
	made, err := s.Create(c.Spec)
	if err != nil {
		return err
	}
	r.drawOn(c.view)
	report := &Salvaged{Name: c.Name, Kind: c.Kind, From: c.view.source, Unlisted: c.unlisted, SavedByPart: make([]int, len(c.parts))}
	r.Containers = append(r.Containers, report)
	return s.Run(nil, func(x *op.Client) error {
		for i := range c.parts {
			give := func(e *op.Element) error {
				if r.values++; r.values%progressEvery == 0 && r.Progress != nil {
					r.Progress(r.values)
				}
				return cmp.Or(r.ctx.Err(), x.Rebuild(&made.Structures[i], e.Key, e.Value.Bytes))
			}
			from := salvager{structure: &c.parts[i], view: c.view, spare: r.other(c.view), report: report, part: i, give: give}
			if err := from.run(); err != nil {
				return err
			}
		}
		return nil
	})
}

// copyClients takes each named client from the first view in which it is sound.
func (r *repairer) copyClients(s *session.Store) error {
	failures := map[string]error{}
	for _, v := range r.views {
		for i := range v.clients {
			client := &v.clients[i]
			if client.Err != nil && backup.VerifyName(v.heap, client.Slot) != nil && r.other(v) != nil && r.other(v).hasSoundClient(client.Slot) {
				continue // under its true name
			}
			if failure, tried := failures[client.Client]; tried && failure == nil {
				continue
			}
			result, err := v.x.Result(&client.Last)
			if failures[client.Client] = cmp.Or(client.Err, err); failures[client.Client] != nil {
				continue
			}
			if err := restoreClient(s, client.Client, &client.Last, result); errors.Is(err, pmem.ErrLimit) {
				failures[client.Client] = err // an earlier release let names take every slot
			} else if err != nil {
				return fmt.Errorf("rebuilding client %q: %w", client.Client, err)
			}
		}
	}
	for name, failure := range failures {
		r.Clients = append(r.Clients, SalvagedClient{name, failure})
	}
	slices.SortFunc(r.Clients, func(a, b SalvagedClient) int { return strings.Compare(a.Name, b.Name) })
	return nil
}

// restoreClient makes a client whose first operation has an old one's outcome and changes nothing.
func restoreClient(s *session.Store, name string, last *backup.Outcome, result op.Pair) error {
	c, err := s.Client(name, true)
	if err != nil {
		return err
	}
	if last.Sequence != 0 {
		err = s.Run(c, func(x *op.Client) error { return x.Do(func() error { return replay(x, last, result) }) })
	}
	return errors.Join(err, c.Close())
}

func replay(x *op.Client, last *backup.Outcome, result op.Pair) error {
	if err := x.Record.SetBookmark(last.Bookmark); err != nil {
		return err
	}
	x.BeginOn(backup.Operation{Action: last.Action, Kind: last.Kind, Container: last.Container})
	x.Record.SetNumbers(last.Numbers[0], last.Numbers[1])
	if last.Item != 0 {
		// The result is a node that is freed at once. The record's pin keeps it readable.
		var nowhere op.Container
		var e op.Element
		value, err := x.NewValue(result.Value)
		if err != nil {
			return err
		}
		node, _, err := x.NewNode(&nowhere, 0, result.Key, &value)
		if err != nil {
			return err
		}
		x.M.Fence()
		x.LoadElement(node, nowhere.Salt(), &e)
		x.Return(&e)
		if x.Arena.Gain(node); e.Value.Large() {
			_, block := e.Spans()
			x.Arena.Gain(block.Start)
		}
	}
	x.Committed()
	return nil
}
