package sqs

import (
	"encoding/base64"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	jobqueue "github.com/nvstore/nvstore/queue"
)

func TestGoProgramsShareTheQueues(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		const name, escaped = "mail/out going", "mail%2Fout%20going"
		q := must(jobqueue.Open(c.store, name, &jobqueue.Options{Lease: time.Hour}))
		c.expect(c.do("ListQueues", obj{}).each("QueueUrls", ""), base+escaped)
		c.expect(c.attributes(escaped)["VisibilityTimeout"], 3600)
		c.do("SetQueueAttributes", on(escaped, "Attributes", obj{"VisibilityTimeout": "600"}))
		c.expect(q.Options().Lease, 10*time.Minute)

		sent := c.do("SendMessage", on(escaped, "MessageBody", "hello", "MessageAttributes", obj{"s": value("String", "v"), "b": value("Binary", "AP8=")}))
		job := must(q.TryReceive())
		c.expect(list{string(job.Body), job.ID, job.Headers}, list{"hello", strings.ReplaceAll(sent["MessageId"], "-", ""), "map[AWS.Type.b:Binary b:AP8= s:v]"})
		succeed(job.Ack())

		large := strings.Repeat("x", 2<<20)
		for _, body := range []string{"\x00\xff", "\xed\xa0\x80", "", large} {
			must(q.Enqueue(t.Context(), []byte(body), jobqueue.Header("text", "v"), jobqueue.Header("raw", "\xff"), jobqueue.Header("not a name", "v")))
			got := c.do("ReceiveMessage", on(escaped, "MessageAttributeNames", list{"raw", "not a name"}))
			c.expect(list{got["Messages.0.MessageAttributes.raw.BinaryValue"], got["Messages.0.MessageAttributes.not a name.DataType"]}, "[/w== ]")
			carried := got["Messages.0.Body"]
			c.expect(got["Messages.0.MD5OfBody"], digest([]byte(carried)))
			if got["Messages.0.MessageAttributes.nvstore.encoding.StringValue"] == "base64" {
				carried = string(must(base64.StdEncoding.DecodeString(carried)))
			}
			c.expect(carried, body)
			c.delete(escaped, got.handle(0))
		}
		c.expect(must(q.Len()), 0)
	})
}

func TestAGoWorkersDeadLettersAreCarried(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	c.create("dlq")
	c.create("q", "RedrivePolicy", redriveTo("dlq", 1))
	c.send("q", "a")
	succeed(must(must(jobqueue.Open(c.store, "q", nil)).TryReceive()).Nack(errors.New("failed")))
	c.restart()
	c.expect(c.receive("dlq", "WaitTimeSeconds", 20).bodies(), "a")
}

func TestRetentionIsTheQueuesMaximumAge(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	c.create("q", "MessageRetentionPeriod", "60")
	q := must(jobqueue.Open(c.store, "q", nil))
	c.expect(q.Options().MaxAge, time.Minute)
	c.send("q", "a")
	succeed(q.Configure(jobqueue.Options{MaxAge: time.Millisecond}))
	c.eventually("the message to expire", func() bool { return c.counts("q") == "0 0 0" })
}

func TestAFullStoreRefusesSendsAndDrains(t *testing.T) {
	t.Parallel()
	c := newClient(t, &nvstore.Options{MaxSize: 8 << 20})
	must(jobqueue.Open(c.store, "q", &jobqueue.Options{Lease: time.Hour})) // which has no secret yet
	sent := 0
	for _, size := range []int{60_000, 4000, 300, 1} {
		for in := on("q", "MessageBody", strings.Repeat("x", size)); c.try("SendMessage", in)["Status"] == ""; {
			sent++
		}
	}
	c.refuse("ServiceUnavailable 503", "SendMessage", on("q", "MessageBody", "x"))
	c.refuse("ServiceUnavailable 503", "SendMessageBatch", on("q", "Entries", list{obj{"Id": "a", "MessageBody": "x"}}))
	for got := c.receive("q"); len(got) > 0; got = c.receive("q") {
		for i := range got.count("Messages") {
			c.delete("q", got.handle(i))
			sent--
		}
	}
	c.expect(sent, 0)
	c.send("q", "x")
}

func TestABatchStopsWhereTheQueueIsFull(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	must(jobqueue.Open(c.store, "q", &jobqueue.Options{Capacity: 1}))
	out := c.do("SendMessageBatch", on("q", "Entries", list{obj{"Id": "a", "MessageBody": "1"}, obj{"Id": "b", "MessageBody": "2"}, obj{"Id": "c", "MessageBody": "3"}}))
	c.expect(list{out.each("Successful", "Id"), out.each("Failed", "Code"), out.each("Failed", "SenderFault")}, "[a ServiceUnavailable ServiceUnavailable false false]")
}

// TestRepliesWaitUntilDurable goes back to the last checkpoint after each reply, as a power cut would.
func TestRepliesWaitUntilDurable(t *testing.T) {
	t.Parallel()
	c := newClient(t, &nvstore.Options{SyncInterval: -1})
	durable := func(name string) string {
		var counts string
		afterPowerCut(t, c.dir, func(after *client) { counts = after.counts(name) })
		return counts
	}
	c.handler.noSync = false
	c.create("q")
	c.create("q.fifo", "VisibilityTimeout", "3600")
	c.send("q", "a")
	c.expect(durable("q"), "1 0 0")
	c.delete("q", c.receive("q").handle(0))
	c.expect(durable("q"), "0 0 0")

	c.handler.noSync = true
	c.send("q.fifo", "a1")
	c.expect(durable("q.fifo"), "0 0 0")
	c.handler.noSync = false
	c.send("q.fifo", "a1") // a duplicate of what is not yet durable
	c.expect(durable("q.fifo"), "1 0 0")
	c.receive("q.fifo")
	c.expect(durable("q.fifo"), "0 1 0")
}

// afterPowerCut opens a copy of a store's files from their last checkpoint.
func afterPowerCut(t *testing.T, dir string, look func(*client)) {
	after := &client{t: t, dir: filepath.Join(t.TempDir(), "copy")}
	succeed(os.Mkdir(after.dir, 0o700))
	for _, file := range must(os.ReadDir(dir)) {
		if file.Type().IsRegular() {
			succeed(os.WriteFile(filepath.Join(after.dir, file.Name()), must(os.ReadFile(filepath.Join(dir, file.Name()))), 0o600))
		}
	}
	after.open(&nvstore.Options{FromCheckpoint: true})
	look(after)
}
