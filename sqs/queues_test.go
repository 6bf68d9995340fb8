package sqs

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

func TestQueuesAreCreatedListedAndDeleted(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		must(c.store.Deque("b-deque"))
		c.expect(c.do("ListQueues", obj{}), reply{})
		for _, name := range []string{"b2", "a", "b1.fifo", "b3"} {
			c.create(name)
		}
		c.expect(c.do("GetQueueUrl", obj{"QueueName": "a"})["QueueUrl"], base+"a")
		first := c.do("ListQueues", obj{"QueueNamePrefix": "b", "MaxResults": 2})
		c.expect(first.each("QueueUrls", ""), base+"b1.fifo "+base+"b2")
		c.do("DeleteQueue", on("b2"))
		c.expect(c.do("ListQueues", obj{"QueueNamePrefix": "b", "MaxResults": 2, "NextToken": first["NextToken"]}), reply{"QueueUrls.#": "1", "QueueUrls.0": base + "b3"})
		c.refuse(badValue, "ListQueues", obj{"MaxResults": 1001})
		c.refuse(badValue, "ListQueues", obj{"NextToken": "nonsense"})

		for _, name := range []string{"b2", "b-deque", strings.Repeat("n", 300)} {
			c.refuse("NonExistentQueue 400", "GetQueueUrl", obj{"QueueName": name})
			c.refuse("NonExistentQueue 400", "DeleteQueue", on(name))
			c.refuse("NonExistentQueue 400", "SendMessage", on(name, "MessageBody", "m"))
		}
		c.refuse("QueueAlreadyExists 400", "CreateQueue", obj{"QueueName": "b-deque"})
		c.refuse("MissingParameter 400", "SendMessage", obj{"MessageBody": "m"})
		c.refuse("InvalidAction 400", "Frobnicate", obj{})
		for _, name := range []string{"", "a b", "a.b", "é", "a.fifo", strings.Repeat("n", 81)} {
			c.refuse(badValue, "CreateQueue", obj{"QueueName": name})
		}
		for _, name := range []string{"a", ".fifo", strings.Repeat("n", 76) + ".fifo"} {
			c.refuse(badValue, "CreateQueue", obj{"QueueName": name, "Attributes": obj{"FifoQueue": "true"}})
		}
		c.create(strings.Repeat("n", 75) + ".fifo")
	})
}

func TestCreatingAgainComparesWhatWasGiven(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		given := obj{"DelaySeconds": "5", "VisibilityTimeout": "0", "Policy": `{"Version": "1", "Id": "p"}`}
		for range 2 {
			c.do("CreateQueue", obj{"QueueName": "q", "Attributes": given, "tags": obj{"k": "v"}})
		}
		c.create("q")
		c.create("q", "MaximumMessageSize", "1048576", "Policy", `{"Id":"p","Version":"1"}`)
		c.refuse("QueueAlreadyExists 400", "CreateQueue", obj{"QueueName": "q", "Attributes": obj{"DelaySeconds": "6"}})
		c.refuse("QueueAlreadyExists 400", "CreateQueue", obj{"QueueName": "q", "Attributes": obj{"VisibilityTimeout": "30"}})
		c.refuse("QueueAlreadyExists 400", "CreateQueue", obj{"QueueName": "q", "tags": obj{"k": "w"}})

		// This is all that a server which is killed after its first step leaves.
		settings := defaultSettings(false)
		must(c.handler.create("half", settings))
		c.receive("half")
		c.do("CreateQueue", obj{"QueueName": "half", "Attributes": given, "tags": obj{"k": "v"}})
		c.expect(c.attributes("half")["DelaySeconds"], 5)
		c.expect(c.do("ListQueueTags", on("half")), reply{"Tags.k": "v"})
	})
}

func TestQueueAttributes(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q")
		c.create("q.fifo")
		got := c.attributes("q")
		created := got["CreatedTimestamp"]
		if age := time.Since(time.Unix(must(strconv.ParseInt(created, 10, 64)), 0)); age < 0 || age > time.Hour {
			t.Errorf("created at %s", created)
		}
		c.expect(got, reply{
			"ApproximateNumberOfMessages": "0", "ApproximateNumberOfMessagesDelayed": "0", "ApproximateNumberOfMessagesNotVisible": "0",
			"CreatedTimestamp": created, "LastModifiedTimestamp": created, "DelaySeconds": "0", "MaximumMessageSize": "1048576",
			"MessageRetentionPeriod": "345600", "QueueArn": arnOf("q"), "ReceiveMessageWaitTimeSeconds": "0",
			"SqsManagedSseEnabled": "true", "VisibilityTimeout": "30",
		})
		got = c.attributes("q.fifo")
		c.expect(list{got["FifoQueue"], got["ContentBasedDeduplication"], got["DeduplicationScope"], got["FifoThroughputLimit"]}, "[true false queue perQueue]")
		c.expect(c.do("GetQueueAttributes", on("q")), reply{})
		c.expect(c.do("GetQueueAttributes", on("q", "AttributeNames", list{"DelaySeconds", "Policy"})), reply{"Attributes.DelaySeconds": "0"})
		c.refuse("InvalidAttributeName 400", "GetQueueAttributes", on("q", "AttributeNames", list{"Colour"}))

		other := c.another()
		set := func(name, value string) obj { return on("q", "Attributes", obj{name: value}) }
		for name, limits := range map[string][2]int{
			"DelaySeconds": {0, 900}, "MaximumMessageSize": {1024, 1048576}, "MessageRetentionPeriod": {60, 1209600},
			"ReceiveMessageWaitTimeSeconds": {0, 20}, "VisibilityTimeout": {0, 43200}, "KmsDataKeyReusePeriodSeconds": {60, 86400},
		} {
			for i, limit := range limits {
				c.do("SetQueueAttributes", set(name, strconv.Itoa(limit)))
				c.refuse("InvalidAttributeValue 400", "SetQueueAttributes", set(name, strconv.Itoa(limit+2*i-1)))
				c.refuse("InvalidAttributeValue 400", "SetQueueAttributes", set(name, "soon"))
				c.expect(other.attributes("q")[name], limit)
			}
		}
		for _, name := range []string{"Colour", "QueueArn", "FifoQueue", "ContentBasedDeduplication", "DeduplicationScope"} {
			c.refuse("InvalidAttributeName 400", "SetQueueAttributes", set(name, "true"))
		}
		for name, value := range map[string]string{"FifoQueue": "false", "FifoThroughputLimit": "perMessageGroupId", "DeduplicationScope": "x", "Policy": "[]"} {
			c.refuse("InvalidAttributeValue 400", "SetQueueAttributes", on("q.fifo", "Attributes", obj{name: value}))
		}

		encryption := func() list {
			got := c.attributes("q.fifo")
			return list{got["KmsMasterKeyId"], got["KmsDataKeyReusePeriodSeconds"], got["SqsManagedSseEnabled"]}
		}
		c.do("SetQueueAttributes", on("q.fifo", "Attributes", obj{"KmsMasterKeyId": "alias/k"}))
		c.expect(encryption(), "[alias/k 300 false]")
		c.refuse("InvalidAttributeName 400", "SetQueueAttributes", on("q.fifo", "Attributes", obj{"KmsMasterKeyId": "k", "SqsManagedSseEnabled": "true"}))
		c.do("SetQueueAttributes", on("q.fifo", "Attributes", obj{"SqsManagedSseEnabled": "true"}))
		c.expect(encryption(), "[  true]")
	})
}

func TestTagsAndPermissions(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q")
		c.do("TagQueue", on("q", "Tags", obj{"a": "1", "b": "2", "<é>": ""}))
		c.do("TagQueue", on("q", "Tags", obj{"a": "3"}))
		c.do("UntagQueue", on("q", "TagKeys", list{"b", "absent"}))
		many := obj{}
		for i := range 49 {
			many[strconv.Itoa(i)] = "v"
		}
		for _, tags := range []obj{many, {"": "v"}, {strings.Repeat("k", 129): "v"}, {"k": strings.Repeat("v", 257)}, {"aws:k": "v"}} {
			c.refuse(badValue, "TagQueue", on("q", "Tags", tags))
		}
		c.expect(c.do("ListQueueTags", on("q")), reply{"Tags.a": "3", "Tags.<é>": ""})

		permit := func(label string, actions ...any) obj {
			return on("q", "Label", label, "AWSAccountIds", list{"111122223333"}, "Actions", actions)
		}
		c.do("AddPermission", permit("one", "SendMessage"))
		c.do("AddPermission", permit("two", "ReceiveMessage", "DeleteMessage"))
		c.refuse(badValue, "AddPermission", permit("one", "*"))
		c.refuse(badValue, "AddPermission", permit("three", "DeleteQueue"))
		c.refuse(badValue, "AddPermission", permit("three", "Frobnicate"))
		c.refuse("OverLimit 403", "AddPermission", permit("three", "*", "*", "*", "*", "*", "*", "*", "*"))
		c.do("RemovePermission", on("q", "Label", "one"))
		c.refuse(badValue, "RemovePermission", on("q", "Label", "one"))
		c.expect(c.attributes("q")["Policy"], fmt.Sprintf(`{"Id":"%s/SQSDefaultPolicy","Statement":[{"Sid":"two","Effect":"Allow",`+
			`"Principal":{"AWS":"arn:aws:iam::111122223333:root"},"Action":["SQS:ReceiveMessage","SQS:DeleteMessage"],"Resource":"%[1]s"}],"Version":"2008-10-17"}`, arnOf("q")))
		c.do("RemovePermission", on("q", "Label", "two"))
		c.expect(c.attributes("q")["Policy"], "")
	})
}

func TestConcurrentChangesAreAllKept(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	var all sync.WaitGroup
	for i, c := range []*client{c, c, c.another(), c.another()} {
		all.Go(func() {
			c.create("q", "DelaySeconds", "5")
			for n := range 12 {
				c.do("TagQueue", on("q", "Tags", obj{fmt.Sprint(i, n): "v"}))
			}
		})
	}
	all.Wait()
	c.expect(len(c.do("ListQueueTags", on("q"))), 48)
}

func TestPurgeTakesEveryState(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q")
		c.create("q.fifo")
		c.send("q", "a", "b")
		c.send("q.fifo", "a1", "a2", "a3", "b1", "b2")
		c.do("SendMessage", on("q", "MessageBody", "c", "DelaySeconds", 900))
		for name, before := range map[string]string{"q": "1 1 1", "q.fifo": "4 1 0"} {
			handle := c.receive(name, "MaxNumberOfMessages", 1).handle(0)
			c.expect(c.counts(name), before)
			c.do("PurgeQueue", on(name))
			c.expect(c.counts(name), "0 0 0")
			c.refuse("PurgeQueueInProgress 403", "PurgeQueue", on(name))
			c.delete(name, handle)
			c.send(name, "a9")
			c.expect(c.receive(name).bodies(), "a9")
		}
	})
}
