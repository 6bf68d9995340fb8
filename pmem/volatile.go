package pmem

import (
	"context"
	"errors"
	"sync"

	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/scratch"
)

// volatile is a heap that belongs to no store: a private copy, or a simulator's.
type volatile struct {
	*scratch.Heap
	owner  *Heap     // the attachment whose Close ends it
	image  *Heap     // the last simulated checkpoint, or nil
	parent *volatile // takes this one back as a spare

	mutex  sync.Mutex
	spares []*volatile // emptied copies: mapping a new one costs more than a whole simulated run
	closed bool
}

func newVolatile(heap *scratch.Heap, err error) (*volatile, error) {
	if err != nil {
		return nil, err
	}
	return &volatile{Heap: heap}, nil
}

// open returns the first attachment, which owns the heap.
func (v *volatile) open() *Heap {
	v.owner = v.attach(peers.Simulated(&v.Control.LastProcess, &v.Control.Processes))
	return v.owner
}

func (v *volatile) attach(registry *peers.Registry) *Heap {
	h := &Heap{volatile: v, guard: peers.NewGuard()}
	h.bind(v.Region, registry)
	return h
}

func (v *volatile) detach(h *Heap) error {
	if h != v.owner {
		h.Kill()
		return nil
	}
	return v.close()
}

func (v *volatile) reset() {
	v.Reset()
	if v.image != nil {
		v.image.Reset()
	}
}

// spare returns an empty heap of the same size, which comes back when it is closed.
func (v *volatile) spare() (spare *volatile, err error) {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if last := len(v.spares) - 1; last >= 0 {
		spare, v.spares = v.spares[last], v.spares[:last]
	} else if spare, err = newVolatile(scratch.New(v.Size)); err == nil {
		spare.parent = v
	}
	return spare, err
}

// takeBack reports whether it keeps a spare that is no longer in use.
func (v *volatile) takeBack(spare *volatile) bool {
	const mostSpares = 4
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if v.closed || len(v.spares) == mostSpares {
		return false
	}
	spare.reset()
	v.spares = append(v.spares, spare)
	return true
}

func (v *volatile) close() (err error) {
	if v.parent != nil && v.parent.takeBack(v) {
		return nil
	}
	v.mutex.Lock()
	spares := v.spares
	v.spares, v.closed = nil, true
	v.mutex.Unlock()
	for _, spare := range spares {
		err = errors.Join(err, spare.close())
	}
	if v.image != nil {
		err = errors.Join(err, v.image.Close(context.Background()))
	}
	return errors.Join(err, v.Close())
}
