package crashtest

import (
	"encoding/binary"
	"iter"

	"github.com/nvstore/nvstore"
)

func init() {
	containers["map"] = func(w *worker, name string) (container, error) {
		m, err := w.store.Map(name)
		if err != nil {
			return container{}, err
		}
		m, p, endpoints := m.As(w.client), w.place(name), make([]endpoint, hotKeys)
		for key := range uint16(hotKeys) {
			endpoints[key] = endpoint{m.Key(keyBytes(key)), p.key(key)}
		}
		return container{sources: endpoints, targets: endpoints, length: m.Len}, nil
	}
	workloads["map"] = func(w *worker) (workload, error) {
		m, err := w.store.Map("map")
		if err != nil {
			return nil, err
		}
		return keyed{m.As(w.client), w.place(m.Name())}, nil
	}
}

// dictionary is a container of keys and values.
type dictionary interface {
	AppendGet(buffer, key []byte) ([]byte, error)
	Put(key, value []byte) error
	PutIfAbsent(key, value []byte) error
	CompareAndSwap(key, old, value []byte) error
	Delete(key []byte) error
	All() iter.Seq2[nvstore.Entry, error]
}

const (
	// hotKeys are few, so that workers meet at them.
	hotKeys = 4
	// allKeys are enough to make an index grow.
	allKeys = 4096
)

func keyBytes(key uint16) []byte { return binary.BigEndian.AppendUint16(nil, key) }

// keyed is the workload of a dictionary's own operations.
type keyed struct {
	dictionary
	place place
}

func (k keyed) operate(w *worker) (err error) {
	key := uint16(w.IntN(hotKeys))
	switch w.IntN(8) {
	case 0:
		// Put does not say what it replaced, so each worker has a key to itself for it.
		return k.replace(w, allKeys+uint16(w.index), func(key, _, value []byte) error { return k.Put(key, value) })
	case 1:
		return k.replace(w, key, k.CompareAndSwap)
	case 2, 3:
		key = uint16(w.IntN(allKeys))
	}
	if !w.adding() {
		return k.delete(w, key)
	}
	t := w.fresh()
	_, err = w.do(intent{to: [2]spot{k.place.key(key)}, gives: t}, func() ([]byte, error) {
		return nil, k.PutIfAbsent(keyBytes(key), w.value(t))
	})
	return err
}

func (k keyed) replace(w *worker, key uint16, write func(key, old, value []byte) error) error {
	at := k.place.key(key)
	old, err := w.look(at, func() ([]byte, error) { return k.AppendGet(w.in, keyBytes(key)) })
	if err != nil {
		return err
	}
	i := intent{to: [2]spot{at}, took: old, gives: w.fresh()}
	if old != 0 {
		i.from = at
	}
	_, err = w.do(i, func() ([]byte, error) { return nil, write(keyBytes(key), old.appendValue(w.in), w.value(i.gives)) })
	return err
}

func (k keyed) delete(w *worker, key uint16) error {
	_, err := w.do(intent{from: k.place.key(key)}, func() ([]byte, error) { return nil, k.Delete(keyBytes(key)) })
	return err
}

func (k keyed) drain(w *worker) error {
	for entry, err := range k.All() {
		if err == nil {
			err = k.delete(w, binary.BigEndian.Uint16(entry.Key))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
