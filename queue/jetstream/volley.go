package jetstream

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
)

// volley is a batch of requests that are all sent before any reply is awaited. The
// client has no such form of confirmed acks, and for publishing this needs no future,
// timer or JSON decoding for each message.
type volley struct {
	conn         *nats.Conn
	prefix       string
	subscription *nats.Subscription
	replies      chan *nats.Msg
	awaited      []bool
	count        int
	// largest is the load of the largest request, during which the server can say nothing.
	largest load
}

var errSilence = errors.New("the server did not reply in time")

func newVolley(conn *nats.Conn, size int) (*volley, error) {
	// The client drops what the channel has no room for, and other subscribers may reply too.
	v := &volley{conn: conn, prefix: conn.NewInbox() + ".", replies: make(chan *nats.Msg, 4*size), awaited: make([]bool, size)}
	var err error
	if v.subscription, err = conn.ChanSubscribe(v.prefix+"*", v.replies); err != nil {
		return nil, outage{error: err}
	}
	return v, nil
}

func (v *volley) close() { _ = v.subscription.Unsubscribe() } // it fails only with the connection

// send sends the request of an index. The message can then be reused.
func (v *volley) send(index int, message *nats.Msg) error {
	message.Reply = v.prefix + strconv.Itoa(index)
	if err := v.conn.PublishMsg(message); err != nil {
		return outage{error: err}
	}
	v.awaited[index] = true
	v.count, v.largest = v.count+1, max(v.largest, loadOf(message.Data))
	return nil
}

// await passes replies to answers, until that has accepted one for each request.
func (v *volley) await(ctx context.Context, answers func(index int, reply *nats.Msg) bool) error {
	watch := time.NewTicker(patience + v.largest.longest())
	defer watch.Stop()
	for before := v.count; v.count > 0; {
		var reply *nats.Msg
		select {
		case reply = <-v.replies: // those that have come count, even after a failure
		default:
			select {
			case reply = <-v.replies:
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-watch.C:
				if v.count == before && len(v.replies) == 0 {
					return outage{error: errSilence}
				}
				before = v.count
				continue
			}
		}
		index, err := strconv.Atoi(reply.Subject[min(len(v.prefix), len(reply.Subject)):])
		if err == nil && index >= 0 && index < len(v.awaited) && v.awaited[index] && answers(index, reply) {
			v.awaited[index] = false
			v.count--
		}
	}
	return nil
}

// unheard reports whether a reply is the server's word that nobody listens to the subject.
func unheard(reply *nats.Msg) bool {
	return len(reply.Data) == 0 && reply.Header.Get("Status") == "503"
}
