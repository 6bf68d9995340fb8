package jetstream

// These tests are of replies that must not be taken at their word.

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
)

func TestOnlyASequenceMeansStored(t *testing.T) {
	for reply, want := range map[string]error{
		`{"stream":"JOBS","seq":7}`:                            nil,
		`{"stream":"JOBS", "seq":10,"duplicate": true}`:        nil,
		`{"seq":7,"stream":"error","domain":"hub"}`:            nil,
		`{"stream":"JOBS","seq":0,"duplicate": true}`:          errIDHeld,
		`{"stream":"JOBS", "domain":"a", "seq": 0}`:            natsjs.ErrInvalidJSAck,
		`{"stream":"JOBS"}`:                                    natsjs.ErrInvalidJSAck,
		`{"stream":"JOBS","seq":`:                              natsjs.ErrInvalidJSAck,
		``:                                                     natsjs.ErrInvalidJSAck,
		`{"stream":"JOBS","seq":7,"error":{"err_code":10077}}`: &natsjs.APIError{ErrorCode: codeStoreFailed},
	} {
		if got := publishError(&nats.Msg{Data: []byte(reply)}); !errors.Is(got, want) {
			t.Errorf("%s: got %v, want %v", reply, got, want)
		}
	}
}

// mockJetStream plays a replicated stream, in a domain of its own, and gives more subjects their replies.
func mockJetStream(t *testing.T, replies map[string]func() string) Server {
	h := startHub(t, &server.Options{})
	conn := dial(t, h.ClientURL()).Conn()
	replies["$JS.mock.API.STREAM.NAMES"] = func() string { return `{"streams":["JOBS"]}` }
	replies["$JS.mock.API.STREAM.INFO.JOBS"] = func() string { return `{"config":{"name":"JOBS","num_replicas":3,"duplicate_window":1}}` }
	for subject, reply := range replies {
		must(conn.Subscribe(subject, func(request *nats.Msg) { _ = request.Respond([]byte(reply())) }))
	}
	must(conn.Subscribe("$JS.mock.API.CONSUMER.MSG.NEXT.>", func(request *nats.Msg) {
		time.Sleep(pollInterval)
		_ = request.RespondMsg(&nats.Msg{Header: nats.Header{"Status": {"408"}}})
	}))
	ok(conn.Flush())
	return Server{URL: h.ClientURL(), Domain: "mock"}
}

func TestDuplicateWithNoSequenceStaysQueued(t *testing.T) {
	t.Parallel()
	mock := mockJetStream(t, map[string]func() string{subject: func() string { return `{"stream":"JOBS","seq":0,"duplicate": true}` }})
	outlasts(t, SendOptions{Server: mock, Subject: subject}, "has not stored the job", func(from *site) {
		await(t, "a resend", func() bool { return must(from.Stats()).Delivered > 1 || must(from.Len()) == 0 })
		equal(t, "jobs left", must(from.Len()), 1)
	})
}

func TestInterestStreamIsAwaitedUntilItHasAConsumer(t *testing.T) {
	t.Parallel()
	b := newBed(t, &server.Options{}, natsjs.StreamConfig{Retention: natsjs.InterestPolicy})
	outlasts(t, b.send, "no consumer", func(from *site) {
		time.Sleep(10 * pollInterval)
		equal(t, "jobs left", must(from.Len()), 1)
	})
}

func TestOnlyALeaderEndsADrain(t *testing.T) {
	t.Parallel()
	const info = `{"name":"nvstore","config":{"ack_policy":"explicit","ack_wait":30000000000}%s}`
	states := []string{`,"num_pending":1,"cluster":{"leader":"a"}`, ``, `,"cluster":{}`, `,"cluster":{"leader":"b"}`}
	var asked atomic.Int64
	mock := mockJetStream(t, map[string]func() string{"$JS.mock.API.CONSUMER.INFO.>": func() string {
		return fmt.Sprintf(info, states[min(int(asked.Add(1)), len(states))-1])
	}})
	ok(newSite(t, nil).receive(ReceiveOptions{Server: mock, Stream: streamName, Drain: true}))
	equal(t, "the new leader was heard", int(asked.Load()) >= len(states), true)
}

func TestDrainThatCannotEndFails(t *testing.T) {
	t.Parallel()
	b, to := plainBed(t), newSite(t, nil)
	b.publish(numbers(1)...)
	// Another client keeps the message, and never acks it.
	kept := must(must(b.stream.CreateConsumer(t.Context(), natsjs.ConsumerConfig{Durable: "nvstore", AckWait: time.Hour})).Next())
	var stall stallTimer
	info := b.consumer()
	for range 3 * time.Hour / pullWait {
		ok(stall.add(info, pullWait))
	}
	ok(stall.add(info, 24*time.Hour)) // as after a suspend
	ok(kept.DoubleAck(t.Context()))
	ok(stall.add(b.consumer(), pullWait))
	equal(t, "the idle time after an ack", stall.idle, 0)

	mock := mockJetStream(t, map[string]func() string{"$JS.mock.API.CONSUMER.INFO.>": func() string {
		return `{"config":{"ack_policy":"explicit","ack_wait":1000000000},"num_ack_pending":1,"cluster":{"leader":"a"}}`
	}})
	if err := to.receive(ReceiveOptions{Server: mock, Stream: streamName, Drain: true}); !errors.Is(err, errStalled) {
		t.Fatalf("got %v, want %v", err, errStalled)
	}
}

func TestAPullAsksForAtMostFourMiB(t *testing.T) {
	t.Parallel()
	b, to := newBed(t, &server.Options{}, natsjs.StreamConfig{Storage: natsjs.MemoryStorage}), newSite(t, nil)
	publishAll(b, make([]byte, 1_000_000), 6, false)
	r := &receiver{connection: newConnection(to.store, b.receive.Server), options: b.receive, store: to.store, queue: to.Queue}
	ok(r.run(bounded(t), func(ctx context.Context) error {
		ok(r.attach(ctx))
		r.window = widestWindow // as on the fastest link
		must(r.pull(ctx, receiveBatch, func([]*nats.Msg) error { return nil }))
		return nil
	}))
	equal(t, "messages of a megabyte that were delivered", b.consumer().Delivered.Consumer, 4)
}

func TestOldServersAreKnown(t *testing.T) {
	for version, old := range map[string]bool{"2.9.25": true, "2.10.3": true, "2.10.27": false, "2.11.0-RC.1": false, "3.0.0": false, "": false} {
		equal(t, version, mishandlesByteLimit(version), old)
	}
}
