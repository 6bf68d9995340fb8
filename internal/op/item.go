package op

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem"
)

// Limits on users' bytes.
const (
	MaxKey   = 4 << 10
	MaxValue = 256 << 20

	// maxInline is the largest value that lives in its node. A larger one has a
	// block of its own, which a move hands over instead of copying.
	maxInline = 1 << 10
)

// An item is the key and value at the end of every kind's node. It never changes.
//
//	0   check       4 bytes   covers the key, every other field, the item's
//	                          offset and its container's salt
//	4   key size    4 bytes
//	8   value size  4 bytes
//	12  value sum   4 bytes   CRC-32C
//	16  a small value: the key, then the value
//	    a large value: the offset of its block (8 bytes), then the key
const itemHeader pmem.Size = 16

// Mix scrambles a word. It is the finalizer of SplitMix64, and one-to-one.
func Mix(word uint64) uint64 {
	word = (word ^ word>>30) * 0xbf58476d1ce4e5b9
	word = (word ^ word>>27) * 0x94d049bb133111eb
	return word ^ word>>31
}

// Value is a value on its way into or out of a container.
type Value struct {
	// Bytes is the caller's slice or a view of the heap. Only AppendTo may pass it to a user.
	Bytes []byte
	block pmem.Offset
	sum   uint32
}

// Element is a key and a value.
type Element struct {
	Key   []byte
	Value Value

	item pmem.Span // where it was loaded from
	salt uint64
	heap *pmem.Heap // set once it has been loaded with a large value
	// broken says that the item's header failed its check. Key and Value are then empty.
	broken bool
}

func (v *Value) span() pmem.Span {
	if v.block == 0 {
		return pmem.Span{}
	}
	return pmem.Span{Start: v.block, Size: pmem.Size(len(v.Bytes))}
}

// Large reports whether the value has a block of its own, which needs its own protection.
func (v *Value) Large() bool { return v.block != 0 }

// Small returns a value that will be stored in its node, whatever its size. It is
// for bytes that a kind reinterprets, such as a key that becomes a value.
func Small(b []byte) Value { return Value{Bytes: b, sum: crc.Sum(b)} }

// CheckKey returns an error if a key is too long.
func CheckKey(key []byte) error {
	if len(key) > MaxKey {
		return fmt.Errorf("%w: a key has at most 4 KiB (%d bytes), not %d", pmem.ErrLimit, MaxKey, len(key))
	}
	return nil
}

// CheckValue returns an error if a value is too long.
func CheckValue(value []byte) error {
	if len(value) > MaxValue {
		return fmt.Errorf("%w: a value has at most 256 MiB (%d bytes), not %d", pmem.ErrLimit, MaxValue, len(value))
	}
	return nil
}

const largeBit = 1 << 31 // in the key size

// itemCheck is the check, but for the key's checksum. Odd factors keep a change of any one field in the sum.
func itemCheck(at pmem.Offset, salt, sizes uint64, keySize uint32, block pmem.Offset) uint32 {
	sum := (uint64(at)^salt)*0x9e3779b97f4a7c15 + sizes*0xc2b2ae3d27d4eb4f + uint64(block)*0x165667b19e3779f9 + uint64(keySize)*0x85ebca77c2b2ae63
	return uint32(Mix(sum))
}

// ItemSize returns the bytes that an element takes in its node.
func ItemSize(key []byte, v *Value) pmem.Size {
	if v.block != 0 {
		return itemHeader + pmem.WordSize + pmem.Size(len(key))
	}
	return itemHeader + pmem.Size(len(key)+len(v.Bytes))
}

// NewNode allocates a node whose item follows links bytes, and flushes it. The
// caller writes every word of the links before the next Fence.
func (x *Builder) NewNode(c *Container, links pmem.Size, key []byte, v *Value) (pmem.Offset, []uint64, error) {
	if len(key) > MaxKey {
		return 0, nil, CheckKey(key)
	}
	size := links + ItemSize(key, v)
	node, err := x.Arena.Allocate(size, x.Priority)
	if err != nil {
		return 0, nil, err
	}
	x.M.Flush(node, size)
	words, bytes := x.M.Block(node, size)
	body, keySize, sizes := bytes[links+itemHeader:], uint32(len(key)), uint64(len(v.Bytes))|uint64(v.sum)<<32
	if v.block != 0 {
		keySize |= largeBit
		binary.LittleEndian.PutUint64(body, uint64(v.block))
		body = body[pmem.WordSize:]
	} else {
		copy(body[len(key):], v.Bytes)
	}
	check := itemCheck(node.Plus(links), c.Salt(), sizes, keySize, v.block)
	if len(key) != 0 {
		copy(body, key)
		check ^= crc.Sum(key)
	}
	header := (*[2]uint64)(words[links/pmem.WordSize:])
	header[0], header[1] = uint64(check)|uint64(keySize)<<32, sizes
	return node, words[:links/pmem.WordSize], nil
}

// KeyAt returns a view of an item's key, unverified, for a search to compare with.
func (x *Reader) KeyAt(item pmem.Offset) []byte {
	keySize := uint32(x.M.Heap().Load(item) >> 32)
	if keySize&largeBit != 0 {
		item = item.Plus(pmem.WordSize)
	}
	return x.M.Bytes(item.Plus(itemHeader), pmem.Size(min(keySize&^largeBit, MaxKey)))
}

// LoadElement reads an item of a node that the caller protects. If the value is
// large, the caller must Hold it and then see the node still in its container.
func (x *Reader) LoadElement(item pmem.Offset, salt uint64, e *Element) {
	if x.readAhead.visit(item) {
		x.readAround(item)
	}
	sizes := x.M.Load(item.Plus(pmem.WordSize))
	first := x.M.Heap().Load(item)
	keySize, check, block, at := uint32(first>>32), uint32(first), pmem.Offset(0), item.Plus(itemHeader)
	if keySize&largeBit != 0 {
		block, at = pmem.Offset(x.M.Load(at)), at.Plus(pmem.WordSize)
	}
	key := []byte{}
	if keySize&^largeBit != 0 {
		key = x.M.Bytes(at, pmem.Size(min(keySize&^largeBit, MaxKey)))
		check, at = check^crc.Sum(key), at.Plus(pmem.Size(len(key)))
	}
	if check != itemCheck(item, salt, sizes, keySize, block) || uint32(sizes) > MaxValue {
		*e = Element{item: pmem.Span{Start: item, Size: itemHeader}, salt: salt, broken: true}
		return
	}
	// Field by field: a struct this large is copied through the stack, which stalls.
	e.Key, e.Value.block, e.Value.sum = key, block, uint32(sizes>>32)
	e.item, e.salt, e.broken = pmem.Span{Start: item, Size: pmem.Size(at - item)}, salt, false
	if block == 0 {
		e.item.Size += pmem.Size(uint32(sizes))
	} else {
		at, e.heap = block, x.M.Heap()
	}
	e.Value.Bytes = x.M.Bytes(at, pmem.Size(uint32(sizes)))
}

// KeyIsSound reports whether the key and the header of a protected item match their check.
func (x *Reader) KeyIsSound(item pmem.Offset, salt uint64) bool {
	var e Element
	x.LoadElement(item, salt, &e)
	return !e.broken
}

// Hold protects an element's value, if it is large. It reports whether it did, in
// which case the value is safe once the node is seen still in its container.
func (x *Reader) Hold(h pmem.Hazard, e *Element) bool {
	if e.Value.block != 0 {
		x.Arena.Protect(h, e.Value.span())
	}
	return e.Value.block != 0
}

// Spans returns the bytes of a loaded element in its node, and those in a block of their own.
func (e *Element) Spans() (item, value pmem.Span) { return e.item, e.Value.span() }

// Verify returns an *ItemDamage unless the key and the value match their checksums.
func (e *Element) Verify() error {
	e.prefetch()
	if crc.Sum(e.Value.Bytes) != e.Value.sum || e.broken {
		return e.damage()
	}
	return nil
}

// VerifyKey is Verify without reading the value, whose checksum travels with it.
func (e *Element) VerifyKey() error {
	if e.broken {
		return e.damage()
	}
	return nil
}

func (e *Element) prefetch() {
	if len(e.Value.Bytes) >= aheadValue {
		e.readValueAhead()
	}
}

func (e *Element) damage() error {
	if e.broken {
		return &ItemDamage{pmem.Damage{At: e.item.Start, What: "a key or its header fails its checksum"}}
	}
	return &ItemDamage{pmem.Damage{At: cmp.Or(e.Value.block, e.item.Start), What: "a value fails its checksum"}}
}

// AppendTo appends the value to a caller's buffer and verifies the copy. On damage it appends nothing.
func (e *Element) AppendTo(buffer []byte) ([]byte, error) {
	e.prefetch()
	extended := append(buffer, e.Value.Bytes...)
	if crc.Sum(extended[len(buffer):]) != e.Value.sum || e.broken {
		return buffer, e.damage()
	}
	return extended, nil
}
