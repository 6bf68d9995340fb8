package sqs

import (
	"strconv"
	"testing"
	"time"
)

func TestRedrivePoliciesAreValidated(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		c.create("q")
		c.create("dlq")
		c.create("dlq.fifo")
		c.create("closed", "RedriveAllowPolicy", `{"redrivePermission":"denyAll"}`)
		c.create("picky", "RedriveAllowPolicy", `{"redrivePermission":"byQueue","sourceQueueArns":["`+arnOf("friend")+`"]}`)
		c.create("friend", "RedrivePolicy", redriveTo("picky", 1))
		for _, policy := range []string{
			"junk", "{}", `{"maxReceiveCount":1}`, `{"deadLetterTargetArn":"dlq","maxReceiveCount":1}`, redriveTo("dlq", 0), redriveTo("dlq", 1001),
			redriveTo("absent", 1), redriveTo("q", 1), redriveTo("dlq.fifo", 1), redriveTo("closed", 1), redriveTo("picky", 1),
		} {
			c.refuse(badValue, "SetQueueAttributes", on("q", "Attributes", obj{"RedrivePolicy": policy}))
		}
		c.refuse(badValue, "SetQueueAttributes", on("q", "Attributes", obj{"RedriveAllowPolicy": `{"redrivePermission":"byQueue"}`}))
		c.do("SetQueueAttributes", on("q", "Attributes", obj{"RedrivePolicy": `{"maxReceiveCount": "7", "deadLetterTargetArn": "` + arnOf("dlq") + `"}`}))
		c.expect(c.attributes("q")["RedrivePolicy"], redriveTo("dlq", 7))
		c.expect(c.do("ListDeadLetterSourceQueues", on("dlq")).each("QueueUrls", ""), base+"q")
		c.do("SetQueueAttributes", on("q", "Attributes", obj{"RedrivePolicy": ""}))
		c.expect(c.attributes("q")["RedrivePolicy"], "")
		c.expect(c.do("ListDeadLetterSourceQueues", on("dlq")), reply{})
	})
}

func (c *client) lastTask(source string) reply {
	c.t.Helper()
	return c.do("ListMessageMoveTasks", obj{"SourceArn": arnOf(source)})
}

func (c *client) awaitTask(source string) (task reply) {
	c.t.Helper()
	c.eventually("the task to end", func() bool { task = c.lastTask(source); return task["Results.0.Status"] != "RUNNING" })
	return task
}

func TestMessagesGoToTheDeadLetterQueueAndBack(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		for _, suffix := range []string{"", ".fifo"} {
			q, dlq := "q"+suffix, "dlq"+suffix
			c.create(dlq)
			c.create(q, "RedrivePolicy", redriveTo(dlq, 2), "VisibilityTimeout", "0")
			c.send(q, "a1", "a2", "a3")
			before := c.receive(q)
			c.expect(c.receive(q).bodies(), "a1 a2 a3")
			c.expect(list{c.counts(q), c.counts(dlq)}, "[3 0 0 0 0 0]")
			c.expect(c.receive(q).bodies(), "")
			dead := c.receive(dlq, "VisibilityTimeout", 0)
			c.expect(dead.bodies(), "a1 a2 a3")
			c.expect(dead.each("Messages", "MessageId"), before.each("Messages", "MessageId"))
			c.expect(list{dead["Messages.0.Attributes.ApproximateReceiveCount"], dead["Messages.0.Attributes.DeadLetterQueueSourceArn"]}, list{3, arnOf(q)})
			if suffix == "" {
				c.expect(dead["Messages.0.Attributes.SentTimestamp"], before["Messages.0.Attributes.SentTimestamp"])
			}

			c.do("StartMessageMoveTask", obj{"SourceArn": arnOf(dlq)})
			task := c.awaitTask(dlq)
			c.expect(task, reply{
				"Results.#": "1", "Results.0.Status": "COMPLETED", "Results.0.SourceArn": arnOf(dlq), "Results.0.StartedTimestamp": task["Results.0.StartedTimestamp"],
				"Results.0.ApproximateNumberOfMessagesMoved": "3", "Results.0.ApproximateNumberOfMessagesToMove": "3",
			})
			back := c.receive(q)
			c.expect(list{back.bodies(), back["Messages.0.Attributes.ApproximateReceiveCount"], back["Messages.0.Attributes.DeadLetterQueueSourceArn"]}, "[a1 a2 a3 1 ]")
			c.expect(c.counts(dlq), "0 0 0")
		}
	})
}

func TestALateDeleteStillFindsItsMessage(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	c.create("dlq")
	c.create("q", "RedrivePolicy", redriveTo("dlq", 1), "VisibilityTimeout", "0")
	c.send("q", "a")
	handle := c.receive("q").handle(0)
	q := must(c.handler.find("q"))
	c.handler.tend(q)
	c.delete("q", handle)
	c.expect(list{c.receive("q").bodies(), c.counts("q"), c.counts("dlq"), must(q.stats()).Acked}, "[ 0 0 0 0 0 0 1]")
}

func TestAMessageWithNowhereToGoIsDeliveredAgain(t *testing.T) {
	t.Parallel()
	c := newClient(t, nil)
	c.create("dlq")
	for _, name := range []string{"unset", "orphan"} {
		c.create(name, "RedrivePolicy", redriveTo("dlq", 1), "VisibilityTimeout", "0")
		c.send(name, "a")
		c.receive(name)
	}
	c.do("SetQueueAttributes", on("unset", "Attributes", obj{"RedrivePolicy": ""}))
	c.do("DeleteQueue", on("dlq"))
	c.expect(c.receive("unset").bodies(), "a")
	c.expect(c.receive("orphan", "WaitTimeSeconds", 20).bodies(), "a")
}

func TestMoveTasks(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, c *client) {
		const notFound = "ResourceNotFoundException 404"
		c.create("dlq")
		c.create("to")
		c.create("q", "RedrivePolicy", redriveTo("dlq", 1))
		start := func(rate int) obj {
			return obj{"SourceArn": arnOf("dlq"), "DestinationArn": arnOf("to"), "MaxNumberOfMessagesPerSecond": rate}
		}
		c.refuse(badValue, "StartMessageMoveTask", obj{"SourceArn": arnOf("q")})
		c.refuse(badValue, "StartMessageMoveTask", start(501))
		c.refuse(notFound, "StartMessageMoveTask", obj{"SourceArn": arnOf("absent")})
		c.refuse(notFound, "StartMessageMoveTask", obj{"SourceArn": arnOf("dlq"), "DestinationArn": arnOf("absent")})
		c.refuse(badValue, "CancelMessageMoveTask", obj{"TaskHandle": "junk"})
		c.refuse(notFound, "CancelMessageMoveTask", obj{"TaskHandle": taskHandle{"absent", arnOf("dlq")}.String()})

		const total = 200
		for i := range total {
			c.send("dlq", strconv.Itoa(i))
		}
		c.do("StartMessageMoveTask", obj{"SourceArn": arnOf("dlq")})
		c.expect(c.awaitTask("dlq")["Results.0.FailureReason"], "CouldNotDetermineMessageSource")

		handle := c.do("StartMessageMoveTask", start(1))["TaskHandle"]
		c.refuse(badValue, "StartMessageMoveTask", start(1))
		c.expect(c.lastTask("dlq")["Results.0.TaskHandle"], handle)
		c.another().do("CancelMessageMoveTask", obj{"TaskHandle": handle})
		c.refuse(badValue, "CancelMessageMoveTask", obj{"TaskHandle": handle})

		// The handler that starts a task stops, and two others finish it at its rate.
		began := time.Now()
		c.do("StartMessageMoveTask", start(total))
		c.restart()
		c.another()
		left := must(strconv.Atoi(c.awaitTask("dlq")["Results.0.ApproximateNumberOfMessagesToMove"]))
		if least := seconds(left-2*total/10) / total; time.Since(began) < least {
			t.Errorf("%d messages moved in under %v", left, least)
		}
		c.expect(list{c.counts("dlq"), c.counts("to")}, "[0 0 0 200 0 0]")
		c.expect(c.do("ListMessageMoveTasks", obj{"SourceArn": arnOf("dlq"), "MaxResults": 10}).each("Results", "Status"), "COMPLETED CANCELLED FAILED")
	})
}
