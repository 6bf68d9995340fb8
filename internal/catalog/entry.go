package catalog

import (
	"encoding/binary"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Part describes one structure of a container.
type Part struct {
	Kind     op.Kind
	Capacity int
}

// Valid reports whether a part that has been read back has a kind, and a capacity which that kind can have or ignores.
func (p Part) Valid() bool {
	if p.Kind == nil {
		return false
	}
	code := p.Kind.Code()
	return code != op.RingCode && code != op.CellsCode || 1 <= p.Capacity && p.Capacity <= op.MaxCapacity
}

// Spec describes a container. A plain one has one part, and that part's kind.
type Spec struct {
	Name     string
	Kind     string
	Settings []byte // for the package that implements the kind
	Parts    []Part
	// FormerID is the id to keep, for a repair: bookmarks may hold it. Zero draws a new one.
	FormerID op.ID
}

// Plain returns the spec of a container with one structure.
func Plain(name string, kind op.Kind, capacity int) Spec {
	return Spec{Name: name, Kind: kind.Name(), Parts: []Part{{kind, capacity}}}
}

// Entry is a container that is, or was, in the directory.
type Entry struct {
	Spec
	// Structures locates each of the parts.
	Structures []op.Container
	// Dropped is also set for a hidden container, which likewise has blocks and no name to be found by.
	Dropped bool
	block   pmem.Span
}

// ID returns the container's id.
func (e *Entry) ID() op.ID { return e.Structures[0].ID }

// The body of an op.StoredEntry:
//
//	part count (1 byte), then for each part its kind (1), capacity (8) and root (8)
//	name size (1), name, kind size (1), kind, settings
const (
	partSize    = 17
	maxSettings = int(op.MaxEntrySize / 2)
)

func encode(id op.ID, spec *Spec, roots []pmem.Offset) op.StoredEntry {
	b := []byte{byte(len(spec.Parts))}
	for i, part := range spec.Parts {
		b = append(b, byte(part.Kind.Code()))
		b = binary.LittleEndian.AppendUint64(b, uint64(part.Capacity))
		b = binary.LittleEndian.AppendUint64(b, uint64(roots[i]))
	}
	b = append(append(b, byte(len(spec.Name))), spec.Name...)
	b = append(append(b, byte(len(spec.Kind))), spec.Kind...)
	return op.NewStoredEntry(id, append(b, spec.Settings...))
}

// EntryIn returns the entry that a block holds, or nil. Its structures can be read but not entered.
func EntryIn(x *op.Client, block pmem.Span) *Entry {
	stored := x.EntryIn(block)
	if stored == nil {
		return nil
	}
	return parse(x, stored, 0, listing(block.Start))
}

// decode reads the entry of a listing, which the client protects.
func decode(x *op.Client, cell pmem.Offset, l listing) *Entry {
	e := parse(x, x.EntryAt(l.entry()), cell, l)
	if e == nil {
		pmem.Damaged(l.entry(), "a container's catalog entry is not valid, or is of an unknown kind")
	}
	return e
}

// parse returns nil for a body that encode cannot have written. A sound checksum does not
// rule that out: a repair looks in every block, and a user's value may have any bytes.
func parse(x *op.Client, stored op.StoredEntry, cell pmem.Offset, l listing) *Entry {
	at, count, body := l.entry(), int(stored.Body()[0]), stored.Body()[1:]
	if count == 0 || len(body) < count*partSize {
		return nil
	}
	e := &Entry{Dropped: l&(dropped|hidden) != 0, block: pmem.Span{Start: at, Size: pmem.Size(len(stored))}}
	for range count {
		part := Part{x.Kinds().ByCode(op.KindCode(body[0])), int(binary.LittleEndian.Uint64(body[1:]))}
		if !part.Valid() {
			return nil
		}
		e.Parts = append(e.Parts, part)
		e.Structures = append(e.Structures, op.Container{
			Kind: part.Kind, Root: pmem.Offset(binary.LittleEndian.Uint64(body[9:])), ID: stored.ID(),
			Cell: cell, Listing: uint64(l &^ dropped), Entry: at,
		})
		body = body[partSize:]
	}
	for _, text := range [...]*string{&e.Name, &e.Kind} {
		if len(body) == 0 || len(body) <= int(body[0]) {
			return nil
		}
		end := 1 + int(body[0])
		*text, body = string(body[1:end]), body[end:]
	}
	e.Settings = append([]byte(nil), body...)
	return e
}
