package jetstream

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
)

// requests are a batch that is all sent before any reply is awaited. The
// client has no such form of confirmed acks, and for publishing this needs no future,
// timer or JSON decoding for each message.
type requests struct {
	conn         *nats.Conn
	prefix       string
	subscription *nats.Subscription
	replies      chan *nats.Msg
	awaited      []bool
	count        int
	// largest is the size of the largest request, during which the server can say nothing.
	largest wireSize
}

var errNoReply = errors.New("the server did not reply in time")

func newRequests(conn *nats.Conn, size int) (*requests, error) {
	// The client drops what the channel has no room for, and other subscribers may reply too.
	r := &requests{conn: conn, prefix: conn.NewInbox() + ".", replies: make(chan *nats.Msg, 4*size), awaited: make([]bool, size)}
	var err error
	if r.subscription, err = conn.ChanSubscribe(r.prefix+"*", r.replies); err != nil {
		return nil, outage{error: err}
	}
	return r, nil
}

func (r *requests) close() { _ = r.subscription.Unsubscribe() } // it fails only with the connection

// send sends the request of an index. The message can then be reused.
func (r *requests) send(index int, message *nats.Msg) error {
	message.Reply = r.prefix + strconv.Itoa(index)
	if err := r.conn.PublishMsg(message); err != nil {
		return outage{error: err}
	}
	r.awaited[index] = true
	r.count, r.largest = r.count+1, max(r.largest, wireSizeOf(message.Data))
	return nil
}

// await passes replies to answers, until that has accepted one for each request.
func (r *requests) await(ctx context.Context, answers func(index int, reply *nats.Msg) bool) error {
	watch := time.NewTicker(replyTimeout + r.largest.longest())
	defer watch.Stop()
	for before := r.count; r.count > 0; {
		var reply *nats.Msg
		select {
		case reply = <-r.replies: // those that have come count, even after a failure
		default:
			select {
			case reply = <-r.replies:
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-watch.C:
				if r.count == before && len(r.replies) == 0 {
					return outage{error: errNoReply}
				}
				before = r.count
				continue
			}
		}
		index, err := strconv.Atoi(reply.Subject[min(len(r.prefix), len(reply.Subject)):])
		if err == nil && index >= 0 && index < len(r.awaited) && r.awaited[index] && answers(index, reply) {
			r.awaited[index] = false
			r.count--
		}
	}
	return nil
}

// noResponders reports whether a reply is the server's word that nobody listens to the subject.
func noResponders(reply *nats.Msg) bool {
	return len(reply.Data) == 0 && reply.Header.Get("Status") == "503"
}
