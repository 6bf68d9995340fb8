package crashtest

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

// The batches workload enqueues, receives and ends several jobs in one step, looks them up and
// cancels them meanwhile, and moves their bodies to a deque and back. A UniqueKey is a lane of one.
func init() {
	workloads["batches"] = func(w *worker) (workload, error) {
		s, err := openStage(w, "batches", queue.Options{Capacity: 400, Retention: time.Second, MaxRetained: 10})
		if err != nil {
			return nil, err
		}
		box, err := w.store.Deque("batches.box")
		if err != nil {
			return nil, err
		}
		return batches{s, box.As(w.client), w.place(box.Name())}, nil
	}
}

type batches struct {
	stage
	box   *nvstore.Deque
	boxed place
}

func (b batches) operate(w *worker) error {
	if !w.adding() && w.IntN(2) == 0 {
		_, err := b.work(w)
		return err
	}
	i := intent{to: [2]spot{b.spot}, gives: w.fresh()}
	switch w.IntN(8) {
	case 0:
		_, err := b.unbox(w)
		return err
	case 1:
		key := uint16(1 + w.IntN(3))
		i.to[0] = b.spot.place.key(key)
		_, err := b.enqueue(w, i, queue.UniqueKey(strconv.Itoa(int(key))))
		return err
	case 2:
		return b.findAndCancel(w, i)
	}
	return b.enqueueBatch(w, i)
}

// enqueueBatch adds the intent's token and two more.
func (s stage) enqueueBatch(w *worker, i intent, options ...queue.Option) error {
	i.also = [2]token{w.fresh(), w.fresh()}
	bodies := [][]byte{i.gives.appendValue(nil), i.also[0].appendValue(nil), i.also[1].appendValue(nil)}
	_, err := w.do(i, func() ([]byte, error) {
		_, err := s.EnqueueAll(context.Background(), bodies, append(options, queue.NoWait())...)
		return nil, expect(err, queue.ErrFull)
	})
	return err
}

func (b batches) unbox(w *worker) (result, error) {
	return w.do(intent{from: b.boxed.at(front), to: [2]spot{b.spot}}, func() ([]byte, error) {
		_, err := b.EnqueueFrom(context.Background(), b.box.Front(), queue.NoWait())
		return nil, expect(err, queue.ErrFull)
	})
}

// findAndCancel enqueues a job, and looks for it once others are behind it.
func (b batches) findAndCancel(w *worker, i intent) error {
	id, err := b.enqueue(w, i)
	if err != nil || id == (queue.ID{}) {
		return err
	}
	if err := b.enqueueBatch(w, intent{to: [2]spot{b.spot}, gives: w.fresh()}); err != nil {
		return err
	}
	if _, err := w.run(intent{from: b.spot, took: i.gives}, saw, func() ([]byte, error) {
		info, err := b.Get(id)
		if err == nil && info.State == queue.Completed {
			err = errRefused
		}
		return nil, expect(err, queue.ErrNotFound)
	}); err != nil {
		return err
	}
	_, err = w.do(intent{from: b.spot, took: i.gives}, func() ([]byte, error) {
		return nil, expect(expect(b.Cancel(context.Background(), id), queue.ErrRunning), queue.ErrNotFound)
	})
	return err
}

func (b batches) work(w *worker) (found bool, err error) {
	var batch []*queue.Job
	if err := w.anonymously(func() (err error) { // it may take several steps
		ctx, cancel := context.WithTimeout(context.Background(), 200*time.Microsecond)
		defer cancel()
		batch, err = b.As(nil).ReceiveBatch(ctx, 1+w.IntN(20))
		return ignore(err, context.DeadlineExceeded)
	}); err != nil {
		return false, err
	}
	var plain []*queue.Job
	for _, job := range batch {
		if job.Key == "" {
			plain = append(plain, job)
		} else if err := b.endAll(w, job); err != nil {
			return false, err
		}
	}
	for some := range slices.Chunk(plain, 3) {
		if err := b.endAll(w, some...); err != nil {
			return false, err
		}
	}
	job, t, err := b.receive(w)
	if job == nil {
		return len(batch) > 0, err
	}
	_, err = w.do(intent{from: b.laneOf(job), took: t, to: [2]spot{b.boxed.at(back)}}, func() ([]byte, error) {
		return nil, expect(job.Complete(context.Background(), job.Body, queue.Push(b.box.Back(), job.Body)), queue.ErrLeaseLost)
	})
	return true, err
}

func (b batches) laneOf(job *queue.Job) spot {
	if key, err := strconv.ParseUint(job.Key, 10, 16); err == nil {
		return b.spot.place.key(uint16(key))
	}
	return b.spot
}

// endAll acks or releases up to three jobs of one lane.
func (b batches) endAll(w *worker, batch ...*queue.Job) (err error) {
	var tokens [3]token
	for n := 0; n < len(batch) && err == nil; n++ {
		tokens[n], err = tokenOf(batch[n].Body)
	}
	if err != nil {
		return err
	}
	i, way := intent{from: b.laneOf(batch[0]), took: tokens[0], also: [2]token(tokens[1:])}, b.AckAll
	if w.IntN(8) == 0 {
		i, way = intent{}, b.ReleaseAll
	}
	_, err = w.do(i, func() ([]byte, error) { return nil, expect(way(batch), queue.ErrLeaseLost) })
	return err
}

func (b batches) drain(w *worker) error {
	err := drainStages(w, func(stage) (bool, error) { return b.work(w) }, b.stage)
	for r := changed; r == changed && err == nil; {
		r, err = w.do(intent{from: b.boxed.at(front)}, func() ([]byte, error) { return b.box.Front().Pop(nil) })
	}
	return err
}
