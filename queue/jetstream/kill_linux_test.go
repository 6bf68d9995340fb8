package jetstream

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/queue"
)

var kills = flag.Int("kills", 100, "how many relays a soak kills, with 1,000 jobs for each")

func TestMain(m *testing.M) {
	testbed.Play()
	os.Exit(m.Run())
}

func carry(store *nvstore.Store, direction, url string, drain bool) {
	if direction == "send" {
		ok(Send(context.Background(), store, queueName, SendOptions{Server: Server{URL: url}, Subject: subject, Drain: drain}))
	} else {
		ok(Receive(context.Background(), store, queueName, ReceiveOptions{Server: Server{URL: url}, Stream: streamName, Drain: drain}))
	}
}

var endless = testbed.NewRole("relay", func(arguments []string) {
	store := must(nvstore.Open(arguments[0], nil))
	fmt.Println("open")
	carry(store, arguments[1], arguments[2], false)
})

// unsynced drains in a store where nothing is durable unless the relay makes it so.
var unsynced = testbed.NewRole("unsynced", func(arguments []string) {
	store := must(nvstore.Open(arguments[0], &nvstore.Options{SyncInterval: -1}))
	if q := must(queue.Open(store, queueName, nil)); arguments[1] == "send" {
		must(q.EnqueueAll(context.Background(), numbers(100)))
	}
	carry(store, arguments[1], arguments[2], true)
	fmt.Println("drained")
	time.Sleep(hung)
})

func TestNothingGetsAheadOfTheDisk(t *testing.T) {
	t.Parallel()
	b := plainBed(t)
	rolledBack := func(direction string) *site {
		dir := filepath.Join(t.TempDir(), "store")
		child := unsynced.Start(t, dir, direction, b.ClientURL())
		equal(t, "the child", child.Hear(), "drained")
		child.Kill()
		return openSite(t, dir, &nvstore.Options{FromCheckpoint: true}, nil)
	}
	from := rolledBack("send")
	equal(t, "jobs that were durable", must(from.Stats()).Enqueued, 100)
	equal(t, "the last acks were undone", must(from.Len()) > 0, true)
	ok(from.send(b.send))
	equal(t, "stored after the resend", b.stored(), 100)
	audit(t, 100, rolledBack("receive"))
}

func TestKilledRelaysOnAClusterThatLosesItsLeader(t *testing.T) { killRelays(t, 3) }

func TestKilledRelaysOnALoneServer(t *testing.T) {
	if !*soak {
		t.Skip("the cluster's test covers the same steps; use -soak")
	}
	killRelays(t, 1)
}

func killRelays(t *testing.T, servers int) {
	t.Parallel()
	const ackWait = 30 * time.Second // the default
	count, rounds := 6000, 12
	if *soak {
		count, rounds = 1000**kills, *kills
	}
	hubs := startServers(t, servers)
	urls, stream := hubs.urls, hubs.createStream(natsjs.StreamConfig{})
	sites := []*site{newSite(t, &queue.Options{MaxAttempts: 1}), newSite(t, nil), newSite(t, nil)}
	directions, relays := []string{"send", "receive", "receive"}, make([]*testbed.Child, 3)
	start := func(i int) {
		relays[i] = endless.Start(t, sites[i].dir, directions[i], urls)
		equal(t, "the child", relays[i].Hear(), "open")
	}
	for i := range relays {
		start(i)
	}
	arrived := func() int { return must(sites[1].Len()) + must(sites[2].Len()) }
	bodies, share := numbers(count), count/rounds
	for round := range rounds {
		before := arrived()
		must(sites[0].EnqueueAll(t.Context(), bodies[round*share:][:share]))
		if round == rounds/2 && servers > 1 {
			hubs.stopLeader(stream)
		}
		// Each kill aims at a relay that has work in hand.
		victim := (round + rand.N(2)) % 3
		for began := time.Now(); time.Since(began) < hung; time.Sleep(200 * time.Microsecond) {
			if victim == 0 && must(sites[0].Stats()).Running > 0 || arrived() > before {
				break
			}
		}
		time.Sleep(rand.N(10 * time.Millisecond))
		relays[victim].Kill()
		start(victim)
	}
	await(t, "the sender", func() bool { return must(sites[0].Len()) == 0 })
	if *soak {
		began, drains := time.Now(), []func(){}
		for i, s := range sites[1:] {
			relays[1+i].Kill()
			options := ReceiveOptions{Server: Server{URL: urls}, Stream: streamName, Drain: true}
			_, wait := background(t, func(ctx context.Context) error { return Receive(ctx, s.store, queueName, options) })
			drains = append(drains, wait)
		}
		for _, wait := range drains {
			wait()
		}
		t.Logf("the drain took %v", time.Since(began).Round(time.Second))
	}
	// Killed relays have stranded messages until AckWait. The stores take the rest and
	// send the acks that they owe; then the wait is cut short, to keep the test so.
	var info *natsjs.ConsumerInfo
	calm := time.Now()
	await(t, "the receivers", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		consumer, err := stream.Consumer(ctx, "nvstore")
		if err == nil {
			info = consumer.CachedInfo()
		}
		if err != nil || info.NumPending > 0 || owing(sites[1]) || owing(sites[2]) {
			calm = time.Now()
		} else if config := info.Config; !*soak && time.Since(calm) > time.Second && config.AckWait == ackWait {
			config.AckWait = 5 * time.Second
			_, err = stream.UpdateConsumer(ctx, config)
		}
		return err == nil && info.Delivered.Stream >= uint64(count) && info.NumPending == 0 && info.NumAckPending == 0
	})
	for i, relay := range relays {
		if i == 0 || !*soak {
			relay.Kill()
		}
	}
	stats := must(sites[0].Stats())
	t.Logf("%d jobs, %d kills: %d borrowed again, %d delivered again; the stores took %d and %d",
		count, rounds, int(stats.Delivered)-count, int(info.Delivered.Consumer)-count, must(sites[1].Len()), must(sites[2].Len()))
	equal(t, "dead letters", stats.Dead, 0)
	equal(t, "both stores took jobs", must(sites[1].Len()) > 0 && must(sites[2].Len()) > 0, true)
	audit(t, count, sites[1], sites[2])
}

// owing reports whether a site has a receipt.
func owing(s *site) bool {
	for _, c := range must(s.store.Containers()) {
		if c.Name != queueName && must(must(queue.Open(s.store, c.Name, nil)).Len()) > 0 {
			return true
		}
	}
	return false
}
