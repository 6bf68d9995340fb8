//go:build linux

package sqs

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"
	"github.com/aws/smithy-go"
)

func createQueue(t testing.TB, c *sdk.Client, name string, attributes map[string]string) *string {
	return must(c.CreateQueue(t.Context(), &sdk.CreateQueueInput{QueueName: &name, Attributes: attributes})).QueueUrl
}

func attributesOf(t testing.TB, c *sdk.Client, url *string) map[string]string {
	return must(c.GetQueueAttributes(t.Context(), &sdk.GetQueueAttributesInput{QueueUrl: url, AttributeNames: []types.QueueAttributeName{"All"}})).Attributes
}

func is[E error](_ any, err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

func codeOf(_ any, err error) string {
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		return refusal.ErrorCode()
	}
	return fmt.Sprint(err)
}

// The SDK checks each body's MD5 by itself.
func TestGoSDKTakesEveryAction(t *testing.T) {
	ctx, c := t.Context(), startServer(t, newStore(t)).client()
	dlq := createQueue(t, c, "dlq", nil)
	dlqARN := attributesOf(t, c, dlq)["QueueArn"]
	q := createQueue(t, c, "q", nil)
	must(c.SetQueueAttributes(ctx, &sdk.SetQueueAttributesInput{QueueUrl: q, Attributes: map[string]string{
		"RedrivePolicy": `{"deadLetterTargetArn":"` + dlqARN + `","maxReceiveCount":1}`,
	}}))
	expect(t, *must(c.GetQueueUrl(ctx, &sdk.GetQueueUrlInput{QueueName: new("q")})).QueueUrl, *q)
	var listed []string
	for pages := sdk.NewListQueuesPaginator(c, &sdk.ListQueuesInput{MaxResults: new(int32(1))}); pages.HasMorePages(); {
		listed = append(listed, must(pages.NextPage(ctx)).QueueUrls...)
	}
	expect(t, listed, []string{*dlq, *q})
	expect(t, must(c.ListDeadLetterSourceQueues(ctx, &sdk.ListDeadLetterSourceQueuesInput{QueueUrl: dlq})).QueueUrls, []string{*q})

	must(c.TagQueue(ctx, &sdk.TagQueueInput{QueueUrl: q, Tags: map[string]string{"a": "1", "b": "2"}}))
	must(c.UntagQueue(ctx, &sdk.UntagQueueInput{QueueUrl: q, TagKeys: []string{"a"}}))
	expect(t, must(c.ListQueueTags(ctx, &sdk.ListQueueTagsInput{QueueUrl: q})).Tags, "map[b:2]")
	must(c.AddPermission(ctx, &sdk.AddPermissionInput{QueueUrl: q, Label: new("l"), AWSAccountIds: []string{"111122223333"}, Actions: []string{"*"}}))
	expect(t, strings.Contains(attributesOf(t, c, q)["Policy"], `"Sid":"l"`), true)
	must(c.RemovePermission(ctx, &sdk.RemovePermissionInput{QueueUrl: q, Label: new("l")}))

	must(c.SendMessage(ctx, &sdk.SendMessageInput{QueueUrl: q, MessageBody: new("<é\r😀>"), MessageAttributes: map[string]types.MessageAttributeValue{
		"b": {DataType: new("Binary"), BinaryValue: []byte{0, 255}},
	}}))
	var entries []types.SendMessageBatchRequestEntry
	for i, body := range []string{"1", "2", "\x00", "3"} {
		entries = append(entries, types.SendMessageBatchRequestEntry{Id: new(fmt.Sprint(i)), MessageBody: &body})
	}
	sent := must(c.SendMessageBatch(ctx, &sdk.SendMessageBatchInput{QueueUrl: q, Entries: entries}))
	expect(t, []any{len(sent.Successful), *sent.Failed[0].Code, sent.Failed[0].SenderFault}, "[3 InvalidMessageContents true]")
	receive := &sdk.ReceiveMessageInput{QueueUrl: q, MaxNumberOfMessages: 10, MessageAttributeNames: []string{"All"}}
	got := must(c.ReceiveMessage(ctx, receive)).Messages
	expect(t, []any{len(got), *got[0].Body, got[0].MessageAttributes["b"].BinaryValue}, "[4 <é\r😀> [0 255]]")
	must(c.DeleteMessage(ctx, &sdk.DeleteMessageInput{QueueUrl: q, ReceiptHandle: got[0].ReceiptHandle}))
	expect(t, len(must(c.DeleteMessageBatch(ctx, &sdk.DeleteMessageBatchInput{QueueUrl: q, Entries: []types.DeleteMessageBatchRequestEntry{
		{Id: new("a"), ReceiptHandle: got[1].ReceiptHandle},
	}})).Successful), 1)
	must(c.ChangeMessageVisibility(ctx, &sdk.ChangeMessageVisibilityInput{QueueUrl: q, ReceiptHandle: got[2].ReceiptHandle}))
	expect(t, len(must(c.ChangeMessageVisibilityBatch(ctx, &sdk.ChangeMessageVisibilityBatchInput{QueueUrl: q, Entries: []types.ChangeMessageVisibilityBatchRequestEntry{
		{Id: new("a"), ReceiptHandle: got[3].ReceiptHandle, VisibilityTimeout: 0},
	}})).Successful), 1)
	expect(t, len(must(c.ReceiveMessage(ctx, receive)).Messages), 0)

	task := must(c.StartMessageMoveTask(ctx, &sdk.StartMessageMoveTaskInput{SourceArn: &dlqARN}))
	for *must(c.ListMessageMoveTasks(ctx, &sdk.ListMessageMoveTasksInput{SourceArn: &dlqARN})).Results[0].Status == "RUNNING" {
		time.Sleep(10 * time.Millisecond)
	}
	expect(t, attributesOf(t, c, q)["ApproximateNumberOfMessages"], 2)
	expect(t, codeOf(c.CancelMessageMoveTask(ctx, &sdk.CancelMessageMoveTaskInput{TaskHandle: task.TaskHandle})), "InvalidParameterValue")

	must(c.PurgeQueue(ctx, &sdk.PurgeQueueInput{QueueUrl: q}))
	must(c.DeleteQueue(ctx, &sdk.DeleteQueueInput{QueueUrl: dlq}))
	expect(t, []bool{
		is[*types.PurgeQueueInProgress](c.PurgeQueue(ctx, &sdk.PurgeQueueInput{QueueUrl: q})),
		is[*types.QueueDoesNotExist](c.DeleteQueue(ctx, &sdk.DeleteQueueInput{QueueUrl: dlq})),
		is[*types.QueueNameExists](c.CreateQueue(ctx, &sdk.CreateQueueInput{QueueName: new("q"), Attributes: map[string]string{"DelaySeconds": "1"}})),
		is[*types.ReceiptHandleIsInvalid](c.DeleteMessage(ctx, &sdk.DeleteMessageInput{QueueUrl: q, ReceiptHandle: new("junk")})),
		is[*types.ResourceNotFoundException](c.ListMessageMoveTasks(ctx, &sdk.ListMessageMoveTasksInput{SourceArn: &dlqARN})),
	}, "[true true true true true]")
}

func TestAWrongKeyIsRefused(t *testing.T) {
	s := startServer(t, newStore(t))
	for key, want := range map[aws.Credentials]string{
		{AccessKeyID: keyID, SecretAccessKey: "wrong"}:      "SignatureDoesNotMatch",
		{AccessKeyID: "nobody", SecretAccessKey: keySecret}: "InvalidClientTokenId",
	} {
		c := s.client(func(o *sdk.Options) {
			o.Credentials = aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return key, nil })
		})
		expect(t, codeOf(c.ListQueues(t.Context(), nil)), want)
	}
}

func TestTheSDKRetriesAFullStore(t *testing.T) {
	c := startServer(t, newStore(t), "--max-size", "8MiB").client(func(o *sdk.Options) {
		o.Retryer = retry.AddWithMaxBackoffDelay(retry.NewStandard(), time.Millisecond)
	})
	in := &sdk.SendMessageInput{QueueUrl: createQueue(t, c, "q", nil), MessageBody: new(strings.Repeat("x", 1<<20))}
	for range 10 {
		if _, err := c.SendMessage(t.Context(), in); err != nil {
			expect(t, []any{is[*retry.MaxAttemptsError](nil, err), codeOf(nil, err)}, "[true ServiceUnavailable]")
			return
		}
	}
	t.Error("the store never filled")
}

func TestADeliveryOutlivesItsServer(t *testing.T) {
	ctx, store := t.Context(), newStore(t)
	first := startServer(t, store)
	c := first.client()
	q := createQueue(t, c, "q", map[string]string{"VisibilityTimeout": "3600"})
	must(c.SendMessage(ctx, &sdk.SendMessageInput{QueueUrl: q, MessageBody: new("m")}))
	handle := must(c.ReceiveMessage(ctx, &sdk.ReceiveMessageInput{QueueUrl: q})).Messages[0].ReceiptHandle
	first.Kill()

	c = startServer(t, store).client()
	expect(t, len(must(c.ReceiveMessage(ctx, &sdk.ReceiveMessageInput{QueueUrl: q, WaitTimeSeconds: 1})).Messages), 0)
	expect(t, attributesOf(t, c, q)["ApproximateNumberOfMessagesNotVisible"], 1)
	must(c.DeleteMessage(ctx, &sdk.DeleteMessageInput{QueueUrl: q, ReceiptHandle: handle}))
	expect(t, attributesOf(t, c, q)["ApproximateNumberOfMessagesNotVisible"], 0)
}
