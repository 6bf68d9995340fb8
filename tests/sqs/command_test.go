//go:build linux

package sqs

import (
	"bufio"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"net/http/httptrace"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"

	"github.com/nvstore/nvstore/internal/testbed"
)

func TestTLS(t *testing.T) {
	donor := httptest.NewTLSServer(nil) // of a certificate for loopback, and of a client that trusts it
	donor.Close()
	pair, file := donor.TLS.Certificates[0], filepath.Join(t.TempDir(), "pair.pem")
	testbed.Succeed(t, os.WriteFile(file, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(pair.PrivateKey))})...), 0o600))
	s := startServer(t, newStore(t), "--tls-cert", file, "--tls-key", file)
	url := createQueue(t, s.client(func(o *sdk.Options) { o.HTTPClient = donor.Client() }), "q", nil)
	expect(t, []any{*url, s.url[:6]}, []any{s.url + "/000000000000/q", "https:"})
}

func (s *server) dial(t testing.TB) (net.Conn, *bufio.Reader) {
	conn := must(net.Dial("tcp", strings.TrimPrefix(s.url, "http://")))
	t.Cleanup(func() { conn.Close() })
	return conn, bufio.NewReader(conn)
}

func TestHeadersConnectionsAndSlowClientsAreBounded(t *testing.T) {
	t.Parallel()
	s := startServer(t, newStore(t), "--max-connections", "1")
	conn, replies := s.dial(t)
	fmt.Fprintf(conn, "POST / HTTP/1.1\r\nHost: localhost\r\nX: %s\r\n\r\n", strings.Repeat("x", 100<<10))
	expect(t, firstLine(replies), "HTTP/1.1 431 Request Header Fields Too Large\r\n")

	// The only place goes to a client that never ends its headers. The next is served once that has been cut off.
	slow, _ := s.dial(t)
	fmt.Fprint(slow, "POST / HTTP/1.1\r\n")
	must(s.client().ListQueues(t.Context(), nil))
	testbed.Succeed(t, slow.SetReadDeadline(time.Now().Add(time.Second)))
	if _, err := io.ReadAll(slow); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("two connections were served at once")
	}
}

func TestSIGTERMAnswersLongPolls(t *testing.T) {
	t.Parallel()
	s := startServer(t, newStore(t))
	c := s.client(func(o *sdk.Options) { o.RetryMaxAttempts = 1 })
	q := createQueue(t, c, "q", nil)
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{WroteRequest: func(httptrace.WroteRequestInfo) {
		time.AfterFunc(2*time.Second, func() { _ = s.Process.Signal(syscall.SIGTERM) })
	}})
	expect(t, len(must(c.ReceiveMessage(ctx, &sdk.ReceiveMessageInput{QueueUrl: q, WaitTimeSeconds: 20})).Messages), 0)
	expect(t, s.Rest(), "")
}

func TestAServerEndsWhenItsStoreIsDeleted(t *testing.T) {
	t.Parallel()
	store := newStore(t)
	s := startServer(t, store)
	testbed.Succeed(t, os.Rename(store, store+".old")) // or the server might add a file during the removal
	testbed.Succeed(t, os.RemoveAll(store+".old"))
	if log := s.Rest(); !strings.Contains(log, "deleted or replaced") {
		t.Error(log)
	}
}

func TestTheShellSharesTheQueues(t *testing.T) {
	t.Parallel()
	store := newStore(t)
	c := startServer(t, store).client()
	q := createQueue(t, c, "q", nil)
	output(t, exec.Command(program, "push", store, "q", "from the shell"))
	expect(t, *must(c.ReceiveMessage(t.Context(), &sdk.ReceiveMessageInput{QueueUrl: q, VisibilityTimeout: 3600})).Messages[0].Body, "from the shell")
	worker := testbed.Start(t, exec.Command(program, "work", store, "q", "--line", "--", "cat"))
	must(c.SendMessage(t.Context(), &sdk.SendMessageInput{QueueUrl: q, MessageBody: new("from a client")}))
	expect(t, worker.Hear(), "from a client")
}
