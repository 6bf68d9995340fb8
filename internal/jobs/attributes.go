package jobs

// This file is attributes: values that a package above keeps with a queue, by name.
// They are dumped, repaired and dropped with it, and mean nothing to the queue itself.

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

const (
	maxAttributeName = 1 << 10
	// smallAttribute is the size of one that can be written in a full store.
	smallAttribute = 512
)

func attributeKey(name string) []byte { return append(attributeTable.key(nil), name...) }

func (c *call) findAttribute(name string) error {
	key := attributeKey(name)
	if err := c.findNote(&c.note, key, len(key)); err != nil || len(c.note.Key) != len(key) {
		return cmp.Or(err, errNothing)
	}
	return nil
}

// Attribute returns an attribute's value, or nil.
func (q *Queue) Attribute(x *op.Client, name string) (value []byte, err error) {
	err = q.run(x, func(c *call) error {
		return c.do(func() error {
			err := x.Observe(func() error { return c.findAttribute(name) })
			if err == nil {
				value = append([]byte{}, c.note.Value.Bytes...)
			}
			return unless(err, errNothing)
		})
	})
	return value, err
}

// Attributes visits those whose names have a prefix, in order, until visit returns an error.
func (q *Queue) Attributes(x *op.Client, prefix string, visit func(name string, value []byte) error) error {
	return q.run(x, func(c *call) error {
		return c.eachNote(attributeKey(prefix), 1+len(prefix), func(key, value []byte) error { return visit(string(key[1:]), value) })
	})
}

// SwapAttribute gives an attribute a value if it has the old one, and otherwise returns op.ErrChanged. Nil is no value.
func (q *Queue) SwapAttribute(x *op.Client, name string, old, value []byte) error {
	if len(name) > maxAttributeName {
		return fmt.Errorf("%w: an attribute's name has at most %d bytes", pmem.ErrLimit, maxAttributeName)
	}
	return q.run(x, func(c *call) error {
		return c.do(func() error {
			if c.begin(backup.Configure); len(name)+len(value) <= max(smallAttribute, len(name)+len(old)) {
				x.Priority = allocator.Draining
				x.Arena.Borrow(old == nil || len(value) > len(old))
			}
			stored, err := x.NewValue(value)
			if err != nil {
				return err
			}
			return x.Compose(func() error {
				n := &c.note
				switch err := c.findAttribute(name); {
				case unless(err, errNothing) != nil:
					return err
				case (err == nil) != (old != nil) || err == nil && !bytes.Equal(n.Value.Bytes, old):
					return op.ErrChanged
				case err != nil:
					n.cursor.KeepGap()
				default:
					if err := c.planRemoveNote(n); err != nil {
						return err
					}
				}
				if value == nil {
					return nil
				}
				return n.cursor.Insert(attributeKey(name), &stored)
			})
		})
	})
}
