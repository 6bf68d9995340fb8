package jetstream

import (
	"context"
	"net"
	"slices"
	"testing"
	"time"
)

// slowLink returns the URL of a proxy for a server, which carries so many bytes a second each way.
func slowLink(t *testing.T, to *hub, rate int64) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	const steps = 50
	carry := func(to, from net.Conn) {
		defer func() { _ = to.Close() }()
		for buffer := make([]byte, rate/steps); ; {
			count, err := from.Read(buffer)
			time.Sleep(time.Duration(count) * time.Second / time.Duration(rate))
			if _, failure := to.Write(buffer[:count]); err != nil || failure != nil {
				return
			}
		}
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far := must(net.Dial("tcp", to.Addr().String()))
			go carry(far, near)
			go carry(near, far)
		}
	}()
	return "nats://" + listener.Addr().String()
}

func TestSlowLinkHoldsFewJobs(t *testing.T) {
	t.Parallel()
	const size, rate = 4 << 10, 256 << 10
	b, from := plainBed(t), newSite(t, nil)
	must(from.EnqueueAll(t.Context(), slices.Repeat([][]byte{make([]byte, size)}, 3000)))
	options := SendOptions{Server: Server{URL: slowLink(t, b.hub, rate)}, Subject: subject}
	stop, _ := background(t, func(ctx context.Context) error { return Send(ctx, from.store, queueName, options) })
	most := 0
	await(t, "two seconds' worth of jobs", func() bool {
		stats := must(from.Stats())
		most = max(most, stats.Running)
		return stats.Acked > 2*rate/size
	})
	if backlog := time.Duration(most) * size * time.Second / rate; backlog > replyTimeout {
		t.Errorf("%d jobs were out at once, which take the link %v", most, backlog)
	}
	stop()
}

func TestSlowLinkIsAskedForFewMessages(t *testing.T) {
	t.Parallel()
	const size, rate = 4 << 10, 128 << 10
	b, to := plainBed(t), newSite(t, nil)
	publishAll(b, make([]byte, size), 2*receiveBatch, false)
	options := ReceiveOptions{Server: Server{URL: slowLink(t, b.hub, rate)}, Stream: streamName}
	stop, _ := background(t, func(ctx context.Context) error { return Receive(ctx, to.store, queueName, options) })
	most := 0
	await(t, "two seconds' worth of jobs", func() bool {
		arrived := must(to.Len())
		if arrived > 0 {
			most = max(most, b.consumer().NumAckPending)
		}
		return arrived > 2*rate/size
	})
	if backlog := time.Duration(most) * size * time.Second / rate; backlog > replyTimeout {
		t.Errorf("%d messages were out at once, which take the link %v", most, backlog)
	}
	stop()
}
