package sqs

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

func value(dataType, text string) obj {
	if baseType(dataType) == binaryType {
		return obj{"DataType": dataType, "BinaryValue": text}
	}
	return obj{"DataType": dataType, "StringValue": text}
}

func TestAMessageComesBackAsItWasSent(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q")
		const body = " <a b=\"c\">&amp; +%20 \\ud800 \r\n\té\ufffd😀]]> "
		sent := c.do("SendMessage", on("q", "MessageBody", body,
			"MessageAttributes", obj{"s": value("String", "é"), "n.x": value("Number.float", "1.50"), "n.y": value("Binary.png", "AP8=")},
			"MessageSystemAttributes", obj{"AWSTraceHeader": value("String", "Root=1-5759e988")}))
		// The digests are from Python's hashlib, by the steps in the developer guide.
		c.expect(list{sent["MD5OfMessageBody"], sent["MD5OfMessageAttributes"], sent["MD5OfMessageSystemAttributes"]}, "[d0fa624c8c17febb3e3f9d08793d5370 8ccc1eb5646327f14ea9363a8839e216 1093703a9379955b75098a87e549ba88]")
		got := c.receive("q", "VisibilityTimeout", 0)
		for _, name := range []string{"SentTimestamp", "ApproximateFirstReceiveTimestamp"} {
			if at := time.UnixMilli(must(strconv.ParseInt(got["Messages.0.Attributes."+name], 10, 64))); time.Since(at).Abs() > time.Hour {
				t.Errorf("%s is %v", name, at)
			}
		}
		for path, want := range map[string]string{
			"MessageId": sent["MessageId"], "Body": body, "MD5OfBody": sent["MD5OfMessageBody"], "MD5OfMessageAttributes": sent["MD5OfMessageAttributes"],
			"MessageAttributes.s.StringValue": "é", "MessageAttributes.n.x.DataType": "Number.float", "MessageAttributes.n.x.StringValue": "1.50",
			"MessageAttributes.n.y.BinaryValue": "AP8=", "Attributes.AWSTraceHeader": "Root=1-5759e988", "Attributes.ApproximateReceiveCount": "1",
			"Attributes.SequenceNumber": "",
		} {
			c.expect(got["Messages.0."+path], want)
		}
		c.expect(got.count("Messages"), 1)

		again := c.do("ReceiveMessage", on("q", "VisibilityTimeout", 0, "MessageAttributeNames", list{"n.*"},
			"MessageSystemAttributeNames", list{"ApproximateReceiveCount", "ApproximateFirstReceiveTimestamp"}))
		c.expect(list{again["Messages.0.MessageAttributes.s.DataType"], again["Messages.0.MD5OfMessageAttributes"]}, "[ 6c2f68339212213569ee8c5e932384b5]")
		c.expect(list{again["Messages.0.Attributes.ApproximateReceiveCount"], again["Messages.0.Attributes.SentTimestamp"]}, "[2 ]")
		const first = "Messages.0.Attributes.ApproximateFirstReceiveTimestamp"
		c.expect(again[first], got[first])
		c.expect(len(c.do("ReceiveMessage", on("q"))), len(list{"#", "MessageId", "ReceiptHandle", "MD5OfBody", "Body"}))
	})
}

func TestSendsAreValidated(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q")
		c.create("small", "MaximumMessageSize", "1024")
		c.refuse("MissingParameter 400", "SendMessage", on("q", "MessageBody", ""))
		c.refuse("InvalidMessageContents 400", "SendMessage", on("q", "MessageBody", "a\x00"))
		c.refuse("InvalidMessageContents 400", "SendMessage", on("q", "MessageBody", "\uffff"))
		c.refuse(badValue, "SendMessage", on("q", "MessageBody", strings.Repeat("x", 1<<20+1)))
		c.refuse(badValue, "SendMessage", on("small", "MessageBody", strings.Repeat("x", 1017), "MessageAttributes", obj{"k": value("String", "v")}))
		c.do("SendMessage", on("small", "MessageBody", strings.Repeat("x", 1016), "MessageAttributes", obj{"k": value("String", "v")}))
		eleven := obj{}
		for i := range 11 {
			eleven[strconv.Itoa(i)] = value("String", "v")
		}
		bad := []list{
			{"DelaySeconds", -1}, {"DelaySeconds", 901}, {"MessageDeduplicationId", "d"}, {"MessageGroupId", ""}, {"MessageGroupId", "a b"},
			{"MessageAttributes", eleven}, {"MessageSystemAttributes", obj{"SenderId": value("String", "me")}},
		}
		for _, name := range []string{"", "aWs.x", "Amazon.x", ".a", "a.", "a..b", "a b", strings.Repeat("n", 257)} {
			bad = append(bad, list{"MessageAttributes", obj{name: value("String", "v")}})
		}
		for _, v := range []obj{
			value("", "v"), value("Strings", "v"), value("String", ""), value("String", "\x01"), value("Binary", ""), value("Number", "one"),
			{"DataType": "Binary", "StringValue": "v"}, value("String."+strings.Repeat("t", 250), "v"),
		} {
			bad = append(bad, list{"MessageAttributes", obj{"k": v}})
		}
		for _, fields := range bad {
			c.refuse(badValue, "SendMessage", on("q", append(fields, "MessageBody", "m")...))
		}
		c.expect(c.counts("q"), "0 0 0")
		for _, fields := range []list{{"MaxNumberOfMessages", 0}, {"MaxNumberOfMessages", 11}, {"WaitTimeSeconds", 21}, {"VisibilityTimeout", -1}, {"VisibilityTimeout", 43201}} {
			c.refuse(badValue, "ReceiveMessage", on("q", fields...))
		}
		largest := strings.Repeat("<", 1<<20) // which both protocols escape
		c.send("q", largest)
		c.expect(c.receive("q").bodies(), largest)
	})
}

func TestNumbers(t *testing.T) {
	for text, want := range map[string]bool{
		"0": true, "-0.000": true, "+1.": true, ".5": true, "1e126": true, "10e125": true, "1e-128": true, "0.1e-127": true, strings.Repeat("9", 38) + "000": true,
		"": false, ".": false, "e1": false, "1e": false, "0x1": false, "NaN": false, " 1": false, "1.1e126": false, "9e-129": false, strings.Repeat("9", 39): false,
	} {
		if isNumber(text) != want {
			t.Errorf("isNumber(%q) is not %v", text, want)
		}
	}
}

func TestBatchesFailInPart(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q")
		var eleven list
		for i := range 11 {
			eleven = append(eleven, obj{"Id": strconv.Itoa(i), "MessageBody": strconv.Itoa(i)})
		}
		for _, action := range []string{"SendMessageBatch", "DeleteMessageBatch", "ChangeMessageVisibilityBatch"} {
			c.refuse("EmptyBatchRequest 400", action, on("q", "Entries", list{}))
			c.refuse("TooManyEntriesInBatchRequest 400", action, on("q", "Entries", eleven))
			c.refuse("BatchEntryIdsNotDistinct 400", action, on("q", "Entries", list{eleven[0], eleven[1], eleven[0]}))
			c.refuse("InvalidBatchEntryId 400", action, on("q", "Entries", list{obj{"Id": "a:b"}}))
		}
		half := strings.Repeat("x", 1<<19)
		c.refuse("BatchRequestTooLong 400", "SendMessageBatch", on("q", "Entries", list{obj{"Id": "a", "MessageBody": half}, obj{"Id": "b", "MessageBody": half + "x"}}))

		eleven[3] = obj{"Id": "bad", "MessageBody": "\x00"}
		sent := c.do("SendMessageBatch", on("q", "Entries", eleven[:10]))
		c.expect(sent.each("Successful", "Id"), "0 1 2 4 5 6 7 8 9")
		c.expect(list{sent.each("Failed", "Id"), sent["Failed.0.Code"], sent["Failed.0.SenderFault"]}, "[bad InvalidMessageContents true]")
		got := c.receive("q")
		c.expect(got.bodies(), "0 1 2 4 5 6 7 8 9")
		c.expect(got.each("Messages", "MessageId"), sent.each("Successful", "MessageId"))

		changed := c.do("ChangeMessageVisibilityBatch", on("q", "Entries", list{
			obj{"Id": "a", "ReceiptHandle": got.handle(0), "VisibilityTimeout": 0}, obj{"Id": "b", "ReceiptHandle": got.handle(1), "VisibilityTimeout": 43201},
		}))
		c.expect(list{changed.each("Successful", "Id"), changed.each("Failed", "Code")}, "[a InvalidParameterValue]")
		deleted := c.do("DeleteMessageBatch", on("q", "Entries", list{obj{"Id": "a", "ReceiptHandle": "junk"}, obj{"Id": "b", "ReceiptHandle": got.handle(1)}}))
		c.expect(list{deleted.each("Successful", "Id"), deleted.each("Failed", "Code")}, "[b ReceiptHandleIsInvalid]")
		c.expect(c.counts("q"), "1 7 0")
	})
}

func TestHandles(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q", "VisibilityTimeout", "3600")
		c.create("other")
		c.send("q", "a")
		change := func(handle string, timeout int) obj {
			return on("q", "ReceiptHandle", handle, "VisibilityTimeout", timeout)
		}
		first := c.receive("q").handle(0)
		c.restart()
		c.expect(c.receive("q").bodies(), "")
		c.refuse("ReceiptHandleIsInvalid 404", "DeleteMessage", on("other", "ReceiptHandle", first))
		c.another().hide("q", first, 0)
		c.refuse("MessageNotInflight 400", "ChangeMessageVisibility", change(first, 5))
		second := c.receive("q").handle(0)
		c.refuse(badValue, "ChangeMessageVisibility", change(first, 0))
		c.expect(c.counts("q"), "0 1 0")

		secret := must(must(c.handler.find("q")).secret())
		old, _ := secret.receiptOf(second)
		old.received = old.received.Add(-11 * time.Hour)
		c.refuse(badValue, "ChangeMessageVisibility", change(secret.handleOf(old), 3601))
		c.hide("q", secret.handleOf(old), 3000)

		// A delete that succeeds has deleted, even by an old handle.
		c.delete("q", first)
		c.expect(c.counts("q"), "0 0 0")
		c.delete("q", second)
		c.refuse(badValue, "ChangeMessageVisibility", change(second, 0))
		c.send("q", "b")
		c.delete("q", c.receive("q", "VisibilityTimeout", 0).handle(0))
		c.expect(c.counts("q"), "0 0 0")

		other := c.another()
		other.do("DeleteQueue", on("q"))
		other.create("q")
		other.send("q", "c")
		c.refuse("ReceiptHandleIsInvalid 404", "DeleteMessage", on("q", "ReceiptHandle", second))
		c.delete("q", other.receive("q").handle(0))
	})
}

func TestLongPollsEndWhenTimeMakesAMessageVisible(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	c.create("q", "DelaySeconds", "1", "VisibilityTimeout", "1", "ReceiveMessageWaitTimeSeconds", "20")
	began := time.Now()
	c.send("q", "a")
	for count := 1; count <= 2; count++ {
		c.expect(c.receive("q")["Messages.0.Attributes.ApproximateReceiveCount"], count)
		if waited := time.Since(began); waited < seconds(count) {
			t.Errorf("receive %d came after %v", count, waited)
		}
	}
}

func TestLongPollsShareArrivalsFromAnyHandler(t *testing.T) {
	t.Parallel()
	const polls = 50
	c := newClient(t, nil)
	c.create("q", "VisibilityTimeout", "3600")
	began := time.Now()
	if c.expect(c.receive("q", "WaitTimeSeconds", 1), reply{}); time.Since(began) < time.Second {
		t.Error("an empty long poll ended early")
	}
	replies := make(chan reply, polls)
	for range polls {
		go func() { replies <- c.try("ReceiveMessage", on("q", "WaitTimeSeconds", 20)) }()
	}
	q := must(c.handler.find("q"))
	c.eventually("a poll to watch", func() bool { return len(q.watcher) == 1 })
	other := c.another()
	for i := range polls - 5 {
		other.send("q", strconv.Itoa(i))
	}
	seen := map[string]bool{}
	for range polls - 5 {
		seen[(<-replies)["Messages.0.Body"]] = true
	}
	c.expect(list{len(seen), seen[""]}, list{polls - 5, false})
	succeed(c.handler.Close())
	for range 5 {
		c.expect(<-replies, reply{})
	}
}

func TestFIFOOrderAndDeduplication(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		const q = "q.fifo"
		c.create(q, "VisibilityTimeout", "3600")
		c.refuse("MissingParameter 400", "SendMessage", on(q, "MessageBody", "m", "MessageDeduplicationId", "d"))
		c.refuse(badValue, "SendMessage", on(q, "MessageBody", "m", "MessageGroupId", "g"))
		c.refuse(badValue, "SendMessage", on(q, "MessageBody", "m", "MessageGroupId", "g", "MessageDeduplicationId", "d", "DelaySeconds", 1))
		c.refuse(badValue, "SendMessageBatch", on(q, "Entries", list{obj{"Id": "a", "MessageBody": "m", "MessageDeduplicationId": "d"}}))
		first := c.send(q, "a1")
		last := c.send(q, "b1", "a2", "b2", "a3", "c1")
		if a, b := first["SequenceNumber"], last["SequenceNumber"]; len(a) != len(b) || a >= b {
			t.Errorf("sequence numbers %q and %q", a, b)
		}

		got := c.receive(q, "MaxNumberOfMessages", 2)
		c.expect(got.bodies(), "a1 a2")
		c.expect(list{got.each("Messages", "Attributes.MessageDeduplicationId"), got["Messages.0.Attributes.MessageGroupId"]}, "[a1 a2 a]")
		c.expect(got["Messages.0.Attributes.SequenceNumber"], first["SequenceNumber"])
		c.expect(c.receive(q).bodies(), "b1 b2 c1")
		c.hide(q, got.handle(1), 0)
		c.expect(c.receive(q).bodies(), "")
		c.refuse(badValue, "DeleteMessage", on(q, "ReceiptHandle", got.handle(1)))
		c.hide(q, got.handle(0), 0)
		c.expect(c.receive(q, "VisibilityTimeout", 0).bodies(), "a1 a2 a3")
		got = c.receive(q, "MaxNumberOfMessages", 1)
		c.delete(q, got.handle(0))
		c.delete(q, got.handle(0))
		c.expect(c.another().send(q, "a1"), first)
		c.expect(c.receive(q).bodies(), "a2 a3")

		for scope, want := range map[string]string{"queue": "1 0 0", "messageGroup": "2 0 0"} {
			name := scope + ".fifo"
			c.create(name, "ContentBasedDeduplication", "true", "DeduplicationScope", scope)
			for _, group := range []string{"g", "h", "g"} {
				c.do("SendMessage", on(name, "MessageBody", "abc", "MessageGroupId", group))
			}
			c.expect(c.counts(name), want)
			c.expect(c.receive(name)["Messages.0.Attributes.MessageDeduplicationId"], "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad")
		}
	})
}

func TestAFIFOQueuesDelayIsRetroactive(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	for _, name := range []string{"q", "q.fifo"} {
		c.create(name, "DelaySeconds", "600")
		c.send(name, "a1", "a2")
		c.do("SetQueueAttributes", on(name, "Attributes", obj{"DelaySeconds": "900"}))
		c.send(name, "a3")
		c.expect(c.counts(name), "0 0 3")
		c.do("SetQueueAttributes", on(name, "Attributes", obj{"DelaySeconds": "0"}))
		c.send(name, "a4")
	}
	c.expect(list{c.receive("q").bodies(), c.receive("q.fifo").bodies()}, list{"a4", "a1 a2 a3 a4"})
}

func TestGroupsOfAStandardQueueDoNotWait(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q")
		for range 2 {
			c.do("SendMessage", on("q", "MessageBody", "m", "MessageGroupId", "tenant"))
		}
		for range 2 {
			c.expect(c.receive("q", "MaxNumberOfMessages", 1)["Messages.0.Attributes.MessageGroupId"], "tenant")
		}
	})
}

func TestAReceiveCanBeRepeated(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		const name = "q.fifo"
		c.create(name, "VisibilityTimeout", "3600")
		c.send(name, "a1", "a2")
		got := c.receive(name, "ReceiveRequestAttemptId", "try")
		c.expect(got.bodies(), "a1 a2")
		c.expect(c.another().receive(name, "ReceiveRequestAttemptId", "try"), got)
		c.expect(c.receive(name, "ReceiveRequestAttemptId", "other"), reply{})
		c.delete(name, got.handle(0))
		c.expect(c.receive(name, "ReceiveRequestAttemptId", "try"), reply{})

		q := must(c.handler.find(name))
		succeed(update(q.queue, attemptPrefix+"old", func(a *attempt) error { a.At = time.Now().Add(-6 * time.Minute); return nil }))
		c.handler.tend(q)
		c.expect(list{must(q.attribute(attemptPrefix+"old")) != nil, must(q.attribute(attemptPrefix+"try")) != nil}, "[false true]")
	})
}

func TestFIFOOrderHoldsBetweenConsumers(t *testing.T) {
	t.Parallel()
	const name, groups, each = "q.fifo", "abcde", 60
	c := newClient(t, nil)
	c.create(name, "VisibilityTimeout", "3600")
	var mutex sync.Mutex
	next, left := map[byte]int{}, len(groups)*each
	var all sync.WaitGroup
	for _, group := range groups {
		all.Go(func() {
			for i := range each {
				c.send(name, fmt.Sprintf("%c%d", group, i))
			}
		})
	}
	clients := []*client{c, c.another()}
	for consumer := range 4 {
		c := clients[consumer%2]
		all.Go(func() {
			for round, going := 0, true; going; round++ {
				got := c.receive(name, "MaxNumberOfMessages", 1+round%4)
				for i, body := range strings.Fields(got.bodies()) {
					if round%3 == 0 {
						c.hide(name, got.handle(i), 0)
						continue
					}
					mutex.Lock()
					c.expect(body[1:], next[body[0]])
					next[body[0]]++
					left--
					mutex.Unlock()
					c.delete(name, got.handle(i))
				}
				mutex.Lock()
				going = left > 0 && !t.Failed()
				mutex.Unlock()
			}
		})
	}
	all.Wait()
	c.expect(c.counts(name), "0 0 0")
}
