package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue/jetstream"
)

func init() { register(groupJobs, relayCommand) }

type relay struct {
	to, from, subject, stream, consumer, domain string
	ackWait                                     time.Duration
	drain, tlsFirst                             bool
	store                                       *nvstore.Options

	creds, nkey, user, password, token, certificate, key, authority string
}

// credential is a flag that falls back on the variable that the nats command reads.
type credential struct {
	value                 *string
	flag, variable, usage string
}

func (r *relay) credentials() []credential {
	return []credential{
		{&r.creds, "creds", "NATS_CREDS", "a user's credentials `FILE`"},
		{&r.nkey, "nkey", "NATS_NKEY", "a `FILE` with a user's NKey seed"},
		{&r.user, "user", "NATS_USER", "a user's `NAME`, or with no password a token"},
		{&r.password, "password", "NATS_PASSWORD", "the user's `PASSWORD`"},
		{&r.token, "token", "NATS_TOKEN", "an authentication `TOKEN`"},
		{&r.certificate, "tlscert", "NATS_CERT", "this client's TLS certificate `FILE`"},
		{&r.key, "tlskey", "NATS_KEY", "the `FILE` with that certificate's private key"},
		{&r.authority, "tlsca", "NATS_CA", "a `FILE` of the authorities that vouch for the server"},
	}
}

func relayCommand() *cobra.Command {
	var r relay
	command := &cobra.Command{
		Use:   "relay STORE QUEUE --to URL --subject S | --from URL --stream NAME",
		Short: "Carry jobs to or from NATS JetStream",
		Long: `With --to, publishes the queue's jobs to a subject that a stream listens to, and
acks each once the server has. With --from, enqueues a stream's messages, creating
the store and the queue if absent. Machines with one --consumer share its messages.

Outages are waited out and use no attempts. A kill loses no job, and repeats none if
the relay is back within the stream's duplicate window (--to) or the consumer's ack
wait (--from). A job that is too large for the server becomes a dead letter.

Other users can see a command line, so give secrets by file or by variable.`,
		Example: `  nvstore relay jobs.nv email --to nats://hub:4222 --subject jobs.email
  nvstore relay jobs.nv email --from nats://hub:4222 --stream JOBS --creds worker.creds`,
		Args: func(command *cobra.Command, args []string) error {
			if len(args) > 2 { // it is not quoted, since it may be a URL with a secret
				return usagef("unexpected argument after QUEUE; a URL goes after --to or --from")
			}
			return argumentsAsInUse(command, args)
		},
		ValidArgsFunction: completeNames(1),
		RunE:              r.run,
	}
	command.SetFlagErrorFunc(withoutValue)
	flags := command.Flags()
	flags.StringVar(&r.to, "to", "", "send to the server at this `URL`, or any of several with commas between")
	flags.StringVar(&r.from, "from", "", "receive from the server at this `URL`, or any of several")
	flags.StringVar(&r.subject, "subject", "", "the `SUBJECT` to publish to, or with --from the consumer's filter")
	flags.StringVar(&r.stream, "stream", "", "the `NAME` of the stream to receive from")
	flags.StringVar(&r.consumer, "consumer", "", "the durable consumer's `NAME`; it is created if absent (default nvstore)")
	flags.Var(newDuration(&r.ackWait), "ack-wait", "how long a new consumer waits for an ack before it delivers again (default 30s)")
	flags.BoolVar(&r.drain, "drain", false, "stop when nothing is left to carry")
	flags.StringVar(&r.domain, "js-domain", "", "the JetStream `DOMAIN`")
	flags.BoolVar(&r.tlsFirst, "tlsfirst", false, "begin TLS before the server's greeting")
	for _, c := range r.credentials() {
		flags.StringVar(c.value, c.flag, "", fmt.Sprintf("%s ($%s)", c.usage, c.variable))
	}
	r.store = creating(command)
	return command
}

// withoutValue cuts short the error about a flag such as -token=SECRET, which quotes all of it.
func withoutValue(_ *cobra.Command, err error) error {
	text := err.Error()
	if strings.HasPrefix(text, "unknown shorthand flag") {
		text, _, _ = strings.Cut(text, " in ")
		return errors.New(text + "; long flags begin with two dashes")
	}
	if strings.HasPrefix(text, "bad flag syntax") {
		return errors.New("bad flag syntax; long flags begin with two dashes")
	}
	return err
}

func (r *relay) run(command *cobra.Command, args []string) error {
	given := command.Flags().Changed
	sending := given("to")
	switch {
	case sending == given("from"):
		return usagef("relay needs either --to URL or --from URL")
	case sending && !given("subject"):
		return usagef("--to needs --subject")
	case sending && (given("stream") || given("consumer") || given("ack-wait")):
		return usagef("--stream, --consumer and --ack-wait go with --from")
	case !sending && !given("stream"):
		return usagef("--from needs --stream")
	}
	server, err := r.server()
	if err != nil {
		return err
	}
	send := jetstream.SendOptions{Server: server, Subject: r.subject, Drain: r.drain}
	receive := jetstream.ReceiveOptions{Server: server, Stream: r.stream, Consumer: r.consumer, Subject: r.subject, AckWait: r.ackWait, Drain: r.drain}
	if err = receive.Validate(); sending {
		err = send.Validate()
	}
	if err != nil {
		return withStatus(statusUsage, err)
	}
	ctx := command.Context()
	r.store.MustExist, r.store.Logger = sending, slog.New(warnings{})
	return withOptions(command, args[0], *r.store, func(st *nvstore.Store) error {
		if sending {
			if _, err := find(st, args[1]); err != nil {
				return err
			}
		}
		if _, err := openQueue(st, args[1]); err != nil {
			return err
		}
		if sending {
			err = jetstream.Send(ctx, st, args[1], send)
		} else {
			err = jetstream.Receive(ctx, st, args[1], receive)
		}
		return cmp.Or(adviseOnNATS(err), context.Cause(ctx))
	})
}

func (r *relay) server() (jetstream.Server, error) {
	for _, c := range r.credentials() {
		*c.value = cmp.Or(*c.value, os.Getenv(c.variable))
	}
	s := jetstream.Server{URL: cmp.Or(r.to, r.from), Domain: r.domain}
	add := func(wanted bool, option nats.Option) {
		if wanted {
			s.Options = append(s.Options, option)
		}
	}
	switch {
	case (r.certificate == "") != (r.key == ""):
		return s, usagef("--tlscert and --tlskey go together")
	case r.password != "" && r.user == "":
		return s, usagef("--password needs --user")
	case r.nkey != "":
		option, err := nats.NkeyOptionFromSeed(r.nkey)
		if err != nil {
			return s, unreadable("--nkey", err)
		}
		add(true, option)
	}
	for _, file := range []struct {
		flag, path string
		option     nats.Option
	}{
		{"--creds", r.creds, nats.UserCredentials(r.creds)},
		{"--tlscert or --tlskey", r.certificate, nats.ClientCert(r.certificate, r.key)},
		{"--tlsca", r.authority, nats.RootCAs(r.authority)},
	} {
		if file.path == "" {
			continue
		}
		if err := file.option(new(nats.Options)); err != nil {
			return s, unreadable(file.flag, err)
		}
		add(true, file.option)
	}
	add(r.password != "", nats.UserInfo(r.user, r.password))
	add(r.token != "" || r.user != "" && r.password == "", nats.Token(cmp.Or(r.token, r.user)))
	add(r.tlsFirst, nats.TLSHandshakeFirst())
	return s, nil
}

// unreadable leaves out a path that did not open, since it may be the secret and not its file.
func unreadable(flag string, err error) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		return advise(fmt.Errorf("reading %s: %w", flag, failure.Err), "the flag, or its variable, takes the path of a file")
	}
	return fmt.Errorf("reading %s: %w", flag, err)
}

func adviseOnNATS(err error) error {
	switch {
	case errors.Is(err, natsjs.ErrStreamNotFound):
		return advise(err, "check the name, or create the stream with `nats stream add`")
	case errors.Is(err, nats.ErrAuthorization), errors.Is(err, nats.ErrAuthExpired), errors.Is(err, nats.ErrAuthRevoked):
		return advise(err, "check the credentials: --creds, --nkey, --token, or --user and --password")
	case errors.Is(err, nats.ErrPermissionViolation):
		return advise(err, "give the NATS user that permission")
	}
	return err
}
