package jetstream

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore/internal/testbed"
)

// BenchmarkSend drains a backlog, in turn with a publisher that has no store and only
// calls PublishAsync: once bare, and once with the message ids that safe resending takes.
func BenchmarkSend(b *testing.B) {
	for _, size := range []int{128, 1024} {
		b.Run(fmt.Sprint(size, "B"), func(b *testing.B) {
			const count = 100_000
			body := make([]byte, size)
			var bare, withIDs, relay time.Duration
			for b.Loop() {
				bare += timed(b, count, func(hub *bed) { publishAll(hub, body, count, false) })
				withIDs += timed(b, count, func(hub *bed) { publishAll(hub, body, count, true) })
				from := newSite(b, nil)
				must(from.EnqueueAll(b.Context(), slices.Repeat([][]byte{body}, count)))
				ok(from.store.Sync(b.Context()))
				relay += timed(b, count, func(hub *bed) { ok(from.send(hub.send)) })
				ok(from.store.Close())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(b.N*count)/relay.Seconds(), "jobs/s")
			b.ReportMetric(float64(bare)/float64(relay), "of-bare")
			b.ReportMetric(float64(withIDs)/float64(relay), "of-bare-with-ids")
		})
	}
}

// lone is a server in a process of its own, so that it shares no scheduler or collector with its client.
var lone = testbed.NewRole("server", func(arguments []string) {
	h := must(server.NewServer(onLoopback(&server.Options{}, arguments[0])))
	if h.Start(); h.ReadyForConnections(hung) {
		fmt.Println(h.ClientURL())
		h.WaitForShutdown()
	}
})

func timed(b *testing.B, count int, publish func(*bed)) time.Duration {
	dir := b.TempDir()
	child := lone.Start(b, dir)
	defer func() { child.Kill(); ok(os.RemoveAll(dir)) }()
	hub := bedAt(&hub{t: b}, child.Hear(), natsjs.StreamConfig{})
	defer hub.js.Conn().Close()
	began := time.Now()
	publish(hub)
	took := time.Since(began)
	equal(b, "stored", hub.stored(), count)
	return took
}
