package jetstream

// A batch of messages arrives in five steps:
//
//  1. Pull it. After a crash the server delivers it again, to any relay, once AckWait has passed.
//  2. Enqueue its jobs, and in the same atomic step a receipt that says how to ack them. This commits.
//  3. Sync. A rollback before this takes back both the jobs and the receipt.
//  4. Ack the messages, and wait for the server to confirm that.
//  5. Remove the receipt.
//
// A job's key drops a redelivery to this store, but no other store knows of it. So a
// relay begins with steps 3 to 5 for any receipt that a crash or an outage has left,
// before the server gives those messages to somebody else.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

const (
	receiveBatch = 256
	// maxPending leaves room for the batches that killed relays strand until AckWait. The server's default is 1,000.
	maxPending = 64 * receiveBatch
	minAckWait = time.Second
)

// Receive enqueues a stream's messages on a queue in a store, and acks each upstream
// once its job is durable. It pulls no more than the queue has room for.
//
// A job has the key that its message's header gives, or else one made from the message's
// place in the stream. Either drops a redelivery, within the queue's KeyWindow. The acks
// that are owed are kept in a second queue, whose name begins with "jetstream-receipts-".
//
// It returns as Send does, or under Drain when the consumer has no message left that
// is undelivered or unacknowledged. A drain fails if the server counts such messages, and
// yet for three times AckWait none arrives here and none is acknowledged elsewhere.
func Receive(ctx context.Context, store *nvstore.Store, name string, options ReceiveOptions) error {
	if err := options.Validate(); err != nil {
		return err
	}
	q, err := queue.Open(store, name, nil)
	if err != nil {
		return err
	}
	r := &receiver{connection: newConnection(store, options.Server), options: options, store: store, queue: q}
	return r.run(ctx, func(live context.Context) error { return r.cycle(ctx, live) })
}

type receiver struct {
	*connection
	options  ReceiveOptions
	store    *nvstore.Store
	queue    *queue.Queue
	receipts *queue.Queue
	consumer natsjs.Consumer
	config   natsjs.ConsumerConfig
	// storeFull says that the last enqueue met a full store.
	storeFull bool
	// oversized says that the next message is more than a pull's bytes, and must come alone.
	oversized bool
	// window is the size that a pull asks for. With more, messages would go stale on a slow link.
	window wireSize
	// largest is the size of the largest message in the last pull that had any.
	largest wireSize
	// clustered says that only a leader knows how the consumer stands.
	clustered bool
	stall     stallTimer
	seen      watermarks
	warned    time.Time
}

func (r *receiver) cycle(ctx, live context.Context) error {
	if err := r.attach(live); err != nil {
		return err
	}
	r.window, r.largest, r.stall = firstWindow, firstWindow, stallTimer{}
	for ctx.Err() == nil {
		if err := r.clearReceipts(live, 0); err != nil {
			return err
		}
		room, err := r.room()
		if err != nil {
			return err
		}
		count, asked := 0, time.Now()
		take := func(batch []*nats.Msg) error { return r.take(ctx, live, batch, asked) }
		if room == 0 {
			sleep(ctx, pollInterval)
		} else if count, err = r.pull(live, room, take); err != nil {
			return err
		}
		if count > 0 && count == room || room == 0 && !r.options.Drain {
			continue
		}
		// This also notices a consumer that is gone, which a pull may take for an idle one.
		info, err := r.info(live)
		if err != nil || r.options.Drain && info.NumPending == 0 && info.NumAckPending == 0 {
			return err
		}
		if room == 0 || r.storeFull || info.Paused {
			r.stall.reset()
		} else if err := r.stall.add(info, time.Since(asked)); err != nil && r.options.Drain {
			return err
		}
	}
	return nil
}

func (r *receiver) info(ctx context.Context) (*natsjs.ConsumerInfo, error) {
	info, err := ask(ctx, r.consumer.Info)
	if err != nil {
		return nil, r.classify("asking about the consumer", err)
	}
	return info, r.learn(info)
}

// learn takes in how the consumer stands. Its settings can change at any time.
func (r *receiver) learn(info *natsjs.ConsumerInfo) error {
	// A member that is starting, or knows no leader, answers with counts of zero. Taken at
	// its word, it would end a drain early, and cancel the acks that receipts still owe.
	if r.clustered = r.clustered || info.Cluster != nil; r.clustered && (info.Cluster == nil || info.Cluster.Leader == "") {
		return outage{error: fmt.Errorf("consumer %q has no leader", r.options.consumer())}
	}
	r.config = info.Config
	if flaw := r.flaw(); flaw != "" {
		return fmt.Errorf("consumer %q %s; change it, or name another", r.options.consumer(), flaw)
	}
	r.seen.note(info.Delivered.Stream, time.Now(), r.config.AckWait)
	return nil
}

// attach finds or creates the consumer, and opens its receipts.
func (r *receiver) attach(ctx context.Context) error {
	stream, err := r.stream(ctx, r.options.Stream)
	if err != nil {
		return err
	}
	r.clustered = stream.CachedInfo().Config.Replicas > 1
	name := r.options.consumer()
	r.consumer, err = ask(ctx, func(ctx context.Context) (natsjs.Consumer, error) {
		consumer, err := stream.Consumer(ctx, name)
		if !errors.Is(err, natsjs.ErrConsumerNotFound) {
			return consumer, err
		}
		config := natsjs.ConsumerConfig{
			Durable: name, FilterSubject: r.options.Subject, AckPolicy: natsjs.AckExplicitPolicy,
			AckWait: r.options.AckWait, MaxAckPending: maxPending,
		}
		consumer, err = stream.CreateConsumer(ctx, config)
		if errors.Is(err, &natsjs.APIError{ErrorCode: codeTooManyPending}) {
			config.MaxAckPending = 0
			consumer, err = stream.CreateConsumer(ctx, config)
		}
		if errors.Is(err, natsjs.ErrConsumerExists) {
			return stream.Consumer(ctx, name)
		}
		return consumer, err
	})
	if errors.Is(err, natsjs.ErrNotPullConsumer) {
		return fmt.Errorf("consumer %q: %w", name, err)
	} else if err != nil {
		return r.classify(fmt.Sprintf("opening consumer %q", name), err)
	}
	r.seen = nil // an outage may have kept the other stores from acking too
	if err := r.learn(r.consumer.CachedInfo()); err != nil {
		return err
	}
	r.receipts, err = queue.Open(r.store, receiptsName(r.queue.Name(), stream.CachedInfo(), name), nil)
	return err
}

// flaw says why the consumer could lose jobs, or is not the one that was asked for.
func (r *receiver) flaw() string {
	switch c, o := &r.config, &r.options; {
	case c.AckPolicy != natsjs.AckExplicitPolicy:
		return "does not take explicit acks"
	case c.MaxDeliver > 0:
		return "limits its deliveries, so kills and outages could lose messages"
	case c.HeadersOnly:
		return "delivers no bodies"
	case len(c.PriorityGroups) > 0:
		return "has priority groups"
	case c.AckWait < minAckWait:
		return fmt.Sprintf("has an ack wait under %v", minAckWait)
	case len(c.BackOff) > 0 && slices.Min(c.BackOff) < c.AckWait:
		return "has a backoff that is shorter than its ack wait"
	case o.AckWait != 0 && o.AckWait != c.AckWait:
		return fmt.Sprintf("has an ack wait of %v, not %v", c.AckWait, o.AckWait)
	case o.Subject != "" && o.Subject != c.FilterSubject && (len(c.FilterSubjects) != 1 || o.Subject != c.FilterSubjects[0]):
		return "has another filter"
	}
	return ""
}

// room returns how many messages to pull.
func (r *receiver) room() (int, error) {
	room := min(receiveBatch, cmp.Or(r.config.MaxRequestBatch, receiveBatch))
	if r.storeFull {
		room = 1
	}
	capacity := r.queue.Options().Capacity
	if capacity == queue.Unlimited {
		return room, nil
	}
	held, err := r.queue.Len()
	return max(0, min(room, capacity-held)), err
}

// take stores and acks a batch. One that finds no room in half of AckWait is left to
// be delivered again, since the server might soon give it to another store while this one took it.
func (r *receiver) take(ctx, live context.Context, messages []*nats.Msg, asked time.Time) error {
	stale := func() bool { return time.Since(asked) > r.config.AckWait/2 }
	if stale() && len(messages) > 0 {
		r.warn("messages took over half of the ack wait to arrive, and will come again", slog.Duration("wait", r.config.AckWait))
		return nil
	}
	batch, err := r.dropEarly(live, messages)
	if err != nil {
		return err
	}
	for size := len(batch); len(batch) > 0 && !stale() && (ctx.Err() == nil || !r.storeFull); {
		size = min(size, len(batch))
		drafts, last := r.draft(batch[:size])
		_, err := queue.EnqueueAll(live, drafts...)
		switch r.storeFull = errors.Is(err, queue.ErrFull); {
		case r.storeFull && size > 1:
			size /= 2
		case r.storeFull:
			r.warn("the relay is waiting for room", slog.Any("error", err))
			sleep(ctx, pollInterval)
		case !tookEffect(err):
			return err
		default:
			batch = batch[size:]
			r.progressed.Store(true)
			r.stall.reset()
			if err := r.clearReceipts(live, last); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *receiver) warn(trouble string, detail slog.Attr) {
	if time.Since(r.warned) > time.Minute {
		r.logger.Warn(trouble, "queue", r.queue.Name(), detail)
		r.warned = time.Now()
	}
}

// draft returns the jobs of some messages, then their receipt, and their highest sequence.
func (r *receiver) draft(batch []delivery) (drafts []queue.Draft, last uint64) {
	var receipt []byte
	for _, message := range batch {
		place := message.place
		sequence := place.Sequence.Stream
		options, key, malformed := parseHeaders(message.Header)
		if malformed != nil {
			r.logger.Warn("ignored a header", "sequence", sequence, "error", malformed)
		}
		if key == "" {
			// The time tells apart streams of one name, in other clusters or made again.
			key = fmt.Sprintf("nats:%s:%d:%d", place.Stream, sequence, place.Timestamp.UnixNano())
		}
		drafts = append(drafts, r.queue.Draft(message.Data, append(options, queue.Key(key), queue.NoWait())...))
		receipt, last = appendReceipt(receipt, sequence, message.Reply), max(last, sequence)
	}
	return append(drafts, r.receipts.Draft(receipt)), last
}

// acknowledge acks messages, given their subjects, and waits for the server's word.
func (r *receiver) acknowledge(ctx context.Context, subjects []string) error {
	pending, err := newRequests(r.conn, len(subjects))
	if err != nil {
		return err
	}
	defer pending.close()
	message := &nats.Msg{Data: []byte("+ACK")}
	for i, subject := range subjects {
		message.Subject = subject
		if err := pending.send(i, message); err != nil {
			return err
		}
	}
	var failure error
	err = pending.await(ctx, func(_ int, reply *nats.Msg) bool {
		if noResponders(reply) {
			failure = outage{error: fmt.Errorf("acknowledging: %w", nats.ErrNoResponders)}
		}
		return true
	})
	return cmp.Or(err, failure)
}
