package crashtest

import (
	"errors"

	"github.com/nvstore/nvstore"
)

func init() {
	containers["list"] = func(w *worker, name string) (container, error) {
		l, err := w.store.List(name)
		if err != nil {
			return container{}, err
		}
		return twoEnded(w.place(name), l.As(w.client)), nil
	}
	workloads["list"] = func(w *worker) (workload, error) {
		l, err := w.store.List("list.nodes")
		if err != nil {
			return nil, err
		}
		byNodes := nodes{l.As(w.client), w.place(l.Name())}
		byEnds, err := endsOf("list")(w)
		return combined{byNodes, byEnds}, err
	}
}

// nodes is the workload that works inside a list, at nodes that others may remove first.
type nodes struct {
	*nvstore.List
	place place
}

func (n nodes) operate(w *worker) error {
	first, next, beside := n.First, n.Next, n.After
	if w.IntN(2) == 0 {
		first, next, beside = n.Last, n.Previous, n.Before
	}
	entry, err := first()
	for steps := w.IntN(4); steps > 0 && err == nil; steps-- {
		entry, err = next(entry.Node)
	}
	to := n.Back()
	switch adding := w.adding(); {
	case err == nil && adding:
		to = beside(entry.Node)
	case err == nil:
		return n.remove(w, entry)
	case !errors.Is(err, nvstore.ErrEmpty) && !errors.Is(err, nvstore.ErrNotFound):
		return err
	case !adding:
		return nil
	}
	t := w.fresh()
	_, err = w.do(intent{to: [2]spot{n.place.at(anywhere)}, gives: t}, func() ([]byte, error) {
		return nil, expect(to.Push(w.value(t)), nvstore.ErrNotFound)
	})
	return err
}

// remove logs the value that the node had, so that a stale handle that removes another shows.
func (n nodes) remove(w *worker, entry nvstore.ListEntry) error {
	t, err := tokenOf(entry.Value)
	if err == nil {
		_, err = w.do(intent{from: n.place.at(anywhere), took: t}, func() ([]byte, error) {
			_, err := n.Remove(entry.Node)
			return nil, expect(err, nvstore.ErrNotFound)
		})
	}
	return err
}

func (n nodes) drain(w *worker) error {
	return endsWorkload{{sources: []endpoint{{n.Front(), n.place.at(anywhere)}}, length: n.Len}}.drain(w)
}
