package sqs

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"encoding/xml"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/nvstore/nvstore"
)

func jsonRequest(action, body string) *http.Request {
	r := post("/", body)
	r.Header.Set("X-Amz-Target", "AmazonSQS."+action)
	return r
}

func TestRepliesHaveEachProtocolsForm(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	raw := func(r *http.Request) string {
		w := httptest.NewRecorder()
		c.handler.ServeHTTP(w, r)
		body := strings.ReplaceAll(w.Body.String(), uuid.MustParse(w.Header().Get("X-Amzn-Requestid")).String(), "ID")
		return strings.TrimSpace(w.Header().Get("Content-Type") + " " + body + w.Header().Get("X-Amzn-Query-Error"))
	}
	const prologue, namespace = `text/xml <?xml version="1.0"?>`, ` xmlns="http://queue.amazonaws.com/doc/2012-11-05/">`
	const metadata = `<ResponseMetadata><RequestId>ID</RequestId></ResponseMetadata>`
	c.expect(raw(post("/", "Action=CreateQueue&QueueName=q")),
		prologue+`<CreateQueueResponse`+namespace+`<CreateQueueResult><QueueUrl>`+base+`q</QueueUrl></CreateQueueResult>`+metadata+`</CreateQueueResponse>`)
	c.expect(raw(post("/000000000000/q", "Action=DeleteQueue")), prologue+`<DeleteQueueResponse`+namespace+metadata+`</DeleteQueueResponse>`)
	c.expect(raw(post("/000000000000/q", "Action=DeleteQueue")), prologue+`<ErrorResponse`+namespace+`<Error><Type>Sender</Type>`+
		`<Code>AWS.SimpleQueueService.NonExistentQueue</Code><Message>The specified queue does not exist.</Message><Detail/></Error><RequestId>ID</RequestId></ErrorResponse>`)
	c.expect(raw(jsonRequest("GetQueueUrl", `{"QueueName":"q"}`)), `application/x-amz-json-1.0 {"__type":"com.amazonaws.sqs#QueueDoesNotExist",`+
		`"message":"The specified queue does not exist."}`+"\nAWS.SimpleQueueService.NonExistentQueue;Sender")
	c.expect(len(actions), 23)
}

func TestRequestsInUnusualForms(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	c.create("q")
	get := post("/000000000000/q/?Action=SendMessage&MessageBody=a+b&MessageAttribute.Name=k&MessageAttribute.Value.DataType=String&MessageAttribute.Value.StringValue=v", "")
	get.Method = "GET"
	get.Header.Set("X-Amzn-Trace-Id", "Root=1")
	c.expect(serve(c.handler, get)["Status"], "")
	got := serve(c.handler, post("/queue/q", "Action=ReceiveMessage&AttributeName=All&MessageAttributeNames.member.1=k"))
	c.expect(list{got.bodies(), got["Messages.0.MessageAttributes.k.StringValue"], got["Messages.0.Attributes.AWSTraceHeader"]}, "[a b v Root=1]")
	c.expect(serve(c.handler, jsonRequest("SendMessage", `{"QueueUrl":"q","MessageBody":"\ud83d\ude00\\ud800"}`))["MD5OfMessageBody"], digest([]byte(`😀\ud800`)))

	mounted := post("/sqs/", "Action=GetQueueUrl&QueueName=q")
	mounted.Host = "[::1]:80"
	mounted.Header.Set("X-Forwarded-Proto", "https")
	c.expect(serve(http.StripPrefix("/sqs", c.handler), mounted)["QueueUrl"], "https://[::1]:80/sqs/000000000000/q")

	for code, requests := range map[string][]*http.Request{
		"InvalidMessageContents": {
			jsonRequest("SendMessage", `{"QueueUrl":"q","MessageBody":"\ud800"}`), jsonRequest("SendMessage", `{"QueueUrl":"q","MessageBody":"\udc00\ud800x"}`),
			jsonRequest("SendMessage", "{\"QueueUrl\":\"q\",\"MessageBody\":\"\xff\"}"), post("/q", "Action=SendMessage&MessageBody=%ff"),
		},
		"MalformedInput":        {jsonRequest("ListQueues", "{"), jsonRequest("ListQueues", `{"MaxResults":"1"}`)},
		"MalformedQueryString":  {post("/", "Action=ListQueues&a=%zz"), post("/", "Action=ListQueues"+strings.Repeat("&a", 3000))},
		"MissingAction":         {post("/", "")},
		"InvalidParameterValue": {post("/", "Action=ListQueues&MaxResults=x"), post("/q?MessageBody=a", "Action=SendMessage&MessageBody=b")},
	} {
		for _, r := range requests {
			c.expect(serve(c.handler, r)["Code"], code)
		}
	}
}

func TestAHandlerNeedsKeysOrAnonymous(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	for _, options := range []Options{{}, {Anonymous: true, Keys: map[string]string{"id": "secret"}}, {Keys: map[string]string{"id": ""}}} {
		if _, err := NewHandler(c.store, options); !errors.Is(err, nvstore.ErrSettings) {
			t.Errorf("%+v: %v", options, err)
		}
	}
}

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
		c.handler.ServeHTTP(w, r)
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
		if got, genuine := ours.receiptOf(given); genuine != (given == handle) || genuine && got != issued {
			t.Errorf("%q is taken for %v, %v", given, got, genuine)
		}
	})
}
