package sqs

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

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
