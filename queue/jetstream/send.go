package jetstream

// A job leaves in four steps, and batches can be at different ones:
//
//  1. Borrow it. After a crash it is ready again, with no attempt used.
//  2. Sync. A rollback can no longer take the job back, to be enqueued again under another id.
//  3. Publish it under its id. This commits. After a crash the server drops the resend.
//  4. Ack it, once the server has.

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

const (
	// sendBatch is the most jobs that share a Sync.
	sendBatch = 4096
	// batchesAhead is how many durable batches may wait for their turn, to ride out a slow Sync.
	batchesAhead = 2
	// borrowTime outlasts a batch, whatever the queue's Lease. A stalled relay loses
	// its jobs to another within the default duplicate window of two minutes.
	borrowTime = time.Minute
	// pollInterval is how often a relay looks for what nothing signals to it.
	pollInterval = 20 * time.Millisecond
	// recordOverhead is what a stream's MaxBytes counts for a message besides its subject, headers and body.
	recordOverhead = 34
)

// The codes of the server's refusals, from its errors.json.
const (
	codeMessageTooLarge natsjs.ErrorCode = 10054
	codeStoreFailed     natsjs.ErrorCode = 10077
	codeHeaderTooLarge  natsjs.ErrorCode = 10097
	codeTooManyPending  natsjs.ErrorCode = 10121
)

// Send publishes the jobs of a queue in a store, each once it is durable, and acks
// each when the server has. A job that is too large for the server or the stream
// becomes a dead letter.
//
// It returns nil when ctx ends, after finishing what is in flight, or under Drain
// when no job is unfinished. It waits out outages and full streams, which use no
// attempts and are told to the store's Logger. A missing stream, or credentials that
// are refused, are errors.
func Send(ctx context.Context, store *nvstore.Store, name string, options SendOptions) error {
	if err := options.Validate(); err != nil {
		return err
	}
	q, err := queue.Open(store, name, nil)
	if err != nil {
		return err
	}
	s := &sender{connection: newConnection(store, options.Server), options: options, store: store, queue: q}
	return s.run(ctx, func(live context.Context) error { return s.cycle(ctx, live) })
}

type sender struct {
	*connection
	options SendOptions
	store   *nvstore.Store
	queue   *queue.Queue
	// maxBytes is the stream's, or negative.
	maxBytes int64
}

// batch is jobs that were borrowed together. A job is nil once its lease has ended.
type batch struct {
	jobs []*queue.Job
	windowShare
}

// published is a batch that awaits the server's replies.
type published struct {
	*requests
	batch
}

func (s *sender) cycle(ctx, live context.Context) error {
	if err := s.findStream(live); err != nil {
		return err
	}
	feeding, stop := context.WithCancel(live)
	defer stop()
	defer context.AfterFunc(ctx, stop)()
	batches, sent := make(chan batch, batchesAhead), make(chan published, 1)
	window := newSendWindow()
	var feedErr, publishErr, ackErr error
	go func() {
		defer close(batches)
		feedErr = s.feed(feeding, window, batches)
	}()
	go func() {
		defer close(sent)
		for b := range batches {
			if feeding.Err() != nil {
				release(b.jobs)
			} else if publishErr = s.publish(b, sent); publishErr != nil {
				stop()
			}
		}
	}()
	drained := false
	for p := range sent {
		if err := s.ackStored(live, p); err != nil {
			ackErr = cmp.Or(ackErr, err)
			stop()
		}
		p.close()
		release(p.jobs)
		window.end(p.windowShare)
		if s.options.Drain && !drained { // sooner than the feeder would notice
			if left, err := s.queue.Len(); left == 0 && err == nil {
				drained = true
				stop()
			}
		}
	}
	if drained {
		return nil
	}
	return cmp.Or(ackErr, publishErr, feedErr, feeding.Err())
}

func (s *sender) findStream(ctx context.Context) error {
	name, err := ask(ctx, func(ctx context.Context) (string, error) { return s.js.StreamNameBySubject(ctx, s.options.Subject) })
	if err != nil {
		return s.classify("looking for a stream that listens to the subject", err)
	}
	stream, err := s.stream(ctx, name)
	if err != nil {
		return err
	}
	config := stream.CachedInfo().Config
	if config.NoAck || config.Sealed {
		return fmt.Errorf("stream %q cannot take jobs, since it is sealed or sends no acknowledgements", name)
	}
	if config.Duplicates <= 0 {
		return fmt.Errorf("stream %q has no duplicate window, so every resend would repeat a job; give it one", name)
	}
	if config.Retention == natsjs.InterestPolicy && stream.CachedInfo().State.Consumers == 0 {
		return outage{error: fmt.Errorf("stream %q has interest retention and no consumer, so it would acknowledge jobs and drop them", name)}
	}
	s.maxBytes = config.MaxBytes
	return nil
}

// feed passes on batches of durable jobs. It returns nil once the queue is drained.
func (s *sender) feed(ctx context.Context, window *sendWindow, batches chan<- batch) error {
	for {
		limit, err := window.await(ctx)
		if err != nil {
			return err
		}
		jobs, err := s.borrow(ctx, limit)
		if damagedJob(err) || errors.Is(err, queue.ErrFull) {
			s.logger.Warn("receiving a job", "queue", s.queue.Name(), "error", err)
			sleep(ctx, pollInterval)
		} else if errors.Is(err, queue.ErrEmpty) {
			if left, err := s.queue.Len(); left == 0 || err != nil {
				return err
			}
		} else if !tookEffect(err) {
			release(jobs)
			return err
		}
		if len(jobs) == 0 {
			continue
		}
		if err := s.store.Sync(ctx); err != nil {
			release(jobs)
			return err
		}
		batches <- batch{jobs, window.begin(jobs)} // after the Sync, or a slow disk would pass for a slow link
	}
}

// borrow waits for jobs, but under Drain it soon gives up with queue.ErrEmpty.
func (s *sender) borrow(ctx context.Context, limit int) ([]*queue.Job, error) {
	if !s.options.Drain {
		return s.queue.Borrow(ctx, limit, borrowTime)
	}
	brief, cancel := context.WithTimeout(ctx, pollInterval)
	defer cancel()
	jobs, err := s.queue.Borrow(brief, limit, borrowTime)
	if errors.Is(err, context.DeadlineExceeded) {
		err = queue.ErrEmpty
	}
	return jobs, err
}

func (s *sender) publish(b batch, sent chan<- published) error {
	pending, err := newRequests(s.conn, len(b.jobs))
	if err != nil {
		release(b.jobs)
		return err
	}
	message := nats.NewMsg(s.options.Subject)
	for i := 0; i < len(b.jobs) && err == nil; i++ {
		setHeaders(message.Header, b.jobs[i])
		message.Data, message.Reply = b.jobs[i].Body, ""
		// A stream that discards old messages would acknowledge this one, and then discard it with all the rest.
		if s.maxBytes > 0 && int64(message.Size()+recordOverhead) > s.maxBytes {
			err = s.deadLetter(&b.jobs[i], fmt.Errorf("the stream holds at most %d bytes", s.maxBytes))
		} else if err = pending.send(i, message); errors.Is(err, nats.ErrMaxPayload) {
			err = s.deadLetter(&b.jobs[i], fmt.Errorf("the server takes at most %d bytes, headers included", s.conn.MaxPayload()))
		}
	}
	sent <- published{pending, b}
	return err
}

// ackStored acks the jobs that the server has stored, and returns the first failure.
func (s *sender) ackStored(ctx context.Context, p published) (first error) {
	err := p.await(ctx, func(i int, reply *nats.Msg) bool {
		err := publishError(reply)
		switch {
		case errors.Is(err, natsjs.ErrInvalidJSAck):
			return false // from some other subscriber
		case err == nil:
			err = ignoreLostLease(p.jobs[i].Ack())
			p.jobs[i] = nil
			s.progressed.Store(true)
		case tooLarge(err):
			err = s.deadLetter(&p.jobs[i], err)
		default:
			err = outage{error: fmt.Errorf("publishing: %w", err)}
		}
		first = cmp.Or(first, err)
		return true
	})
	if errors.Is(err, errNoReply) {
		s.interrupt(err) // or each later batch would wait as long
	}
	return cmp.Or(first, err)
}

// errIDHeld is a "duplicate" that has no place in the stream. A 2.10 cluster notes a message's id
// before it replicates the message, and keeps the note for the duplicate window even if it then
// refuses the message, as a full stream does. It gives this reply to each resend meanwhile.
var errIDHeld = errors.New("the server knows the job's id but has not stored the job, and may refuse it until the stream's duplicate window has passed")

// publishError returns nil if a reply gives the message's place in the stream, from now or from before.
func publishError(reply *nats.Msg) error {
	// The usual reply needs no decoding.
	if head, sequence, _ := bytes.Cut(reply.Data, []byte(`"seq":`)); bytes.HasPrefix(head, []byte(`{"stream":`)) {
		sequence = bytes.TrimLeft(sequence, " ")
		if len(sequence) > 0 && sequence[0] >= '1' && sequence[0] <= '9' && !bytes.Contains(reply.Data, []byte(`"error"`)) {
			return nil
		}
	}
	if noResponders(reply) {
		return natsjs.ErrNoStreamResponse
	}
	var decoded struct {
		natsjs.PubAck
		Error *natsjs.APIError `json:"error"`
	}
	switch err := json.Unmarshal(reply.Data, &decoded); {
	case err == nil && decoded.Error != nil:
		return decoded.Error
	case err == nil && decoded.Stream != "" && decoded.Sequence != 0:
		return nil
	case err == nil && decoded.Stream != "" && decoded.Duplicate:
		return errIDHeld
	}
	return natsjs.ErrInvalidJSAck
}

func tooLarge(err error) bool {
	refusal, ok := errors.AsType[*natsjs.APIError](err)
	return ok && (refusal.ErrorCode == codeMessageTooLarge || refusal.ErrorCode == codeHeaderTooLarge ||
		refusal.ErrorCode == codeStoreFailed && refusal.Description == "message too large")
}

// deadLetter makes a dead letter of a job that is too large, and clears its place in the batch.
func (s *sender) deadLetter(place **queue.Job, cause error) error {
	job := *place
	*place = nil
	reason := fmt.Errorf("a body of %d bytes is too large for NATS, or its headers are: %w", len(job.Body), cause)
	s.logger.Warn("a job went to the dead letters", "job", job.ID, "error", reason)
	return ignoreLostLease(job.DeadLetter(reason))
}

// ignoreLostLease passes over a lost lease: the job is ready again, and the server drops its resend.
func ignoreLostLease(err error) error {
	if tookEffect(err) || errors.Is(err, queue.ErrLeaseLost) {
		return nil
	}
	return err
}

func release(jobs []*queue.Job) {
	for _, job := range jobs {
		if job != nil {
			_ = job.Release() // failing that, the lease expires
		}
	}
}
