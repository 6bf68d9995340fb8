package jetstream

import (
	"context"
	"sync"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// wireSize is what messages take on the network, in bytes, overhead included.
type wireSize int64

const (
	// messageOverhead is roughly the size of a message's subjects and headers, and of its ack.
	messageOverhead wireSize = 256
	// firstWindow is how much may be out before anything is known of the link.
	firstWindow wireSize = 16 << 10
	// widestWindow bounds memory. It keeps the server fed while a fold holds up a Sync.
	widestWindow wireSize = 32 << 20
	// targetDelay is how long the link should take over all that is out.
	targetDelay = time.Second
	// slowestRate is what the slowest link that is allowed for carries in a second.
	slowestRate wireSize = 32 << 10
)

func wireSizeOf(body []byte) wireSize { return wireSize(len(body)) + messageOverhead }

// longest is how long the slowest link takes over a size.
func (s wireSize) longest() time.Duration {
	return time.Duration(s) * time.Second / time.Duration(slowestRate)
}

// window returns what a link carries within targetDelay, if it took a while over a size.
// Since that counts the round trip as time spent carrying, it errs on the low side.
func (s wireSize) window(took time.Duration) wireSize {
	carried := float64(s) * float64(targetDelay) / float64(max(took, 1))
	return max(wireSize(min(carried, float64(widestWindow))), firstWindow)
}

// sendWindow keeps the bytes that a sender has out to what the link carries within targetDelay. With a
// fixed amount, on a slow link, each job would wait its turn until its lease had
// expired, and be sent again for ever.
type sendWindow struct {
	mutex      sync.Mutex
	out, limit wireSize
	// typical is the mean size of a job in the last batch.
	typical wireSize
	freed   chan struct{}
}

// windowShare is a batch's own size, and the size of all that was out once it was added.
type windowShare struct {
	own, all wireSize
	since    time.Time
}

func newSendWindow() *sendWindow {
	return &sendWindow{limit: firstWindow, typical: firstWindow, freed: make(chan struct{}, 1)}
}

// await waits until more may be out, and returns the number of jobs to borrow.
func (w *sendWindow) await(ctx context.Context) (int, error) {
	const batchesInWindow = 4
	for {
		w.mutex.Lock()
		open, count := w.out < w.limit, w.limit/batchesInWindow/w.typical
		w.mutex.Unlock()
		if open {
			return int(min(max(count, 1), sendBatch)), nil
		}
		select {
		case <-w.freed:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

func (w *sendWindow) begin(jobs []*queue.Job) windowShare {
	var own wireSize
	for _, job := range jobs {
		own += wireSizeOf(job.Body)
		for name, value := range job.Headers {
			own += wireSize(len(name) + len(value))
		}
	}
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.out, w.typical = w.out+own, own/wireSize(len(jobs))
	return windowShare{own, w.out, time.Now()}
}

func (w *sendWindow) end(b windowShare) {
	w.mutex.Lock()
	w.out, w.limit = w.out-b.own, b.all.window(time.Since(b.since))
	w.mutex.Unlock()
	select {
	case w.freed <- struct{}{}:
	default:
	}
}
