package jetstream

// A server that restarts or becomes a consumer's leader counts AckWait from when a
// message was published, and not from when it was delivered. So it delivers a backlog's
// unacknowledged messages again within seconds, while the store that has them may still
// be waiting to repeat its acks.
//
// Hence only a message's odd deliveries are enqueued. An even one, which may be early,
// is handed back with a delay that completes the AckWait of the one before. The server
// stores that delay rightly, and an ack cancels it.

import (
	"context"
	"time"

	"github.com/nats-io/nats.go"
)

// watermark says that by a time the consumer had delivered every message up to a sequence.
type watermark struct {
	sequence uint64
	at       time.Time
}

// watermarks are in order of time.
type watermarks []watermark

func (s *watermarks) note(sequence uint64, now time.Time, ackWait time.Duration) {
	const perAckWait = 32
	if count := len(*s); count > 0 && now.Sub((*s)[count-1].at) < ackWait/perAckWait {
		return
	}
	*s = append(*s, watermark{sequence, now})
	for len(*s) > 1 && now.Sub((*s)[1].at) >= ackWait {
		*s = (*s)[1:]
	}
}

// remaining returns the most that can be left of the AckWait of a message's previous delivery.
func (s watermarks) remaining(sequence, deliveries uint64, now time.Time, ackWait time.Duration) time.Duration {
	for _, seen := range s {
		if deliveries == 2 && seen.sequence >= sequence {
			return max(0, ackWait-now.Sub(seen.at))
		}
	}
	return ackWait
}

// delivery is a message and its place in the stream.
type delivery struct {
	*nats.Msg
	place *nats.MsgMetadata
}

// dropEarly returns the deliveries to enqueue, and hands back the rest.
func (r *receiver) dropEarly(ctx context.Context, batch []*nats.Msg) ([]delivery, error) {
	var kept, suspect []delivery
	for _, message := range batch {
		place, err := message.Metadata()
		switch {
		case err != nil:
			return nil, pullFailure(err)
		case place.NumDelivered%2 == 0:
			suspect = append(suspect, delivery{message, place})
		default:
			kept = append(kept, delivery{message, place})
		}
	}
	if len(kept) > 0 {
		r.seen.note(kept[len(kept)-1].place.Sequence.Stream, time.Now(), r.config.AckWait)
	}
	if len(suspect) > 0 {
		_, _ = r.info(ctx) // a new AckWait may be why they came; failing that, the old one serves
	}
	for _, d := range suspect {
		refusal := "-NAK"
		if delay := r.seen.remaining(d.place.Sequence.Stream, d.place.NumDelivered, time.Now(), r.config.AckWait); delay > 0 {
			refusal += " " + delay.String()
		}
		_ = d.Respond([]byte(refusal)) // failing that, a whole AckWait passes
	}
	return kept, nil
}
