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
	if e := x.EntryIn(block); e == nil || len(e.Body()) <= partSize {
		return nil
	}
	return decode(x, 0, listing(block.Start))
}

// decode reads the entry of a listing, which the client protects.
func decode(x *op.Client, cell pmem.Offset, l listing) *Entry {
	at := l.entry()
	stored := x.EntryAt(at)
	id, body := stored.ID(), stored.Body()
	e := &Entry{Dropped: l&(dropped|hidden) != 0, block: pmem.Span{Start: at, Size: pmem.Size(len(stored))}}
	count, body := body[0], body[1:]
	for range count {
		kind := x.Kinds().ByCode(op.KindCode(body[0]))
		if kind == nil {
			pmem.Damaged(at, "a container is of an unknown kind")
		}
		e.Parts = append(e.Parts, Part{kind, int(binary.LittleEndian.Uint64(body[1:]))})
		e.Structures = append(e.Structures, op.Container{
			Kind: kind, Root: pmem.Offset(binary.LittleEndian.Uint64(body[9:])), ID: id,
			Cell: cell, Listing: uint64(l &^ dropped), Entry: at,
		})
		body = body[partSize:]
	}
	text := func() string {
		size := 1 + int(body[0])
		s := string(body[1:size])
		body = body[size:]
		return s
	}
	e.Name = text()
	e.Kind = text()
	e.Settings = append([]byte(nil), body...)
	return e
}
