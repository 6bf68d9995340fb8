package crashtest

import (
	"fmt"

	"github.com/nvstore/nvstore"
)

// endpoint is an end of a container, as the store and as the audit know it.
type endpoint struct {
	nvstore.End
	spot
}

// container is one of any kind that values pass through by its ends.
type container struct {
	// sources reach every value between them.
	sources, targets []endpoint
	// refusal is a further error that a target may answer with, or nil.
	refusal error
	length  func() (int, error)
}

// containers has a way to open each kind that a move can reach. Each kind's file adds its own.
var containers = map[string]func(w *worker, name string) (container, error){}

// endsWorkload is the workload that pushes, pops, peeks and moves among some containers.
type endsWorkload []container

// endsOf returns the opener of an endsWorkload within one container.
func endsOf(kind string) opener {
	return func(w *worker) (workload, error) {
		v, err := containers[kind](w, kind)
		return endsWorkload{v}, err
	}
}

func pick[T any](w *worker, choices []T) *T { return &choices[w.IntN(len(choices))] }

func (f endsWorkload) operate(w *worker) (err error) {
	source, target := pick(w, f), pick(w, f)
	from, to := pick(w, source.sources), pick(w, target.targets)
	switch choice := w.IntN(16); {
	case choice == 0:
		_, err = w.look(from.spot, func() ([]byte, error) { return from.Peek(w.in) })
	case choice == 1 || choice < 7 && len(f) > 1:
		err = f.move(w, from, to, target)
	case w.adding():
		t := w.fresh()
		_, err = w.do(intent{to: [2]spot{to.spot}, gives: t}, func() ([]byte, error) {
			return nil, expect(to.Push(w.value(t)), target.refusal)
		})
	default:
		_, err = w.pop(from)
	}
	return err
}

func (w *worker) pop(from *endpoint) (result, error) {
	return w.do(intent{from: from.spot}, func() ([]byte, error) { return from.Pop(w.in) })
}

// move is a plain move, one that replaces the value, or one to two containers.
func (f endsWorkload) move(w *worker, from, to *endpoint, target *container) error {
	i, ends := intent{from: from.spot, to: [2]spot{to.spot}}, []nvstore.End{to.End}
	var replace func([]byte) ([]byte, error)
	other := pick(w, f)
	switch choice := w.IntN(8); {
	case choice == 0:
		i.gives = w.fresh()
		replace = func([]byte) ([]byte, error) { return w.value(i.gives), nil }
	case choice == 1 && other != target:
		second := pick(w, other.targets)
		i.to[1], ends = second.spot, append(ends, second.End)
	default:
		other = target
	}
	_, err := w.do(i, func() ([]byte, error) {
		return nil, expect(expect(nvstore.MoveFunc(from.End, replace, ends...), target.refusal), other.refusal)
	})
	return err
}

func (f endsWorkload) drain(w *worker) error {
	for _, v := range f {
		length, err := v.length()
		if err != nil {
			return err
		}
		drained := 0
		for i := range v.sources {
			count, err := exhaust(func() (result, error) { return w.pop(&v.sources[i]) })
			if drained += count; err != nil {
				return err
			}
		}
		if drained != length {
			return fmt.Errorf("%w: miscounted: %q had length %d, but %d values", ErrViolation, w.places[v.sources[0].place], length, drained)
		}
	}
	return nil
}

// exhaust repeats a removal while it takes effect, and counts those times.
func exhaust(take func() (result, error)) (int, error) {
	for count := 0; ; count++ {
		if r, err := take(); r != changed {
			return count, err
		}
	}
}

type bothEnds interface {
	Front() nvstore.End
	Back() nvstore.End
	Len() (int, error)
}

// twoEnded returns the ends of a container at which both give and take.
func twoEnded(p place, c bothEnds) container {
	endpoints := []endpoint{{c.Front(), p.at(front)}, {c.Back(), p.at(back)}}
	return container{sources: endpoints, targets: endpoints, length: c.Len}
}
