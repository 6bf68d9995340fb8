//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// platter is what a disk holds of one file. Pages are shared between copies until written.
type platter struct {
	length Offset
	pages  map[Offset]*[PageSize]byte
}

func (p platter) clone() platter {
	pages := make(map[Offset]*[PageSize]byte, len(p.pages))
	maps.Copy(pages, p.pages)
	return platter{p.length, pages}
}

// apply lands the pieces of a change that lands accepts.
func (p *platter) apply(c change, piece Size, lands func() bool) {
	switch c.kind {
	case system.Write, system.Store:
		var page *[PageSize]byte
		for at := c.span.Start; at < c.span.End(); {
			end := min(layout.RoundUp(at+1, piece), c.span.End())
			if at == layout.PageOf(at) {
				page = nil
			}
			if lands() {
				if page == nil {
					page = new([PageSize]byte)
					if old := p.pages[layout.PageOf(at)]; old != nil {
						*page = *old
					}
					p.pages[layout.PageOf(at)] = page
				}
				copy(page[at-layout.PageOf(at):], c.data[at-c.span.Start:end-c.span.Start])
				p.length = max(p.length, end)
			}
			at = end
		}
	case system.Allocate:
		if lands() {
			p.length = max(p.length, c.span.End())
		}
	case system.Truncate:
		if lands() {
			p.length = c.span.Start
			maps.DeleteFunc(p.pages, func(at Offset, _ *[PageSize]byte) bool { return at >= p.length })
		}
	default:
		for _, at := range slices.Sorted(maps.Keys(p.pages)) {
			if at >= c.span.Start && at < c.span.End() && lands() {
				delete(p.pages, at)
			}
		}
	}
}

// readPlatter returns a file, up to end, as the page cache has it.
func readPlatter(path string, end Offset) platter {
	p := platter{pages: map[Offset]*[PageSize]byte{}}
	opened, err := os.Open(path)
	if err != nil {
		return p
	}
	f := &system.File{OS: opened}
	defer func() { _ = f.Close() }()
	p.length = min(Offset(f.Length()), end)
	page := new([PageSize]byte)
	for data := f.NextData(0); data.Start < p.length; data = f.NextData(data.End()) {
		for at := data.Start; at < min(data.End(), p.length); at = at.Plus(PageSize) {
			if get(0, f.Read(at, page[:])); !layout.IsZero(page[:]) {
				p.pages[at], page = page, new([PageSize]byte)
			}
		}
	}
	return p
}

func (p platter) save(path string) {
	f := get(os.Create(path))
	for at, page := range p.pages {
		if !layout.IsZero(page[:]) {
			get(f.WriteAt(page[:], int64(at)))
		}
	}
	get(0, f.Truncate(int64(p.length)))
	get(0, f.Close())
}

// change is a write that is not yet durable.
type change struct {
	kind        system.CallKind
	span        Span
	data        []byte
	writtenBack bool
}

type diskFile struct {
	durable platter
	pending []change
}

// simulatedDisk sits under one store. The real files play the page cache.
type simulatedDisk struct {
	dir    string
	random *rand.Rand
	files  map[string]*diskFile
	names  map[string]bool // the durable entries of the directory
	cached map[string]platter
	// before runs ahead of each call, and may fail it or kill its process.
	before func(system.Call) error
}

func newSimulatedDisk(dir string, random *rand.Rand) *simulatedDisk {
	return &simulatedDisk{dir: dir, random: random, files: map[string]*diskFile{}, names: map[string]bool{}}
}

func (d *simulatedDisk) file(name string) *diskFile {
	if name == format.UnfinishedName {
		name = format.JournalName
	}
	if d.files[name] == nil {
		d.files[name] = &diskFile{durable: platter{}.clone()}
	}
	return d.files[name]
}

func (d *simulatedDisk) listing() map[string]bool {
	names := map[string]bool{}
	entries, _ := os.ReadDir(d.dir)
	for _, entry := range entries {
		if !entry.IsDir() {
			names[entry.Name()] = true
		}
	}
	return names
}

func (d *simulatedDisk) coin() bool { return d.random.IntN(2) == 0 }

func always() bool { return true }

// quickDisk skips what only a real disk needs.
func quickDisk(call system.Call) error {
	switch call.Kind {
	case system.Sync:
		return nil
	case system.Allocate:
		return call.File.OS.Truncate(int64(max(call.File.Length(), Size(call.Span.End()))))
	default:
		return call.Perform()
	}
}

func (d *simulatedDisk) perform(call system.Call) error {
	d.cached = nil
	err := d.before(call)
	if call.File.Name == system.DirectoryName {
		if err == nil && filepath.Clean(call.File.OS.Name()) == d.dir {
			d.names = d.listing()
		}
		return err
	}
	f := d.file(call.File.Name)
	switch call.Kind {
	case system.Sync, system.Fence:
		d.sync(f, call, err == nil)
		return err
	case system.WriteBack:
		for index, c := range f.pending {
			if err == nil && c.span.Start >= call.Span.Start && c.span.End() <= call.Span.End() {
				f.pending[index].writtenBack = true
			}
		}
	case system.Rename:
	default:
		if err != nil && call.Kind == system.Write { // a short write
			call.Data = call.Data[:d.random.IntN(len(call.Data)+1)]
			call.Span.Size = Size(len(call.Data))
		} else if err != nil {
			return err
		}
		if call.File.Name != format.ControlName {
			f.pending = append(f.pending, change{kind: call.Kind, span: call.Span, data: slices.Clone(call.Data)})
		}
		get(0, quickDisk(call))
		return err
	}
	if err != nil {
		return err
	}
	return quickDisk(call)
}

// sync that fails lands some writes and forgets the rest, as Linux does.
func (d *simulatedDisk) sync(f *diskFile, call system.Call, succeeds bool) {
	if call.File.Name == format.HeapName && succeeds {
		f.durable, f.pending = readPlatter(call.File.OS.Name(), Offset(MaxHeapSize)), nil
		return
	}
	f.pending = slices.DeleteFunc(f.pending, func(c change) bool {
		switch {
		case call.Kind == system.Fence && (!c.writtenBack || !succeeds):
			return false
		case succeeds:
			f.durable.apply(c, PageSize, always)
		case c.kind == system.Write:
			f.durable.apply(c, format.SectorSize, d.coin)
		default:
			return false
		}
		return true
	})
}

// cutPower returns one of the things that the disk could hold if power failed now.
func (d *simulatedDisk) cutPower() map[string]platter {
	names := d.listing()
	if d.cached == nil {
		d.cached = map[string]platter{
			format.HeapName:    readPlatter(filepath.Join(d.dir, format.HeapName), Offset(MaxHeapSize)),
			format.ControlName: readPlatter(filepath.Join(d.dir, format.ControlName), Offset(PageSize)), // all that an opener reads
		}
	}
	if names[format.JournalName] && d.names[format.UnfinishedName] {
		names[format.UnfinishedName] = true // a rename is atomic: one name survives
	}
	odds := []float64{0, 0.1, 0.5, 0.9, 0.99, 1}[d.random.IntN(6)]
	lands := func() bool { return d.random.Float64() < odds }
	piece := []Size{LineSize, format.SectorSize, PageSize}[d.random.IntN(3)]
	image := map[string]platter{}
	for _, name := range []string{format.JournalName, format.UnfinishedName, format.HeapName, format.ImageName, format.ControlName} {
		_, published := image[format.JournalName]
		if present := names[name]; !present && !d.names[name] || present != d.names[name] && d.coin() || name == format.UnfinishedName && published {
			continue
		}
		f := d.file(name)
		p := f.durable.clone()
		for _, c := range f.pending {
			if whole := d.random.IntN(4); whole > 0 {
				p.apply(c, piece, lands)
			} else if d.coin() {
				p.apply(c, PageSize, always)
			}
		}
		// The kernel writes back mapped pages as it likes, often the first.
		for _, at := range slices.Sorted(maps.Keys(d.cached[name].pages)) {
			if lands() || at == 0 && d.coin() {
				p.pages[at], p.length = d.cached[name].pages[at], max(p.length, at.Plus(PageSize))
			}
		}
		image[name] = p
	}
	return image
}

func saveImage(image map[string]platter, dir string) {
	get(0, os.RemoveAll(dir))
	get(0, os.Mkdir(dir, 0o700))
	for name, p := range image {
		p.save(filepath.Join(dir, name))
	}
}

// reboot cuts the power and carries on with what was left.
func (d *simulatedDisk) reboot() {
	d.cached = nil
	image := d.cutPower()
	saveImage(image, d.dir)
	d.files, d.names = map[string]*diskFile{}, d.listing()
	for name, p := range image {
		d.file(name).durable = p
	}
}
