//go:build linux

package release

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/sqs"
)

// askSQS returns the reply to one request, which must succeed.
func askSQS(st *nvstore.Store, action, body string) string {
	h := must(sqs.NewHandler(st, sqs.Options{Anonymous: true, NoSync: true}))
	defer func() { must(0, h.Close()) }()
	request, reply := httptest.NewRequest(http.MethodPost, "http://127.0.0.1/", strings.NewReader(body)), httptest.NewRecorder()
	request.RemoteAddr = "127.0.0.1:1"
	request.Header.Set("Content-Type", "application/x-amz-json-1.0")
	request.Header.Set("X-Amz-Target", "AmazonSQS."+action)
	if h.ServeHTTP(reply, request); reply.Code != http.StatusOK {
		panic(fmt.Sprint(action, ": ", reply.Body))
	}
	return strings.TrimSpace(reply.Body.String())
}

// fillSQS makes queues as SQS does. They have no messages, since SQS keeps none beyond 14 days.
func fillSQS(st *nvstore.Store) {
	askSQS(st, "CreateQueue", `{"QueueName": "failed.fifo", "Attributes": {"FifoQueue": "true"}}`)
	askSQS(st, "CreateQueue", `{"QueueName": "orders.fifo", "tags": {"team": "shop"}, "Attributes": {
		"FifoQueue": "true", "ContentBasedDeduplication": "true", "VisibilityTimeout": "77", "DelaySeconds": "3", "KmsMasterKeyId": "alias/shop",
		"RedrivePolicy": "{\"deadLetterTargetArn\":\"arn:aws:sqs:us-east-1:000000000000:failed.fifo\",\"maxReceiveCount\":4}"}}`)
}

func contentsSQS(st *nvstore.Store) []string {
	const orders = `"QueueUrl": "http://127.0.0.1/000000000000/orders.fifo"`
	const names = `["FifoQueue", "ContentBasedDeduplication", "VisibilityTimeout", "DelaySeconds", "KmsMasterKeyId", "RedrivePolicy", "CreatedTimestamp"]`
	return []string{
		askSQS(st, "GetQueueAttributes", `{`+orders+`, "AttributeNames": `+names+`}`),
		askSQS(st, "ListQueueTags", `{`+orders+`}`),
	}
}
