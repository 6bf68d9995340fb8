package jetstream

// The relay makes its own pull requests. The client's Fetch cannot limit both messages
// and bytes, drops a message that is over a second late, and takes one with no body and
// a Status header for the end of the pull. Each would recur at every redelivery.

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
)

const (
	// pullWait is the longest that a pull stays open, and so that a stop or the end of a drain goes unnoticed.
	pullWait = 500 * time.Millisecond
	// pullBytes is far below a server's max_pending, past which it cuts a client off.
	pullBytes load = 4 << 20
	// lateness is how long after a pull's expiry the relay suspects that no server has it.
	lateness = time.Second
)

// pull asks for messages, and passes them on as they come, in batches of those that have.
func (r *receiver) pull(ctx context.Context, limit int, take func([]*nats.Msg) error) (count int, err error) {
	bytes := min(r.window, cmp.Or(load(r.config.MaxRequestMaxBytes), pullBytes), pullBytes)
	if r.outsize {
		limit, bytes, r.outsize = 1, 0, false
	}
	conn, wait := r.conn, min(pullWait, r.config.AckWait/4, cmp.Or(r.config.MaxRequestExpires, pullWait))
	replies := make(chan *nats.Msg, limit+1) // the last may be a status
	subscription, err := conn.ChanSubscribe(conn.NewInbox(), replies)
	if err == nil {
		defer func() { _ = subscription.Unsubscribe() }() // it fails only with the connection
		request := fmt.Appendf(nil, `{"batch":%d,"max_bytes":%d,"expires":%d}`, limit, bytes, wait)
		err = conn.PublishRequest(r.pullSubject(), subscription.Subject, request)
	}
	if err != nil {
		return 0, pullFailure(err)
	}
	// The answer to a ping comes behind any message that is still on its way.
	pinged, useful := make(chan error, 1), max(patience, r.config.AckWait/2)
	defer time.AfterFunc(wait+lateness, func() { pinged <- conn.FlushTimeout(useful) }).Stop()
	var failure error
	asked, carried := time.Now(), load(0)
	for expected, over := limit, false; count < expected && !over; {
		var arrived, batch []*nats.Msg
		select {
		case reply := <-replies:
			arrived = append(arrived, reply)
		case failure = <-pinged:
			over = true
		case <-ctx.Done():
			return count, context.Cause(ctx)
		}
		for range len(replies) {
			arrived = append(arrived, <-replies)
		}
		for _, reply := range arrived {
			if reply.Reply != "" {
				batch, carried = append(batch, reply), carried+loadOf(reply.Data)
			} else if unsent, err := strconv.Atoi(reply.Header.Get("Nats-Pending-Messages")); err == nil {
				// In a cluster this can overtake the messages that were sent.
				expected = limit - unsent
				r.outsize = expected == 0 && reply.Header.Get("Status") == "409"
			} else {
				over, failure = true, statusError(reply)
			}
		}
		if count += len(batch); len(batch) > 0 {
			r.window = carried.window(time.Since(asked))
		}
		if err := take(batch); err != nil {
			return count, err
		}
	}
	return count, pullFailure(failure)
}

func (r *receiver) pullSubject() string {
	prefix := natsjs.DefaultAPIPrefix
	if r.server.Domain != "" {
		prefix = "$JS." + r.server.Domain + ".API."
	}
	return prefix + "CONSUMER.MSG.NEXT." + r.options.Stream + "." + r.options.consumer()
}

// statusError returns why the server ended a pull, or nil if it only expired.
func statusError(reply *nats.Msg) error {
	status := reply.Header.Get("Status")
	switch {
	case status == "408":
		return nil
	case unheard(reply):
		return nats.ErrNoResponders
	}
	return fmt.Errorf("nats: %s %s", status, reply.Header.Get("Description"))
}

func pullFailure(err error) error {
	if err == nil {
		return nil
	}
	return outage{error: fmt.Errorf("pulling: %w", err)}
}
