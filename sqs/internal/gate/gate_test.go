package gate

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

const body, secret = "Action=ListQueues", "hunter2"

var now = time.Date(2031, 1, 31, 9, 0, 0, 0, time.UTC)

func newGate(t testing.TB, keys map[string]string) *Gate {
	g, err := New(keys, keys == nil)
	if err != nil {
		t.Fatal(err)
	}
	g.now = func() time.Time { return now }
	return g
}

func local(target string) *http.Request {
	r := httptest.NewRequest("POST", target, strings.NewReader(body))
	r.Host, r.RemoteAddr = "localhost:9324", "127.0.0.1:5000"
	return r
}

// verdict returns the code of a refusal, or "".
func verdict(t *testing.T, g *Gate, r *http.Request) string {
	admitted, err := g.Admit(httptest.NewRecorder(), r)
	if err == nil {
		admitted.Release()
		return ""
	}
	refusal, ok := errors.AsType[*wire.Error](err)
	if !ok || strings.Contains(err.Error(), secret) {
		t.Fatal(err)
	}
	return refusal.Code
}

type signing struct {
	id, secret, service string
	at                  time.Time
	inURL               bool
}

func (s signing) sign(t testing.TB) *http.Request {
	r, sum := local("/000000000000/a%20b?x=1+2"), sha256.Sum256([]byte(body))
	credentials, payload := aws.Credentials{AccessKeyID: s.id, SecretAccessKey: s.secret}, hex.EncodeToString(sum[:])
	var err error
	if s.inURL {
		r.URL.RawQuery += "&X-Amz-Expires=60"
		var target string
		target, _, err = v4.NewSigner().PresignHTTP(t.Context(), credentials, r, payload, s.service, "eu-west-1", s.at)
		r = local(target)
	} else {
		r.Header.Set("X-Amz-Target", "AmazonSQS.ListQueues")
		err = v4.NewSigner().SignHTTP(t.Context(), credentials, r, payload, s.service, "eu-west-1", s.at)
	}
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestSignatures(t *testing.T) {
	const mismatch = "SignatureDoesNotMatch"
	g := newGate(t, map[string]string{"id": secret, "other": "else"})
	for _, inURL := range []bool{false, true} {
		for s, want := range map[signing]string{
			{"id", secret, "sqs", now, inURL}:                        "",
			{"other", "else", "sqs", now.Add(time.Minute), inURL}:    "",
			{"id", "else", "sqs", now, inURL}:                        mismatch,
			{"id", secret, "sns", now, inURL}:                        mismatch,
			{"id", secret, "sqs", now.Add(-16 * time.Minute), inURL}: mismatch,
			{"id", secret, "sqs", now.Add(16 * time.Minute), inURL}:  mismatch,
			{"id", secret, "sqs", now.Add(-2 * time.Minute), inURL}:  map[bool]string{true: mismatch}[inURL],
			{"nobody", secret, "sqs", now, inURL}:                    "InvalidClientTokenId",
		} {
			if got := verdict(t, g, s.sign(t)); got != want {
				t.Errorf("%+v: got %q, want %q", s, got, want)
			}
		}
		for name, tamper := range map[string]func(*http.Request){
			"body":             func(r *http.Request) { r.Body = io.NopCloser(strings.NewReader(strings.ToUpper(body))) },
			"host":             func(r *http.Request) { r.Host = "elsewhere" },
			"method":           func(r *http.Request) { r.Method = "GET" },
			"path":             func(r *http.Request) { r.RequestURI = "/x" + r.RequestURI },
			"query":            func(r *http.Request) { r.RequestURI += "&QueueUrl=other" },
			"unparsable query": func(r *http.Request) { r.RequestURI += "&QueueUrl=other;" },
			"action":           func(r *http.Request) { r.Header.Set("X-Amz-Target", "AmazonSQS.DeleteQueue") },
		} {
			r := signing{"id", secret, "sqs", now, inURL}.sign(t)
			if tamper(r); verdict(t, g, r) == "" {
				t.Errorf("a request with another %s passed (signed in its URL: %v)", name, inURL)
			}
		}
	}
	for authorization, want := range map[string]string{"": "MissingAuthenticationToken", "Basic aWQ6": "IncompleteSignature", algorithm + " Credential=id": "IncompleteSignature"} {
		r := local("/")
		if r.Header.Set("Authorization", authorization); verdict(t, g, r) != want {
			t.Errorf("%q does not give %s", authorization, want)
		}
	}
}

// The signature was computed apart from the SDK, which would sign neither User-Agent nor a default port.
func TestAnyHeaderMayBeSigned(t *testing.T) {
	r := local("/")
	r.Host = "localhost:80"
	r.Header.Set("User-Agent", "aws-sdk-dotnet")
	r.Header.Set("X-Amz-Date", "20310131T090000Z")
	r.Header.Set("Authorization", algorithm+" Credential=id/20310131/eu-west-1/sqs/aws4_request,SignedHeaders=host;user-agent;x-amz-date,"+
		"Signature=f5fa7f2f45db7c88f9bb5c80b4b3211b56c9824378978d867860692db49ae345")
	if got := verdict(t, newGate(t, map[string]string{"id": secret}), r); got != "" {
		t.Error(got)
	}
}

func TestAnonymousAccessIsForLocalPrograms(t *testing.T) {
	g := newGate(t, nil)
	for host, admitted := range map[string]bool{
		"localhost": true, "127.0.0.1:1": true, "[::1]:1": true, "sqs.localhost:1": true,
		"": false, "0.0.0.0:1": false, "rebound.example:1": false, "localhost.example": false, "127.0.0.1.example": false,
	} {
		r := local("/")
		if r.Host = host; (verdict(t, g, r) == "") != admitted {
			t.Errorf("host %q: admitted is not %v", host, admitted)
		}
	}
	for name, value := range map[string]string{"Origin": "null", "Sec-Fetch-Site": "cross-site", "Referer": "http://example/", "User-Agent": "Mozilla/5.0"} {
		r := local("/")
		if r.Header.Set(name, value); verdict(t, g, r) != "AccessDenied" {
			t.Errorf("a request with %s passed", name)
		}
	}
	r := local("/")
	if r.RemoteAddr = "192.0.2.1:5000"; verdict(t, g, r) != "AccessDenied" {
		t.Error("a request from another machine passed")
	}
}

func TestBodiesAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate(t, nil)
		sized := func(declared int64, size int) *http.Request {
			r := local("/")
			r.ContentLength, r.Body = declared, io.NopCloser(strings.NewReader(strings.Repeat("x", size)))
			return r
		}
		broken := local("/")
		broken.Body = io.NopCloser(iotest.ErrReader(io.ErrUnexpectedEOF))
		for r, want := range map[*http.Request]string{
			sized(MaxBody+1, 0): "RequestEntityTooLarge", sized(-1, MaxBody+1): "RequestEntityTooLarge", sized(-1, MaxBody): "", broken: "RequestTimeout",
		} {
			if got := verdict(t, g, r); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
		for range largeBodies {
			if _, err := g.Admit(httptest.NewRecorder(), sized(-1, smallBody)); err != nil {
				t.Fatal(err)
			}
		}
		if large, small := verdict(t, g, sized(-1, smallBody)), verdict(t, g, local("/")); large != "ServiceUnavailable" || small != "" {
			t.Errorf("with every turn taken, a large body gets %q and a small one %q", large, small)
		}
	})
}
