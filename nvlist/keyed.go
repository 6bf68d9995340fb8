package nvlist

import (
	"bytes"
	"errors"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Keyed is the operations that every kind on the Harris list has. Those with an
// error result are each one whole Do. It is plumbing for package nvstore.
type Keyed struct{ index index }

func (k Keyed) on(x *op.Client, c *op.Container) list { return list{&x.Builder, c, k.index} }

// Get appends a key's value to a buffer.
func (k Keyed) Get(x *op.Client, c *op.Container, key, buffer []byte) ([]byte, error) {
	err := x.Do(func() (err error) {
		if err = errors.Join(op.CheckKey(key), x.Enter(c)); err != nil {
			return err
		}
		var e op.Element
		if err = k.Lookup(x, c, key, &e); err == nil {
			buffer, err = e.AppendTo(buffer)
		}
		return err
	})
	return buffer, err
}

// Lookup finds a key's element, for a caller inside Do that has entered the container.
func (k Keyed) Lookup(x *op.Client, c *op.Container, key []byte, e *op.Element) error {
	l := k.on(x, c)
	if !l.find(l.place(l, key), l.finger(), l.Hazard(), e).found {
		return op.ErrNotFound
	}
	return e.VerifyKey()
}

// Seek loads the first element whose key is not before from, in a kind that keeps
// its keys in order, and reports whether there is one. It is for a caller inside
// Do that has entered the container, and takes three hazard pointers. If the
// element fails VerifyKey, its Key is the bytes as they are stored.
func (k Keyed) Seek(x *op.Client, c *op.Container, from []byte, e *op.Element) bool {
	l := k.on(x, c)
	for p, f, held := l.place(l, from), l.finger(), l.Hazard(); ; {
		w := l.search(p, f)
		if l.expectPrefixes(w.pred, w.curr); w.curr == 0 {
			return false
		}
		if l.load(w, held, e) {
			e.Key = l.KeyAt(w.curr.item())
			return true
		}
	}
}

// Insert adds a key, unless it is present.
func (k Keyed) Insert(x *op.Client, c *op.Container, key, value []byte) error {
	return k.write(x, c, backup.Insert, key, value, nil)
}

// Put adds a key or replaces its value.
func (k Keyed) Put(x *op.Client, c *op.Container, key, value []byte) error {
	return k.write(x, c, backup.Put, key, value, nil)
}

// CompareAndSwap replaces a key's value if it equals old.
func (k Keyed) CompareAndSwap(x *op.Client, c *op.Container, key, old, value []byte) error {
	return k.write(x, c, backup.CompareAndSwap, key, value, old)
}

func (k Keyed) write(x *op.Client, c *op.Container, action backup.Action, key, value, expected []byte) error {
	return x.Do(func() error {
		if err := errors.Join(op.CheckKey(key), op.CheckValue(value)); err != nil {
			return err
		}
		if err := x.Begin(action, c); err != nil {
			return err
		}
		l := k.on(x, c)
		p, f, spare, held := l.place(l, key), l.finger(), l.finger(), l.Hazard()
		var n node
		for old := (op.Element{}); ; x.Pause() {
			w := l.find(p, f, held, &old)
			if err := refusal(action, w.found, &old, expected); err != nil {
				return err
			}
			if n == 0 {
				v, err := x.NewValue(value)
				if err == nil {
					n, err = l.newNode(p, w.few, &v)
				}
				if err != nil {
					return err
				}
			}
			if w.found && l.replace(w, n, p, &old, spare) || !w.found && l.insert(w, n, p) {
				return nil
			}
		}
	})
}

// refusal says why a write does not apply to what its search found.
func refusal(action backup.Action, found bool, old *op.Element, expected []byte) error {
	switch {
	case action == backup.Insert && found:
		return op.ErrExists
	case action != backup.CompareAndSwap:
		return nil
	case !found:
		return op.ErrNotFound
	}
	if err := old.Verify(); err != nil {
		return err
	}
	if !bytes.Equal(old.Value.Bytes, expected) {
		return op.ErrChanged
	}
	return nil
}

// Delete removes a key.
func (k Keyed) Delete(x *op.Client, c *op.Container, key []byte) error {
	return x.Do(func() error {
		if err := op.CheckKey(key); err != nil {
			return err
		}
		if err := x.Begin(backup.Delete, c); err != nil {
			return err
		}
		l := k.on(x, c)
		p, f, spare, held := l.place(l, key), l.finger(), l.finger(), l.Hazard()
		for e := (op.Element{}); ; x.Pause() {
			w := l.find(p, f, held, &e)
			if !w.found {
				return op.ErrNotFound
			}
			x.Return(&e)
			if err := l.delete(w, p, &e, spare); !errors.Is(err, op.ErrRetry) {
				return err
			}
		}
	})
}

// Recover implements op.Recoverer.
func (k Keyed) Recover(x *op.Client, c *op.Container) bool { return k.on(x, c).recover() }

// Len implements op.Kind, by walking the list.
func (k Keyed) Len(x *op.Client, c *op.Container) int {
	count := 0
	k.on(x, c).each(probe{head: true}, func(window) bool { count++; return true })
	return count
}

// Scan implements op.Kind.
func (k Keyed) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	l := k.on(x, c)
	l.scan(probe{head: true}, yield)
}

func (l list) scan(from probe, yield func(*op.Element) bool) {
	var e op.Element
	f, held := l.finger(), l.Hazard()
	l.each(from, func(w window) bool {
		// A key whose node has just been replaced is still present.
		if !l.load(w, held, &e) && !l.find(l.probeOf(w.curr), f, held, &e).found {
			return true
		}
		return yield(&e)
	})
}

// each visits, in order, the nodes with items at or after a probe. When the node
// that it stands on is deleted, it searches for that node's place.
func (l list) each(from probe, visit func(window) bool) {
	var key []byte
	f, retries := l.finger(), op.Retries{}
	w := l.search(from, f)
	if !w.found && len(from.key) != 0 {
		l.expectAbsence(w.pred, w.curr, from.order)
	}
	for visited := false; w.curr != 0; {
		order := l.M.Load(w.curr.order())
		if l.isHead(order) {
			l.expectBucket(w.curr, order)
		} else if l.expectItem(w.curr, order); !visited && !visit(w) {
			return
		}
		if curr, next, ok := l.advance(w.curr, 0, w.finger.pred); ok {
			if retries = (op.Retries{}); curr != 0 {
				l.expectOrder(w.curr, curr)
			}
			w, visited = window{pred: w.curr, curr: curr, next: next, finger: w.finger.swapped()}, false
			continue
		}
		here := probe{order: order, head: l.isHead(order)}
		if !here.head {
			key = append(key[:0], l.KeyAt(w.curr.item())...)
			here.key = key
		}
		w = l.search(here, f)
		if visited = w.found; visited {
			retries.Count(l.M, l.c.Root)
		} else {
			retries = op.Retries{} // it has moved on to a greater key
		}
	}
}

// walk verifies the list after a head, reports the nodes that have items, and visits them all.
func (l list) walk(head node, v op.Visitor, visit func(node)) {
	var previous probe
	for n, first := head, true; ; first = false {
		next := l.link(n)
		if next&marks != 0 {
			pmem.Damaged(n.next(), "a deleted node is still linked")
		}
		if n = next.node(); n == 0 {
			return
		}
		order := l.M.Load(n.order())
		if !first && l.compare(n, previous) <= 0 {
			pmem.Damaged(n.order(), "keys are out of order")
		}
		if previous = l.probeOf(n); !previous.head {
			v.Block(pmem.Span{Start: l.block(n), Size: l.height(n).size() + linksSize})
			v.Item(n.item())
			if l.place(l, previous.key).order != order || uint32(l.M.Load(n.deleter())) != 0 {
				pmem.Damaged(n.order(), "a node's header does not fit its key")
			}
		}
		visit(n)
	}
}
