package jetstream

// The relay makes its own pull requests. The client's Fetch cannot limit both messages
// and bytes, drops a message that is over a second late, and takes one with no body and
// a Status header for the end of the pull. Each would recur at every redelivery.

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
)

const (
	// pullWait is the longest that a pull stays open, and so that a stop or the end of a drain goes unnoticed.
	pullWait = 500 * time.Millisecond
	// pullBytes is far below a server's max_pending, past which it cuts a client off.
	pullBytes wireSize = 4 << 20
	// worstPull is half of the default max_pending. It bounds a pull that can only name a number of messages.
	worstPull wireSize = 32 << 20
	// lateness is how long after a pull's expiry the relay suspects that no server has it.
	lateness = time.Second
)

// pull asks for messages, and passes them on as they come, in batches of those that have.
func (r *receiver) pull(ctx context.Context, limit int, take func([]*nats.Msg) error) (count int, err error) {
	bytes := min(r.window, cmp.Or(wireSize(r.config.MaxRequestMaxBytes), pullBytes), pullBytes)
	if r.oversized {
		limit, bytes, r.oversized = 1, 0, false
	} else if mishandlesByteLimit(r.conn.ConnectedServerVersion()) && r.config.MaxRequestMaxBytes == 0 {
		limit, bytes = int(max(1, min(wireSize(limit), bytes/r.largest, worstPull/wireSize(max(r.conn.MaxPayload(), 1))))), 0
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
	pinged, useful := make(chan error, 1), max(replyTimeout, r.config.AckWait/2)
	defer time.AfterFunc(wait+lateness, func() { pinged <- conn.FlushTimeout(useful) }).Stop()
	var failure error
	asked, carried, largest := time.Now(), wireSize(0), wireSize(0)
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
				batch, carried = append(batch, reply), carried+wireSizeOf(reply.Data)
				largest = max(largest, wireSizeOf(reply.Data))
			} else if unsent, err := strconv.Atoi(reply.Header.Get("Nats-Pending-Messages")); err == nil {
				// In a cluster this can overtake the messages that were sent.
				expected = limit - unsent
				r.oversized = expected == 0 && reply.Header.Get("Status") == "409"
			} else {
				over, failure = true, statusError(reply)
			}
		}
		if count += len(batch); len(batch) > 0 {
			r.window, r.largest = carried.window(time.Since(asked)), largest
		}
		if err := take(batch); err != nil {
			return count, err
		}
	}
	return count, pullFailure(failure)
}

// mishandlesByteLimit reports whether a server is older than the first that is known to keep a
// redelivery that does not fit in a pull's bytes. 2.9 counts it as delivered and holds it back for
// another AckWait. That can recur, which drags out a drain, and it upsets the count that dropEarly goes by.
func mishandlesByteLimit(version string) bool {
	var major, minor, patch int
	_, err := fmt.Sscanf(version, "%d.%d.%d", &major, &minor, &patch)
	return err == nil && slices.Compare([]int{major, minor, patch}, []int{2, 10, 27}) < 0
}

func (r *receiver) pullSubject() string {
	prefix := natsjs.DefaultAPIPrefix
	if r.server.Domain != "" {
		prefix = "$JS." + r.server.Domain + ".API."
	}
	return prefix + "CONSUMER.MSG.NEXT." + r.options.Stream + "." + r.options.consumer()
}

// statusError returns why the server ignoreLostLease a pull, or nil if it only expired.
func statusError(reply *nats.Msg) error {
	status := reply.Header.Get("Status")
	switch {
	case status == "408":
		return nil
	case noResponders(reply):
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
