package jetstream

import (
	"context"
	"flag"
	"fmt"
	"net"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

var soak = flag.Bool("soak", false, "run the tests at their full sizes, and build and test the command")

const (
	queueName  = "jobs"
	streamName = "JOBS"
	subject    = "jobs.all"
	// hung is how long anything may take.
	hung = 2 * time.Minute
)

func must[T any](value T, err error) T {
	ok(err)
	return value
}

func ok(err error) {
	if err != nil {
		panic(fmt.Sprintf("%v\n%s", err, debug.Stack()))
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func await(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > hung {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func bounded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), hung)
	t.Cleanup(cancel)
	return ctx
}

// background runs a relay, and returns functions that stop it and that wait for it.
func background(t testing.TB, relay func(context.Context) error) (stop, wait func()) {
	ctx, cancel := context.WithCancel(bounded(t))
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := relay(ctx); err != nil || ctx.Err() == context.DeadlineExceeded {
			t.Errorf("the relay failed or hung: %v", err)
		}
	}()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return stop, func() { <-done }
}

// hub is a server on loopback.
type hub struct {
	*server.Server
	t       testing.TB
	options server.Options
}

func onLoopback(options *server.Options, dir string) *server.Options {
	options.Host, options.Port, options.NoSigs, options.NoLog = "127.0.0.1", server.RANDOM_PORT, true, true
	options.JetStream, options.StoreDir = true, dir
	return options
}

func startHub(t testing.TB, options *server.Options) *hub {
	h := &hub{t: t, options: *onLoopback(options, t.TempDir()).Clone()}
	h.start()
	h.options.Port = h.Addr().(*net.TCPAddr).Port
	t.Cleanup(h.stop)
	return h
}

func (h *hub) start() {
	h.Server = must(server.NewServer(h.options.Clone()))
	h.Start()
	equal(h.t, "the server is ready", h.ReadyForConnections(hung), true)
}

func (h *hub) stop() {
	h.Shutdown()
	h.WaitForShutdown()
}

func dial(t testing.TB, url string, options ...nats.Option) natsjs.JetStream {
	conn := must(nats.Connect(url, append(options, nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond))...))
	t.Cleanup(conn.Close)
	return must(natsjs.New(conn))
}

// stallingLink dials connections that stall for a while, once, in the middle of the first large message.
type stallingLink time.Duration

func (l stallingLink) Dial(network, address string) (net.Conn, error) {
	conn, err := net.Dial(network, address)
	if err != nil {
		return nil, err
	}
	return &stallingConn{Conn: conn, stall: time.Duration(l)}, nil
}

type stallingConn struct {
	net.Conn
	stall time.Duration
	read  int
}

func (c *stallingConn) Read(buffer []byte) (int, error) {
	if c.read > 50_000 {
		time.Sleep(c.stall)
		c.stall = 0
	}
	count, err := c.Conn.Read(buffer)
	c.read += count
	return count, err
}

// bed is a server with a stream.
type bed struct {
	*hub
	js      natsjs.JetStream
	stream  natsjs.Stream
	send    SendOptions
	receive ReceiveOptions
}

func newBed(t testing.TB, options *server.Options, config natsjs.StreamConfig, credentials ...nats.Option) *bed {
	h := startHub(t, options)
	return bedAt(h, h.ClientURL(), config, credentials...)
}

func bedAt(h *hub, url string, config natsjs.StreamConfig, credentials ...nats.Option) *bed {
	b := &bed{hub: h, js: dial(h.t, url, credentials...)}
	config.Name, config.Subjects = streamName, []string{"jobs.*"}
	b.stream = must(b.js.CreateStream(bounded(h.t), config))
	address := Server{URL: url, Options: credentials}
	b.send = SendOptions{Server: address, Subject: subject, Drain: true}
	b.receive = ReceiveOptions{Server: address, Stream: streamName, Drain: true}
	return b
}

func plainBed(t testing.TB) *bed { return newBed(t, &server.Options{}, natsjs.StreamConfig{}) }

func (b *bed) stored() int { return int(must(b.stream.Info(bounded(b.t))).State.Msgs) }

func (b *bed) consumer() *natsjs.ConsumerInfo {
	return must(b.stream.Consumer(bounded(b.t), "nvstore")).CachedInfo()
}

func (b *bed) publish(bodies ...[]byte) {
	for _, body := range bodies {
		must(b.js.Publish(bounded(b.t), subject, body))
	}
}

func publishAll(hub *bed, body []byte, count int, withIDs bool) {
	for i := range count {
		message := &nats.Msg{Subject: subject, Data: body}
		if withIDs {
			message.Header = nats.Header{natsjs.MsgIDHeader: {queue.ID{byte(i), byte(i >> 8), byte(i >> 16)}.String()}}
		}
		must(hub.js.PublishMsgAsync(message, natsjs.WithStallWait(hung)))
	}
	<-hub.js.PublishAsyncComplete()
}

// site is a store with a queue.
type site struct {
	*queue.Queue
	t     testing.TB
	store *nvstore.Store
	dir   string
}

func newSite(t testing.TB, options *queue.Options) *site {
	return openSite(t, filepath.Join(t.TempDir(), "store"), nil, options)
}

func openSite(t testing.TB, dir string, storeOptions *nvstore.Options, options *queue.Options) *site {
	store := must(nvstore.Open(dir, storeOptions))
	t.Cleanup(func() { ok(store.Close()) })
	return &site{must(queue.Open(store, queueName, options)), t, store, dir}
}

func (s *site) send(options SendOptions) error {
	return finished(s.t, func(ctx context.Context) error { return Send(ctx, s.store, queueName, options) })
}

func (s *site) receive(options ReceiveOptions) error {
	return finished(s.t, func(ctx context.Context) error { return Receive(ctx, s.store, queueName, options) })
}

func finished(t testing.TB, relay func(context.Context) error) error {
	ctx := bounded(t)
	err := relay(ctx)
	equal(t, "the relay's context", ctx.Err(), nil)
	return err
}

func (s *site) fill(count int) { must(s.EnqueueAll(bounded(s.t), numbers(count))) }

func (s *site) list(state queue.State) (all []queue.Info) {
	for info, err := range s.Jobs(state) {
		all = append(all, must(info, err))
	}
	return all
}

func numbers(count int) [][]byte {
	bodies := make([][]byte, count)
	for i := range bodies {
		bodies[i] = []byte(strconv.Itoa(i))
	}
	return bodies
}

// audit checks that the sites hold each of numbers(count) once between them.
func audit(t testing.TB, count int, sites ...*site) {
	t.Helper()
	times := make([]int, count)
	for _, s := range sites {
		for _, job := range s.list(queue.Ready) {
			times[must(strconv.Atoi(string(job.Body)))]++
		}
		ok(s.store.Check(bounded(t)))
	}
	lost, repeated := 0, 0
	for _, n := range times {
		lost, repeated = lost+max(1-n, 0), repeated+max(n-1, 0)
	}
	if lost+repeated > 0 {
		t.Fatalf("of %d jobs, %d are lost and %d repeated", count, lost, repeated)
	}
}
