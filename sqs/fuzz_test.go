package sqs

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"encoding/xml"
	"io"
	"maps"
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/nvstore/nvstore/internal/fuzzing"
)

// fuzzProtocol holds that any request gets a reply that its protocol can read, and none of the server's faults.
func fuzzProtocol(f *testing.F, query bool) {
	c := newClient(f, nil)
	c.query = query
	succeed(c.handler.Close()) // so that no long poll waits
	names := slices.Sorted(maps.Keys(actions))
	fields := list{
		"QueueName", "q", "MessageBody", "m", "MessageGroupId", "g", "ReceiptHandle", "h", "VisibilityTimeout", 0, "SourceArn", arnOf("q"),
		"Label", "l", "AWSAccountIds", list{account}, "Actions", list{"*"}, "Tags", obj{"k": "v"}, "AttributeNames", list{"All"},
		"MessageAttributes", obj{"n": value("Number", "1e3"), "b": value("Binary", "AP8=")}, "Entries", list{obj{"Id": "a", "MessageBody": "m"}},
	}
	for i, name := range names {
		for queueName, given := range map[string]obj{"q": {"Policy": `{"Statement":{}}`}, "q.fifo": {"RedrivePolicy": redriveTo("q", 1)}} {
			f.Add(uint8(i), must(io.ReadAll(c.request(name, on(queueName, append(fields, "Attributes", given)...)).Body)))
		}
	}
	f.Fuzz(func(t *testing.T, action uint8, body []byte) {
		c.t = t
		c.create("q")
		c.create("q.fifo")
		w, r := httptest.NewRecorder(), post("/", string(body))
		if !query {
			r = jsonRequest(names[int(action)%len(names)], string(body))
		}
		fuzzing.Bounded(t, len(body), fuzzing.Request, func() { c.handler.ServeHTTP(w, r) })
		readable := json.Valid(w.Body.Bytes())
		if query {
			readable = xml.Unmarshal(w.Body.Bytes(), new(xmlElement)) == nil
		}
		if !readable || w.Code == http.StatusInternalServerError {
			t.Errorf("%d %q", w.Code, w.Body)
		}
	})
}

func FuzzJSON(f *testing.F)  { fuzzProtocol(f, false) }
func FuzzQuery(f *testing.F) { fuzzProtocol(f, true) }

// FuzzBody holds that a body is either refused or comes back exactly, from one protocol to the other.
func FuzzBody(f *testing.F) {
	sender := newClient(f, nil)
	sender.query = true
	sender.create("q")
	for _, seed := range []string{"a", "\r\n", "\x7f\u0085\u2028", "\xed\xa0\x80", "\ufffd", "\ufffe", "&#13;"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		c := *sender
		if c.t = t; c.try("SendMessage", on("q", "MessageBody", body))["Status"] != "" {
			return
		}
		c.expect(c.receive("q", "VisibilityTimeout", 0)["Messages.0.Body"], body)
		c.query = false
		got := c.receive("q")
		c.expect(got["Messages.0.Body"], body)
		c.delete("q", got.handle(0))
	})
}

func FuzzHandle(f *testing.F) {
	ours, theirs := secret("one queue's"), secret("another's")
	issued := receipt{uuid.UUID{1, 2, 3}, 7, time.UnixMilli(1e12)}
	handle := ours.handleOf(issued)
	f.Add(handle)
	f.Add(theirs.handleOf(issued))
	f.Add(handle[:60] + "\n\n\n\n")
	for i := range handleSize {
		altered := bytes.Clone(must(base64.StdEncoding.DecodeString(handle)))
		altered[i] ^= 1
		f.Add(base64.StdEncoding.EncodeToString(altered))
	}
	f.Fuzz(func(t *testing.T, given string) {
		fuzzing.Bounded(t, len(given), fuzzing.Parser, func() {
			if got, genuine := ours.receiptOf(given); genuine != (given == handle) || genuine && got != issued {
				t.Errorf("%q is taken for %v, %v", given, got, genuine)
			}
		})
	})
}

// FuzzAttribute reads a text as each sort of policy, and as a number.
func FuzzAttribute(f *testing.F) {
	for _, seed := range []string{
		redriveTo("q", 3), `{"redrivePermission":"byQueue","sourceQueueArns":["` + arnOf("q") + `"]}`, `{"Statement":[{"Sid":"a"},1]}`, "-00.10e+126", "1e999999999",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		fuzzing.Bounded(t, len(text), fuzzing.Parser, func() {
			if once := canonical(text); canonical(once) != once {
				t.Errorf("%q has the forms %q and %q", text, once, canonical(once))
			}
			if p, err := parseRedrivePolicy(text); err == nil {
				if again, err := parseRedrivePolicy(encode(p)); err != nil || again != p {
					t.Errorf("%+v is read again as %+v, %v", p, again, err)
				}
			}
			if p, err := parseAllowPolicy(text); err == nil {
				if again, err := parseAllowPolicy(encode(p)); err != nil || !slices.Equal(again.Sources, p.Sources) {
					t.Errorf("%+v is read again as %+v, %v", p, again, err)
				}
			}
			if p, err := parsePolicy(text); err == nil && p.indexOf("a") >= len(p.statements) {
				t.Errorf("%q has a statement past its last", text)
			}
			if number, err := strconv.ParseFloat(text, 64); isNumber(text) && (err != nil || math.Abs(number) > 1e126 || number != 0 && math.Abs(number) < 1e-128) {
				t.Errorf("%q passes for a number, and is %v, %v", text, number, err)
			}
		})
	})
}
