// The JavaScript SDK speaks the JSON protocol, and checks each body's MD5 by itself.
import assert from "node:assert/strict";
import { once } from "node:events";
import { QueueDoesNotExist, ReceiptHandleIsInvalid, SQS } from "@aws-sdk/client-sqs";
import { Consumer } from "sqs-consumer";

const sqs = new SQS({ endpoint: process.env.ENDPOINT });
const { QueueUrl } = await sqs.createQueue({ QueueName: "q.fifo", Attributes: { FifoQueue: "true", ContentBasedDeduplication: "true" } });
await assert.rejects(sqs.getQueueUrl({ QueueName: "absent" }), QueueDoesNotExist);
await assert.rejects(sqs.deleteMessage({ QueueUrl, ReceiptHandle: "junk" }), ReceiptHandleIsInvalid);

// The consumer fails one message once, and must still see them all in order.
const bodies = Array.from({ length: 10 }, (_, i) => `é😀 ${i}`);
const seen = [];
const consumer = Consumer.create({
  sqs,
  queueUrl: QueueUrl,
  suppressFifoWarning: true,
  terminateVisibilityTimeout: true,
  messageSystemAttributeNames: ["ApproximateReceiveCount"],
  handleMessage: async (message) => {
    seen.push(message.Body);
    if (message.Body === bodies[3] && message.Attributes.ApproximateReceiveCount === "1") throw new Error("not yet");
    return message;
  },
});
consumer.on("error", assert.ifError);
consumer.on("processing_error", () => {});
consumer.on("message_processed", (message) => message.Body === bodies.at(-1) && consumer.stop({ abort: true }));
consumer.start();
const stopped = once(consumer, "stopped");
await sqs.sendMessageBatch({ QueueUrl, Entries: bodies.map((MessageBody, i) => ({ Id: `${i}`, MessageBody, MessageGroupId: "g" })) });
await stopped;
assert.deepEqual(seen, [...bodies.slice(0, 4), ...bodies.slice(3)]);

const { Attributes } = await sqs.getQueueAttributes({ QueueUrl, AttributeNames: ["ApproximateNumberOfMessages", "ApproximateNumberOfMessagesNotVisible"] });
assert.deepEqual(Object.values(Attributes), ["0", "0"]);
console.log("passed");
