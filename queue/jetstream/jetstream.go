// Package jetstream relays a job queue through NATS JetStream, to and from other
// machines. Programs keep using their local queue, and so its speed and its
// tolerance of outages.
//
// [Send] publishes a queue's jobs to a subject, and [Receive] feeds a queue from a
// stream. Bodies travel unchanged, so any NATS client can be the other end. Headers,
// keys, priorities and groups travel too.
//
// No job is lost, whichever relay is killed and when. None is repeated either,
// provided that a relay which was killed or cut off is back in time: a sender within
// the stream's duplicate window, and a receiver that shares its consumer with other
// stores within the consumer's AckWait. A server that forgets can cause repeats too.
// The details are in docs/relay.md.
//
// Options that are not valid fail with nvstore.ErrSettings, before any connection is made.
//
// In the source, read send.go and receive.go first: each opens with its steps, and what a
// crash after each leaves. Both run in cycles, which an outage ends (connection.go), and keep
// about a second's worth of messages on the network (window.go). A receiver stores the
// acks that it owes as receipts (receipts.go).
package jetstream

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/nats-io/nats.go"

	"github.com/nvstore/nvstore"
)

// Server says how to reach JetStream.
type Server struct {
	// URL is a server's address, or several with commas between. There is no default.
	URL string
	// Options give credentials, TLS and the like. The relay sets those for
	// reconnecting, and the handlers of errors and disconnections.
	Options []nats.Option
	// Domain is the JetStream domain, if it is not the server's own.
	Domain string
}

// SendOptions are the settings of Send.
type SendOptions struct {
	Server Server
	// Subject is where the jobs are published. A stream must already listen to it.
	Subject string
	// Drain makes Send return once the queue has no unfinished job.
	Drain bool
}

// ReceiveOptions are the settings of Receive.
type ReceiveOptions struct {
	Server Server
	// Stream is the name of a stream, which must exist.
	Stream string
	// Consumer names the durable pull consumer, which is created if absent. Relays
	// with the same one divide its messages between them. The default is "nvstore".
	Consumer string
	// Subject, if set, is the consumer's filter. An existing consumer must have the same.
	Subject string
	// AckWait, if set, is how long the server waits for an ack before it delivers a message
	// again, by default 30 s. An existing consumer must have the same.
	AckWait time.Duration
	// Drain makes Receive return once all the consumer's messages are acknowledged.
	Drain bool
}

// Validate returns the nvstore.ErrSettings that Send would.
func (o SendOptions) Validate() error {
	return cmp.Or(o.Server.validate(), checkSubject(o.Subject, "*>"))
}

// Validate returns the nvstore.ErrSettings that Receive would.
func (o ReceiveOptions) Validate() error {
	err := cmp.Or(o.Server.validate(), checkName("stream", o.Stream), checkName("consumer", o.consumer()))
	switch {
	case err != nil:
		return err
	case o.AckWait != 0 && o.AckWait < minAckWait:
		return fmt.Errorf("%w: the ack wait is at least %v", nvstore.ErrSettings, minAckWait)
	case strings.Contains("."+o.Subject, ".>."):
		return fmt.Errorf("%w: the wildcard > can only end a subject", nvstore.ErrSettings)
	case o.Subject != "":
		return checkSubject(o.Subject, "")
	}
	return nil
}

func (o ReceiveOptions) consumer() string { return cmp.Or(o.Consumer, "nvstore") }

// validate refuses what the client would take for its default address, or quote in
// an error, secrets and all. A secret with a bare slash or comma would pass for a host.
func (s Server) validate() error {
	if strings.TrimSpace(s.URL) == "" {
		return fmt.Errorf("%w: the server's URL is empty, and there is no default", nvstore.ErrSettings)
	}
	for i, address := range strings.Split(s.URL, ",") {
		if address = strings.TrimSpace(address); !strings.Contains(address, "://") {
			if i > 0 && strings.Contains(address, "@") {
				return fmt.Errorf("%w: in a URL's user, password or token a comma is %%2C; in a list, a URL with one of those begins with its scheme", nvstore.ErrSettings)
			}
			address = "nats://" + address
		}
		u, err := url.Parse(address)
		if err != nil || u.Hostname() == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return fmt.Errorf("%w: a server's URL is like nats://HOST:PORT, with any user, password or token percent-encoded", nvstore.ErrSettings)
		}
		switch u.Scheme {
		case "nats", "tls", "ws", "wss":
		default:
			return fmt.Errorf("%w: a server's URL begins with nats, tls, ws or wss", nvstore.ErrSettings)
		}
	}
	if s.Domain != "" {
		return checkName("domain", s.Domain)
	}
	return nil
}

// The errors of these two quote nothing, since the text may be a misplaced URL.

func checkSubject(subject, wildcards string) error {
	for token := range strings.SplitSeq(subject, ".") {
		if token == "" || strings.ContainsFunc(token, blank) {
			return fmt.Errorf("%w: a subject is words with dots between, and no spaces", nvstore.ErrSettings)
		}
		if len(token) == 1 && strings.Contains(wildcards, token) {
			return fmt.Errorf("%w: cannot publish to a subject with a wildcard", nvstore.ErrSettings)
		}
	}
	return nil
}

func checkName(of, name string) error {
	const longest = 255
	if name == "" || len(name) > longest || strings.ContainsAny(name, `.*>/\`) || strings.ContainsFunc(name, blank) {
		return fmt.Errorf(`%w: a %s's name has 1 to %d bytes, and no spaces or any of . * > / \`, nvstore.ErrSettings, of, longest)
	}
	return nil
}

func blank(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }
