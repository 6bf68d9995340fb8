package jetstream

import (
	"context"
	"sync"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// load is what messages ask of a link, in bytes.
type load int64

const (
	// envelope is roughly the load of a message's subjects and headers, and of its ack.
	envelope load = 256
	// firstWindow is the load that is out before anything is known of the link.
	firstWindow load = 16 << 10
	// widestWindow bounds memory. It keeps the server fed while a fold holds up a Sync.
	widestWindow load = 32 << 20
	// horizon is how long the link should take over all that is out.
	horizon = time.Second
	// crawl is the load that the slowest link carries in a second.
	crawl load = 32 << 10
)

func loadOf(body []byte) load { return load(len(body)) + envelope }

// longest is how long the slowest link takes over a load.
func (l load) longest() time.Duration { return time.Duration(l) * time.Second / time.Duration(crawl) }

// window returns what a link carries within the horizon, if it took a while over a load.
// Since that counts the round trip as time spent carrying, it errs on the low side.
func (l load) window(took time.Duration) load {
	carried := float64(l) * float64(horizon) / float64(max(took, 1))
	return max(load(min(carried, float64(widestWindow))), firstWindow)
}

// pace keeps the load that a sender has out to what the link carries within the horizon. With a
// fixed amount, on a slow link, each job would wait its turn until its loan had
// expired, and be sent again for ever.
type pace struct {
	mutex       sync.Mutex
	out, window load
	// typical is the mean load of a job in the last batch.
	typical load
	eased   chan struct{}
}

// burden is a batch's load, and the load that was out with it when it joined the line.
type burden struct {
	own, all load
	since    time.Time
}

func newPace() *pace {
	return &pace{window: firstWindow, typical: firstWindow, eased: make(chan struct{}, 1)}
}

// await waits until more may be out, and returns the number of jobs to borrow.
func (p *pace) await(ctx context.Context) (int, error) {
	const batchesInWindow = 4
	for {
		p.mutex.Lock()
		open, count := p.out < p.window, p.window/batchesInWindow/p.typical
		p.mutex.Unlock()
		if open {
			return int(min(max(count, 1), sendBatch)), nil
		}
		select {
		case <-p.eased:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

func (p *pace) begin(jobs []*queue.Job) burden {
	var own load
	for _, job := range jobs {
		own += loadOf(job.Body)
	}
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.out, p.typical = p.out+own, own/load(len(jobs))
	return burden{own, p.out, time.Now()}
}

func (p *pace) end(b burden) {
	p.mutex.Lock()
	p.out, p.window = p.out-b.own, b.all.window(time.Since(b.since))
	p.mutex.Unlock()
	select {
	case p.eased <- struct{}{}:
	default:
	}
}
