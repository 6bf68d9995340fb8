package jetstream

// The tests here, and those that kill relays, can run against any release of the server.

import (
	"context"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	natsjs "github.com/nats-io/nats.go/jetstream"
)

var serverProgram = flag.String("server", "", "the nats-server program for the tests of killed relays and of any server, in place of the one linked in")

// servers is a lone server or a cluster, on loopback.
type servers struct {
	t    *testing.T
	urls string
	// stops has a function for each server's name.
	stops map[string]func()
}

// startServers begins again if a cluster does not form. Now and then a new 2.10.27 cluster elects a
// leader that will place no stream on all three members, before any relay has connected.
func startServers(t *testing.T, count int) *servers {
	for range 5 {
		s := launchServers(t, count)
		if count == 1 || *serverProgram == "" || s.placesAStream() {
			return s
		}
		t.Log("the cluster did not form")
		for _, stop := range s.stops {
			stop()
		}
	}
	t.FailNow()
	return nil
}

func (s *servers) placesAStream() (placed bool) {
	js := dial(s.t, s.urls)
	for began := time.Now(); !placed && time.Since(began) < 15*time.Second; time.Sleep(50 * time.Millisecond) {
		ctx, cancel := context.WithTimeout(s.t.Context(), time.Second)
		_, err := js.CreateStream(ctx, natsjs.StreamConfig{Name: "PROBE", Replicas: len(s.stops)})
		cancel()
		placed = err == nil
	}
	return placed
}

func launchServers(t *testing.T, count int) *servers {
	ports, routes := freePorts(2*count), []string{}
	for _, port := range ports[count:] {
		routes = append(routes, fmt.Sprint("nats://127.0.0.1:", port))
	}
	s, urls := &servers{t: t, stops: map[string]func(){}}, []string{}
	for i := range count {
		name := fmt.Sprint("hub", i)
		options := &server.Options{ServerName: name}
		arguments := []string{"-a", "127.0.0.1", "-p", strconv.Itoa(ports[i]), "-n", name, "-js", "-sd", t.TempDir()}
		if count > 1 {
			options.Routes = server.RoutesFromStr(strings.Join(routes, ","))
			options.Cluster = server.ClusterOpts{Name: "hubs", Host: "127.0.0.1", Port: ports[count+i]}
			arguments = append(arguments, "--cluster_name", "hubs", "--cluster", routes[i], "--routes", strings.Join(routes, ","))
		}
		if *serverProgram == "" {
			h := startHub(t, options)
			s.stops[name], urls = h.stop, append(urls, h.ClientURL())
			continue
		}
		process, address := exec.Command(*serverProgram, arguments...), fmt.Sprint("127.0.0.1:", ports[i])
		var log strings.Builder
		process.Stderr = &log
		ok(process.Start())
		s.stops[name], urls = sync.OnceFunc(func() { _, _ = process.Process.Kill(), process.Wait() }), append(urls, "nats://"+address)
		t.Cleanup(func() {
			if s.stops[name](); t.Failed() {
				t.Logf("the end of the log of %s:\n%s", name, log.String()[max(0, log.Len()-2000):])
			}
		})
	}
	for _, url := range urls {
		await(t, "the server to listen", func() bool {
			conn, err := net.Dial("tcp", strings.TrimPrefix(url, "nats://"))
			return err == nil && conn.Close() == nil
		})
	}
	s.urls = strings.Join(urls, ",")
	return s
}

// freePorts draws from below the range that the kernel hands out, where any
// connection could take a port before its server had begun to listen.
func freePorts(count int) (ports []int) {
	const lowest, span = 10_000, 20_000
	for len(ports) < count {
		port := lowest + (100*os.Getpid()+int(portsDrawn.Add(1)))%span
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			ok(listener.Close())
			ports = append(ports, port)
		}
	}
	return ports
}

var portsDrawn atomic.Int32

// eventually repeats a request, which a cluster ignores while it elects a leader.
func eventually[T any](t *testing.T, what string, request func(context.Context) (T, error)) (result T) {
	var err error
	defer func() {
		if err != nil {
			t.Log("the last reply:", err)
		}
	}()
	await(t, what, func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		result, err = request(ctx)
		return err == nil
	})
	return result
}

// createStream makes a stream with a replica on each server.
func (s *servers) createStream(config natsjs.StreamConfig) natsjs.Stream {
	js := dial(s.t, s.urls)
	config.Name, config.Subjects, config.Replicas = streamName, []string{subject}, len(s.stops)
	return eventually(s.t, "the stream", func(ctx context.Context) (natsjs.Stream, error) { return js.CreateStream(ctx, config) })
}

func (s *servers) info(stream natsjs.Stream) *natsjs.StreamInfo {
	return eventually(s.t, "the stream's state", func(ctx context.Context) (*natsjs.StreamInfo, error) { return stream.Info(ctx) })
}

func (s *servers) stopLeader(stream natsjs.Stream) {
	var stop func()
	await(s.t, "a leader", func() bool {
		if cluster := s.info(stream).Cluster; cluster != nil {
			stop = s.stops[cluster.Leader]
		}
		return stop != nil
	})
	stop()
}

// onAnyServer runs a test against a lone server and, in a soak, against a cluster.
func onAnyServer(t *testing.T, test func(*testing.T, *servers)) {
	t.Parallel()
	for name, count := range map[string]int{"alone": 1, "clustered": 3} {
		if count == 1 || *soak {
			t.Run(name, func(t *testing.T) { test(t, startServers(t, count)) })
		}
	}
}

func TestAnyServerThatIsFullLeavesTheRestQueued(t *testing.T) {
	onAnyServer(t, func(t *testing.T, hubs *servers) {
		config := natsjs.StreamConfig{MaxMsgs: 10, Discard: natsjs.DiscardNew, Duplicates: 10 * time.Second}
		stream, from := hubs.createStream(config), newSite(t, nil)
		from.fill(50)
		options := SendOptions{Server: Server{URL: hubs.urls}, Subject: subject, Drain: true}
		stop, _ := background(t, func(ctx context.Context) error { return Send(ctx, from.store, queueName, options) })
		await(t, "several resends", func() bool {
			stats := must(from.Stats())
			return stats.Acked > 10 || stats.Acked == 10 && stats.Delivered > 100
		})
		stop()
		equal(t, "jobs left", must(from.Len()), 40)
		equal(t, "stored", hubs.info(stream).State.Msgs, 10)

		config = stream.CachedInfo().Config
		config.MaxMsgs = 100
		js := dial(t, hubs.urls)
		eventually(t, "more room", func(ctx context.Context) (natsjs.Stream, error) { return js.UpdateStream(ctx, config) })
		ok(from.send(options))
		to := newSite(t, nil)
		ok(to.receive(ReceiveOptions{Server: options.Server, Stream: streamName, Drain: true}))
		audit(t, 50, to)
	})
}

// The messages are many times what a first pull asks for, and each comes as a redelivery.
func TestAnyServerRedeliversABacklogInTurn(t *testing.T) {
	onAnyServer(t, func(t *testing.T, hubs *servers) {
		const count = 40
		stream, from, to := hubs.createStream(natsjs.StreamConfig{}), newSite(t, nil), newSite(t, nil)
		for range count {
			must(from.Enqueue(t.Context(), make([]byte, firstWindow/2)))
		}
		ok(from.send(SendOptions{Server: Server{URL: hubs.urls}, Subject: subject, Drain: true}))
		consumer := eventually(t, "the consumer", func(ctx context.Context) (natsjs.Consumer, error) {
			return stream.CreateConsumer(ctx, natsjs.ConsumerConfig{Durable: "nvstore", AckWait: 2 * time.Second})
		})
		for range count {
			must(consumer.Next())
		}
		ok(to.receive(ReceiveOptions{Server: Server{URL: hubs.urls}, Stream: streamName, Drain: true}))
		equal(t, "jobs", must(to.Len()), count)
		info := eventually(t, "the consumer", consumer.Info)
		// Each was kept, then handed back, and then enqueued. Fewer means that the server counted a delivery that it did not make.
		equal(t, "at least three deliveries of each", info.Delivered.Consumer >= 3*count, true)
	})
}
