"""Debian's boto3 speaks the query protocol. This takes every action that it knows."""
import json
import os
import urllib.request

import boto3

sqs = boto3.client("sqs", endpoint_url=os.environ["ENDPOINT"])


def refused(exception, action, **parameters):
    try:
        action(**parameters)
    except exception:
        return
    raise AssertionError(f"{action.__name__} raised no {exception.__name__}")


def attributes(url):
    return sqs.get_queue_attributes(QueueUrl=url, AttributeNames=["All"])["Attributes"]


dlq = sqs.create_queue(QueueName="dlq")["QueueUrl"]
q = sqs.create_queue(QueueName="q", Attributes={"VisibilityTimeout": "600"}, tags={"a": "1"})["QueueUrl"]
policy = {"deadLetterTargetArn": attributes(dlq)["QueueArn"], "maxReceiveCount": 1}
sqs.set_queue_attributes(QueueUrl=q, Attributes={"RedrivePolicy": json.dumps(policy)})
assert json.loads(attributes(q)["RedrivePolicy"]) == policy
assert sqs.get_queue_url(QueueName="q")["QueueUrl"] == q
pages = sqs.get_paginator("list_queues").paginate(PaginationConfig={"PageSize": 1})
assert [page["QueueUrls"] for page in pages] == [[dlq], [q]]
assert sqs.list_dead_letter_source_queues(QueueUrl=dlq)["queueUrls"] == [q]

sqs.tag_queue(QueueUrl=q, Tags={"b": "<2>"})
sqs.untag_queue(QueueUrl=q, TagKeys=["a"])
assert sqs.list_queue_tags(QueueUrl=q)["Tags"] == {"b": "<2>"}
sqs.add_permission(QueueUrl=q, Label="l", AWSAccountIds=["111122223333"], Actions=["SendMessage"])
assert json.loads(attributes(q)["Policy"])["Statement"][0]["Action"] == "SQS:SendMessage"
sqs.remove_permission(QueueUrl=q, Label="l")

body = ' <a b="c">&\r\n\t+é😀 '
values = {"b": {"DataType": "Binary", "BinaryValue": b"\0\xff"}, "n": {"DataType": "Number", "StringValue": "1"}}
sent = sqs.send_message(QueueUrl=q, MessageBody=body, MessageAttributes=values)
batch = sqs.send_message_batch(QueueUrl=q, Entries=[{"Id": str(i), "MessageBody": b} for i, b in enumerate("ab\0c")])
assert [entry["Id"] for entry in batch["Successful"]] == ["0", "1", "3"] and batch["Failed"][0]["SenderFault"] is True
got = sqs.receive_message(QueueUrl=q, MaxNumberOfMessages=10, AttributeNames=["All"], MessageAttributeNames=["All"])["Messages"]
assert [m["Body"] for m in got] == [body, "a", "b", "c"]
assert got[0]["MessageAttributes"] == values and got[0]["MD5OfMessageAttributes"] == sent["MD5OfMessageAttributes"]
assert got[0]["Attributes"]["ApproximateReceiveCount"] == "1"
handles = [m["ReceiptHandle"] for m in got]
sqs.delete_message(QueueUrl=q, ReceiptHandle=handles[0])
assert sqs.delete_message_batch(QueueUrl=q, Entries=[{"Id": "x", "ReceiptHandle": handles[1]}])["Successful"] == [{"Id": "x"}]
sqs.change_message_visibility(QueueUrl=q, ReceiptHandle=handles[2], VisibilityTimeout=0)
sqs.change_message_visibility_batch(QueueUrl=q, Entries=[{"Id": "x", "ReceiptHandle": handles[3], "VisibilityTimeout": 0}])
assert "Messages" not in sqs.receive_message(QueueUrl=q)
assert [m.body for m in boto3.resource("sqs", endpoint_url=os.environ["ENDPOINT"]).Queue(dlq).receive_messages(MaxNumberOfMessages=10)] == ["b", "c"]

urllib.request.urlopen(sqs.generate_presigned_url("send_message", {"QueueUrl": q, "MessageBody": "a b+c"}, HttpMethod="GET")).close()
assert sqs.receive_message(QueueUrl=q)["Messages"][0]["Body"] == "a b+c"

sqs.purge_queue(QueueUrl=q)
sqs.delete_queue(QueueUrl=dlq)
errors = sqs.exceptions
refused(errors.PurgeQueueInProgress, sqs.purge_queue, QueueUrl=q)
refused(errors.QueueDoesNotExist, sqs.get_queue_url, QueueName="dlq")
refused(errors.QueueNameExists, sqs.create_queue, QueueName="q", Attributes={"DelaySeconds": "1"})
refused(errors.ReceiptHandleIsInvalid, sqs.delete_message, QueueUrl=q, ReceiptHandle="junk")
refused(errors.EmptyBatchRequest, sqs.send_message_batch, QueueUrl=q, Entries=[])
refused(errors.InvalidMessageContents, sqs.send_message, QueueUrl=q, MessageBody="\0")
print("passed")
