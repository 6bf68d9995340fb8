package jetstream

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
)

// rival lets a second store meet the redelivery of a message whose ack the first owes.
func rival(t *testing.T, b *bed, first *site) {
	second, endless := newSite(t, nil), b.receive
	endless.Drain = false
	stop, _ := background(t, func(ctx context.Context) error { return Receive(ctx, second.store, queueName, endless) })
	await(t, "a redelivery", func() bool { return b.consumer().Delivered.Consumer > 1 })
	stop()
	ok(first.receive(b.receive))
	audit(t, 1, first, second)
}

func TestEarlyRedeliveryIsLeftToTheFirstStore(t *testing.T) {
	t.Parallel()
	b, first := unacked(t, time.Hour, 0)
	await(t, "the first store's pull to end", func() bool { return b.consumer().NumWaiting == 0 })
	ok(b.js.Conn().Publish("$JS.ACK.JOBS.nvstore.1.1.1.1.0", []byte("-NAK")))
	rival(t, b, first)
}

func TestRestartedServerRedeliversEarly(t *testing.T) {
	if !*soak {
		t.Skip("a message has to grow older than AckWait; use -soak")
	}
	t.Parallel()
	const ackWait = 6 * time.Second
	b, first := unacked(t, ackWait, ackWait)
	delivered := time.Now()
	b.stop()
	b.start()
	await(t, "the connection", b.js.Conn().IsConnected)
	rival(t, b, first)
	t.Logf("delivered again within %v of an AckWait of %v", time.Since(delivered), ackWait)
}

func TestRedeliveryWaitsOutOneAckWait(t *testing.T) {
	const ackWait = 32 * time.Second
	began := time.Now()
	at := func(seconds time.Duration) time.Time { return began.Add(seconds * time.Second) }
	var seen watermarks
	for second := range time.Duration(100) {
		seen.note(uint64(10*second), at(second), ackWait)
	}
	equal(t, "the watermarks are few", len(seen) < 40, true)
	for _, c := range []struct {
		sequence, deliveries uint64
		want                 time.Duration
	}{{5, 2, 0}, {680, 2, 0}, {800, 2, 12}, {801, 2, 13}, {991, 2, 32}, {5, 4, 32}} {
		equal(t, "the wait", seen.remaining(c.sequence, c.deliveries, at(100), ackWait), c.want*time.Second)
	}
}

func TestConsumerThatIsSpoiltLaterIsRefused(t *testing.T) {
	t.Parallel()
	b, to := plainBed(t), newSite(t, nil)
	b.publish(numbers(1)...)
	b.receive.Drain = false
	failure := make(chan error, 1)
	go func() { failure <- Receive(bounded(t), to.store, queueName, b.receive) }()
	await(t, "a job", func() bool { return must(to.Len()) == 1 })
	config := b.consumer().Config
	config.BackOff = []time.Duration{config.AckWait, time.Millisecond}
	must(b.stream.UpdateConsumer(t.Context(), config))
	if err := <-failure; err == nil || !strings.Contains(err.Error(), "backoff") {
		t.Fatalf("got %v, want a word about the backoff", err)
	}
}

func TestEmptyBodyWithAStatusHeaderIsAJob(t *testing.T) {
	t.Parallel()
	b, to := plainBed(t), newSite(t, nil)
	for _, status := range []string{"done", "408", "100"} {
		must(b.js.PublishMsg(t.Context(), &nats.Msg{Subject: subject, Header: nats.Header{"Status": {status}}}))
	}
	b.publish([]byte("behind them"))
	ok(to.receive(b.receive))
	equal(t, "jobs", must(to.Len()), 4)
}

func TestPullsAreBoundedInBytes(t *testing.T) {
	t.Parallel()
	// This server cuts off a client that it owes more than 6 MiB.
	b := newBed(t, &server.Options{MaxPayload: 5 << 20, MaxPending: 6 << 20}, natsjs.StreamConfig{Storage: natsjs.MemoryStorage})
	for range 16 {
		b.publish(make([]byte, 1<<20))
	}
	b.publish(make([]byte, 9<<19), nil) // one is more than a pull asks for
	to := newSite(t, nil)
	b.receive.Server.Options, b.receive.AckWait = []nats.Option{nats.SetCustomDialer(stallingLink(100 * time.Millisecond))}, time.Hour
	ok(to.receive(b.receive))
	equal(t, "jobs", must(to.Len()), 18)
}

func TestMessageThatIsSlowToArriveIsTaken(t *testing.T) {
	t.Parallel()
	b, to := plainBed(t), newSite(t, nil)
	b.publish(make([]byte, 100_000))
	b.receive.Server.Options, b.receive.AckWait = []nats.Option{nats.SetCustomDialer(stallingLink(pullWait + 1200*time.Millisecond))}, time.Hour
	ok(to.receive(b.receive))
	equal(t, "jobs", must(to.Len()), 1)
}
