package jetstream

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore"
)

// warnings collects a store's warnings.
type warnings struct {
	sync.Mutex
	text strings.Builder
}

func (d *warnings) Write(line []byte) (int, error) {
	d.Lock()
	defer d.Unlock()
	return d.text.Write(line)
}

// outlasts sends until there is a warning with some words, and fails if the relay ends first.
func outlasts(t *testing.T, options SendOptions, words string, meanwhile func(*site)) {
	d := new(warnings)
	from := openSite(t, t.TempDir(), &nvstore.Options{Logger: slog.New(slog.NewTextHandler(d, nil))}, nil)
	from.fill(1)
	options.Drain = false
	stop, _ := background(t, func(ctx context.Context) error { return Send(ctx, from.store, queueName, options) })
	meanwhile(from)
	await(t, "a warning about "+words, func() bool {
		d.Lock()
		defer d.Unlock()
		return t.Failed() || strings.Contains(d.text.String(), words)
	})
	stop()
}

// A real server closes so soon that on loopback the client fails to write, and never reads its words.
func TestBusyServerIsAnOutage(t *testing.T) {
	t.Parallel()
	for _, words := range []string{server.ErrTooManyConnections.Error(), server.ErrTooManyAccountConnections.Error(), "Authentication Timeout"} {
		listener := must(net.Listen("tcp", "127.0.0.1:0"))
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				_, _ = fmt.Fprintf(conn, "INFO {}\r\n-ERR '%s'\r\n", words)
				_, _ = io.Copy(io.Discard, conn)
				_ = conn.Close()
			}
		}()
		outlasts(t, SendOptions{Server: Server{URL: listener.Addr().String()}, Subject: subject}, words, func(*site) {})
		ok(listener.Close())
	}
}

func TestDomain(t *testing.T) {
	t.Parallel()
	b, from, to := newBed(t, &server.Options{JetStreamDomain: "hub"}, natsjs.StreamConfig{}), newSite(t, nil), newSite(t, nil)
	b.send.Server.Domain, b.receive.Server.Domain = "hub", "hub"
	from.fill(3)
	ok(from.send(b.send))
	ok(to.receive(b.receive))
	audit(t, 3, to)
}

func TestWarningSaysWhyReconnectingFails(t *testing.T) {
	t.Parallel()
	v := newVault(t)
	outlasts(t, v.send, "certificate", func(from *site) {
		await(t, "the job to leave", func() bool { return must(from.Len()) == 0 })
		v.js.Conn().Close()
		v.stop()
		v.options.TLSConfig.ClientCAs = nil // so it trusts the relay no more
		v.start()
	})
}
