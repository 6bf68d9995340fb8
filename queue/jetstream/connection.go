package jetstream

// This file keeps a relay going. Its work is done in cycles: each begins by asking
// the server how things stand, and ends at the first failure, holding nothing. So
// an outage is handled by the same code as a restart.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/session"
)

const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 2 * time.Second
	// replyTimeout is how long the server may be silent when it owes a reply.
	replyTimeout = 5 * time.Second
	// maxDenials is how often in a row the server must deny having a stream, or JetStream.
	// One that is starting or stopping can do so wrongly.
	maxDenials = 4
)

// outage marks an error that time may cure. Any other ends the relay.
type outage struct {
	error
	doubtful bool
}

func (o outage) Unwrap() error { return o.error }

type connection struct {
	server Server
	logger *slog.Logger
	conn   *nats.Conn
	js     natsjs.JetStream
	// abort ends the present cycle, with a cause.
	abort atomic.Pointer[context.CancelCauseFunc]
	// refused is why a server last refused to have the client back, since it was disconnected.
	refused atomic.Pointer[error]
	// progressed says that the cycle has moved a job, and established that any has found its stream.
	progressed  atomic.Bool
	established bool
}

func newConnection(store *nvstore.Store, server Server) *connection {
	return &connection{server: server, logger: (*session.Store)(store).Config().Logger}
}

// run runs cycles until one ends for a reason other than an outage. When ctx ends, a
// cycle must start nothing new. Its own context lasts a little longer, so that it can
// finish what is in flight, and ends at once with the connection.
func (c *connection) run(ctx context.Context, cycle func(context.Context) error) error {
	defer func() { c.conn.Close() }()
	for failures, denials := 0, 0; ctx.Err() == nil; failures++ {
		err := c.runCycle(ctx, cycle)
		trouble, passing := errors.AsType[outage](err)
		if ctx.Err() != nil && (passing || errors.Is(err, ctx.Err()) || errors.Is(err, context.Canceled)) {
			break
		}
		if denials++; !trouble.doubtful {
			denials = 0
		}
		if !passing || denials == maxDenials {
			return err
		}
		if c.progressed.Swap(false) {
			failures = 0
		}
		// A long outage is logged ever more rarely.
		if !trouble.doubtful && failures&(failures+1) == 0 {
			c.logger.Warn("the relay will try again", "error", err)
		}
		sleep(ctx, backoff(failures))
	}
	return nil
}

func (c *connection) runCycle(ctx context.Context, cycle func(context.Context) error) error {
	live, abort := context.WithCancelCause(context.WithoutCancel(ctx))
	defer abort(nil)
	c.abort.Store(&abort)
	defer context.AfterFunc(ctx, func() {
		sleep(live, replyTimeout)
		abort(nil)
	})()
	if err := c.connect(); err != nil {
		return err
	}
	err := cycle(live)
	if errors.Is(err, context.Canceled) && live.Err() != nil {
		return context.Cause(live)
	}
	return err
}

func (c *connection) interrupt(cause error) { (*c.abort.Load())(cause) }

// connect leaves reconnecting to the client, which knows the cluster's other servers.
// It gives up on credentials that are refused twice, and then a new connection says why.
func (c *connection) connect() error {
	if c.conn != nil && !c.conn.IsClosed() {
		if c.conn.IsConnected() {
			return nil
		}
		if refused := c.refused.Load(); refused != nil {
			return outage{error: *refused}
		}
		return outage{error: nats.ErrDisconnected}
	}
	conn, err := nats.Connect(c.server.URL, slices.Concat([]nats.Option{nats.Name("nvstore relay")}, c.server.Options, []nats.Option{
		nats.RetryOnFailedConnect(false), nats.MaxReconnects(-1), nats.CustomReconnectDelay(backoff),
		nats.ReconnectBufSize(-1), // a buffered message could be sent long after its lease was given up
		nats.DisconnectErrHandler(func(*nats.Conn, error) {
			c.refused.Store(nil)
			c.interrupt(outage{error: nats.ErrDisconnected})
		}),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
			if err = fmt.Errorf("reconnecting to NATS: %w", err); !unreachable(err) && c.refused.Swap(&err) == nil {
				c.logger.Warn("the relay will try again", "error", err)
			}
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if errors.Is(err, nats.ErrPermissionViolation) {
				c.interrupt(err)
			}
		}),
	})...)
	if err != nil {
		if err = fmt.Errorf("connecting to NATS: %w", err); unreachable(err) {
			return outage{error: err}
		}
		return err
	}
	if c.conn = conn; c.server.Domain != "" {
		c.js, err = natsjs.NewWithDomain(conn, c.server.Domain)
	} else {
		c.js, err = natsjs.New(conn)
	}
	return err
}

// unreachable tells a server that is not there from one that refuses this client.
func unreachable(err error) bool {
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		_, malformed := errors.AsType[*net.AddrError](err)
		return !malformed && failure.Op != "remote error" // which is a TLS alert
	}
	// The client has no errors that match the first two, when they answer a new connection.
	busy := []string{nats.MAX_CONNECTIONS_ERR, "authentication timeout", nats.MAX_ACCOUNT_CONNECTIONS_ERR}
	return errors.Is(err, nats.ErrNoServers) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		slices.ContainsFunc(busy, func(words string) bool { return strings.HasSuffix(strings.ToLower(err.Error()), words) })
}

// classify says whether the failure of a call to JetStream's API is an outage.
func (c *connection) classify(doing string, err error) error {
	absent := errors.Is(err, nats.ErrNoResponders) || errors.Is(err, natsjs.ErrJetStreamNotEnabled)
	if absent {
		doing += ", on a server that may not have JetStream enabled"
	}
	err = fmt.Errorf("%s: %w", doing, err)
	refusal, refused := errors.AsType[*natsjs.APIError](err)
	switch {
	case absent:
		return outage{err, !c.established}
	case errors.Is(err, natsjs.ErrStreamNotFound), errors.Is(err, natsjs.ErrJetStreamNotEnabledForAccount):
		return outage{err, true}
	case refused && refusal.Code == 400:
		return err
	}
	return outage{error: err}
}

// ask calls JetStream's API, with a timeout.
func ask[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	return call(ctx)
}

func (c *connection) stream(ctx context.Context, name string) (natsjs.Stream, error) {
	stream, err := ask(ctx, func(ctx context.Context) (natsjs.Stream, error) { return c.js.Stream(ctx, name) })
	if err != nil {
		return nil, c.classify(fmt.Sprintf("looking up stream %q", name), err)
	}
	c.established = true
	return stream, nil
}

func backoff(failures int) time.Duration {
	wait := min(firstBackoff<<min(failures, 16), maxBackoff)
	return wait - rand.N(wait/2)
}

func sleep(ctx context.Context, while time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(while):
	}
}

// tookEffect reports whether a queue's operation has. The relay syncs for itself.
func tookEffect(err error) bool { return err == nil || errors.Is(err, nvstore.ErrNotDurable) }
