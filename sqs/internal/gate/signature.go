package gate

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

const (
	algorithm  = "AWS4-HMAC-SHA256"
	service    = "sqs"
	timeLayout = "20060102T150405Z"
	maxSkew    = 15 * time.Minute
	maxExpiry  = 7 * 24 * time.Hour
)

// claim is what a request says of its signature, in its Authorization header or in its URL.
type claim struct {
	keyID, region, service string
	headers                []string
	signature              string
	signed                 time.Time
	life                   time.Duration
	inURL                  bool
}

// claimOf returns the region, if it can, even with an error.
func claimOf(r *http.Request) (c claim, err error) {
	var scheme, credential, headers, date string
	if authorization := r.Header.Get("Authorization"); authorization != "" {
		var fields string
		scheme, fields, _ = strings.Cut(authorization, " ")
		for field := range strings.SplitSeq(fields, ",") {
			switch name, value, _ := strings.Cut(strings.TrimSpace(field), "="); name {
			case "Credential":
				credential = value
			case "SignedHeaders":
				headers = value
			case "Signature":
				c.signature = value
			}
		}
		date, c.life = r.Header.Get("X-Amz-Date"), maxSkew
	} else if query := r.URL.Query(); query.Has("X-Amz-Signature") {
		scheme, credential, headers = query.Get("X-Amz-Algorithm"), query.Get("X-Amz-Credential"), query.Get("X-Amz-SignedHeaders")
		date, c.signature, c.inURL, c.life = query.Get("X-Amz-Date"), query.Get("X-Amz-Signature"), true, maxSkew
		if expires, err := strconv.ParseUint(query.Get("X-Amz-Expires"), 10, 32); err == nil {
			c.life = min(time.Duration(expires)*time.Second, maxExpiry)
		}
	} else {
		return c, wire.MissingAuthenticationToken.Errorf("Request is missing Authentication Token")
	}

	scope := strings.Split(credential, "/")
	if scheme != algorithm || len(scope) != 5 || !isRegion(scope[2]) || headers == "" || c.signature == "" {
		return c, wire.IncompleteSignature.Errorf("The request must be signed with %s, and give Credential, SignedHeaders and Signature.", algorithm)
	}
	c.keyID, c.region, c.service, c.headers = scope[0], scope[2], scope[3], strings.Split(headers, ";")
	if c.signed, err = time.Parse(timeLayout, date); err != nil {
		return c, wire.IncompleteSignature.Errorf("The request must give X-Amz-Date in the ISO 8601 basic format.")
	}
	return c, nil
}

func isRegion(text string) bool {
	return len(text) <= 64 && !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' })
}

// keyFor checks all of a claim but the signature itself.
func (g *Gate) keyFor(r *http.Request, c *claim) (*key, error) {
	k, now := g.keys[c.keyID], g.now().UTC()
	switch {
	case k == nil:
		return nil, wire.InvalidClientTokenID.Errorf("The security token included in the request is invalid.")
	case c.service != service:
		return nil, wire.SignatureDoesNotMatch.Errorf("Credential should be scoped to correct service: '%s'.", service)
	case r.Header["X-Amz-Target"] != nil && !slices.Contains(c.headers, "x-amz-target"): // or the body could be given another action
		return nil, wire.IncompleteSignature.Errorf("The header X-Amz-Target must be signed.")
	case now.After(c.signed.Add(c.life)):
		return nil, wire.SignatureDoesNotMatch.Errorf("Signature expired: %s is now earlier than %s", c.signed.Format(timeLayout), now.Add(-c.life).Format(timeLayout))
	case c.signed.After(now.Add(maxSkew)):
		return nil, wire.SignatureDoesNotMatch.Errorf("Signature not yet current: %s is still later than %s", c.signed.Format(timeLayout), now.Add(maxSkew).Format(timeLayout))
	}
	return k, nil
}

type key struct {
	credentials aws.Credentials
	// last is the signer of the last genuine request. A signer keeps a derived key for
	// every region that it meets, so one for all requests would let a stranger fill memory.
	last atomic.Pointer[regionSigner]
}

type regionSigner struct {
	*v4.Signer
	region string
}

func newKey(id, secret string) *key {
	return &key{credentials: aws.Credentials{AccessKeyID: id, SecretAccessKey: secret}}
}

var errMismatch = wire.SignatureDoesNotMatch.Errorf("The request signature we calculated does not match the signature you provided. " +
	"Check your AWS Secret Access Key and signing method.")

// verify signs what the client says that it signed, and compares.
func (k *key) verify(r *http.Request, c *claim, body []byte) error {
	again, err := signedPart(r, c, len(body))
	if err != nil {
		return err
	}
	signer := k.last.Load()
	fresh := signer == nil || signer.region != c.region
	if fresh {
		signer = &regionSigner{v4.NewSigner(func(o *v4.SignerOptions) { o.DisableHeaderHoisting = true }), c.region}
	}
	sum := sha256.Sum256(body)
	payload := hex.EncodeToString(sum[:])
	var signed string
	if c.inURL {
		signed, _, err = signer.PresignHTTP(r.Context(), k.credentials, again, payload, service, c.region, c.signed)
	} else {
		err = signer.SignHTTP(r.Context(), k.credentials, again, payload, service, c.region, c.signed)
		signed = again.Header.Get("Authorization")
	}
	if err != nil {
		return err
	}
	// The signature is the last field, both of the URL and of the header.
	if subtle.ConstantTimeCompare([]byte(signed[strings.LastIndexByte(signed, '=')+1:]), []byte(c.signature)) != 1 {
		return errMismatch
	}
	if fresh {
		k.last.Store(signer)
	}
	return nil
}

// signedPart returns the request as the client sent it, with only the headers that it signed.
func signedPart(r *http.Request, c *claim, bodySize int) (*http.Request, error) {
	asked, err := url.ParseRequestURI(r.RequestURI) // with any prefix that has been stripped since
	if err != nil {
		asked = new(*r.URL)
	}
	// With no scheme, the signer leaves a default port in the host.
	asked.Scheme, asked.Host = "", ""
	query, err := url.ParseQuery(asked.RawQuery)
	if err != nil { // the signer would skip the parameter, and so leave it unsigned
		return nil, wire.MalformedQueryString.Errorf("The URL's query is malformed.")
	}
	if c.inURL {
		query.Del("X-Amz-Signature")
		asked.RawQuery = query.Encode()
	}
	again := &http.Request{Method: r.Method, URL: asked, Host: r.Host, Header: make(http.Header, len(c.headers))}
	for _, name := range c.headers {
		switch {
		case name == "host", name == "x-amz-date" && !c.inURL: // which the signer adds
		case name == "content-length":
			again.ContentLength = int64(bodySize)
		case name == "transfer-encoding":
			again.Header[name] = r.TransferEncoding
		default:
			// In lower case the signer keeps even those that it would not sign itself, as some SDKs do User-Agent.
			again.Header[name] = r.Header.Values(name)
		}
	}
	return again, nil
}
