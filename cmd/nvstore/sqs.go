package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/net/netutil"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/sqs"
)

func init() { register(groupJobs, sqsCommand) }

const accessKeyVariable, secretKeyVariable = "NVSTORE_SQS_ACCESS_KEY", "NVSTORE_SQS_SECRET_KEY"

type sqsServer struct {
	address, keysFile, certificate, certificateKey string
	connections                                    uint16
	options                                        sqs.Options
}

func sqsCommand() *cobra.Command {
	var s sqsServer
	command := &cobra.Command{
		Use:   "sqs STORE",
		Short: "Serve the job queues over the Amazon SQS protocol",
		Long: `Lets any SQS client use the store's job queues. It creates the store if absent.
Several servers can share a store, with Go programs and "nvstore work", and any of
them can be killed. A send or a delete is answered once it is durable.

Requests must be signed with the key in ` + accessKeyVariable + ` and
` + secretKeyVariable + `, or with one from --keys. Every key may do everything.`,
		Example: `  nvstore sqs jobs.nv --anonymous
  nvstore sqs jobs.nv --listen :9324 --keys keys.txt --tls-cert cert.pem --tls-key key.pem`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	flags := command.Flags()
	flags.StringVar(&s.address, "listen", "127.0.0.1:9324", "serve on this `HOST:PORT`")
	flags.StringVar(&s.keysFile, "keys", "", "a `FILE` with an access key's id and its secret on each line")
	flags.BoolVar(&s.options.Anonymous, "anonymous", false, "check no keys, and admit every program on this machine; only on loopback")
	flags.BoolVar(&s.options.NoSync, "no-sync", false, "answer at once, so that a power cut can lose the last 100 ms")
	flags.StringVar(&s.certificate, "tls-cert", "", "serve HTTPS with the certificate chain in this `FILE`")
	flags.StringVar(&s.certificateKey, "tls-key", "", "the `FILE` with that certificate's private key")
	flags.Uint16Var(&s.connections, "max-connections", 4096, "serve at most `N` connections at once; more wait")
	store := creating(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := s.readKeys(); err != nil {
			return err
		}
		listener, scheme, err := s.listen()
		if err != nil {
			return err
		}
		defer listener.Close()
		store.Logger = slog.New(warnings{})
		s.options.Logger = store.Logger
		return withOptions(command, args[0], *store, func(st *nvstore.Store) error {
			handler, err := sqs.NewHandler(st, s.options)
			if err != nil {
				return err
			}
			notef("serving SQS at %s://%v", scheme, listener.Addr())
			return serveSQS(command.Context(), st, listener, handler)
		})
	}
	return command
}

// readKeys never puts what it has read in an error.
func (s *sqsServer) readKeys() error {
	id, secret := os.Getenv(accessKeyVariable), os.Getenv(secretKeyVariable)
	switch given := s.keysFile != "" || id != "" || secret != ""; {
	case s.options.Anonymous && given:
		return usagef("--anonymous would ignore the keys in --keys or %s", accessKeyVariable)
	case s.options.Anonymous:
		return nil
	case !given:
		return advise(usagef("sqs needs keys"), fmt.Sprintf("set %s and %s, or give --keys, or on loopback --anonymous", accessKeyVariable, secretKeyVariable))
	case (id == "") != (secret == ""):
		return usagef("%s and %s go together", accessKeyVariable, secretKeyVariable)
	}
	if s.options.Keys = map[string]string{}; id != "" {
		s.options.Keys[id] = secret
	}
	if s.keysFile == "" {
		return nil
	}
	text, err := os.ReadFile(s.keysFile)
	if err != nil {
		return err
	}
	for i, line := range strings.Split(string(text), "\n") {
		switch fields := strings.Fields(line); {
		case len(fields) == 0 || strings.HasPrefix(fields[0], "#"):
		case len(fields) != 2:
			return usagef("%s, line %d: want an access key's id, a space and its secret", s.keysFile, i+1)
		case cmp.Or(s.options.Keys[fields[0]], fields[1]) != fields[1]:
			return usagef("%s, line %d: that id already has another secret", s.keysFile, i+1)
		default:
			s.options.Keys[fields[0]] = fields[1]
		}
	}
	if len(s.options.Keys) == 0 {
		return usagef("%s has no keys", s.keysFile)
	}
	return nil
}

func (s *sqsServer) listen() (_ net.Listener, scheme string, err error) {
	if _, port, _ := net.SplitHostPort(s.address); port == "" {
		return nil, "", usagef("--listen wants an address such as 127.0.0.1:9324, not %q", s.address)
	}
	address, err := net.ResolveTCPAddr("tcp", s.address)
	switch {
	case err != nil:
		return nil, "", advise(err, "give --listen another address")
	case s.options.Anonymous && !address.IP.IsLoopback():
		return nil, "", advise(usagef("--anonymous is only for a loopback address, not %q", s.address), "listen on 127.0.0.1, or give keys")
	case (s.certificate == "") != (s.certificateKey == ""):
		return nil, "", usagef("--tls-cert and --tls-key go together")
	case s.connections == 0:
		return nil, "", usagef("--max-connections is at least 1")
	}
	var secure *tls.Config
	if s.certificate != "" {
		certificate, err := tls.LoadX509KeyPair(s.certificate, s.certificateKey)
		if err != nil {
			return nil, "", fmt.Errorf("reading --tls-cert and --tls-key: %w", err)
		}
		// It offers no HTTP/2, whose streams would get round the limit on connections.
		secure = &tls.Config{Certificates: []tls.Certificate{certificate}}
	}
	listener, err := net.ListenTCP("tcp", address)
	if err != nil {
		return nil, "", advise(err, "give --listen another address")
	}
	limited := netutil.LimitListener(listener, int(s.connections))
	if secure != nil {
		return tls.NewListener(limited, secure), "https", nil
	}
	if !address.IP.IsLoopback() {
		notef("without --tls-cert, whoever sees the traffic can read it, and repeat a request for 15 minutes")
	}
	return limited, "http", nil
}

// serveSQS serves until the context ends or the store is deleted, and then answers the requests that it has.
func serveSQS(ctx context.Context, st *nvstore.Store, listener net.Listener, handler *sqs.Handler) error {
	// The data is not in Go's heap, which is so small that it would be collected every few hundred
	// requests. This block is never touched, so it spaces collections out and takes no memory itself.
	defer runtime.KeepAlive(make([]byte, 32<<20))
	server := &http.Server{
		Handler:           handler,
		MaxHeaderBytes:    64 << 10,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      90 * time.Second, // from the end of the headers, so it includes the body and a long poll
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          log.New(os.Stderr, "nvstore: ", 0),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	var err error
	for err == nil {
		select {
		case err = <-failed:
		case <-ctx.Done():
			err = ctx.Err()
		case <-time.After(time.Second):
			if gone := sessionOf(st).Confirm(); errors.Is(gone, nvstore.ErrNoStore) {
				err = gone
			}
		}
	}
	err = errors.Join(err, handler.Close())
	grace, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close() // it fails only for the listener, which Shutdown has closed
	}
	return err
}
