package jetstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

func TestBodiesKeysAndPrioritiesTravel(t *testing.T) {
	t.Parallel()
	b, from, to := plainBed(t), newSite(t, nil), newSite(t, nil)
	sent := []queue.Info{
		{Body: []byte("\x00\xff\r\nPUB x 0\r\n"), Priority: math.MaxInt32, Key: " a\r\nNats-Msg-Id: 1\r\n\r\n%41+\x00\xff "},
		{Key: strings.Repeat("\xfe", queue.MaxKeySize)},
		{Body: bytes.Repeat([]byte("x"), 500_000)},
		{Body: []byte("last"), Priority: math.MinInt32},
	}
	for i, job := range sent {
		sent[i].ID = must(from.Enqueue(t.Context(), job.Body, queue.Priority(job.Priority), queue.Key(job.Key)))
	}
	ok(from.send(b.send))
	ok(to.receive(b.receive))
	arrived := to.list(queue.Ready)
	equal(t, "arrived", len(arrived), len(sent))
	equal(t, "acked", must(from.Stats()).Acked, uint64(len(sent)))
	for i, want := range sent {
		message := must(b.stream.GetMsg(t.Context(), uint64(i+1)))
		equal(t, "the message's id", message.Header.Get(natsjs.MsgIDHeader), want.ID.String())
		equal(t, "the message's body", string(message.Data), string(want.Body))
		equal(t, "the body", string(arrived[i].Body), string(want.Body))
		equal(t, "the priority", arrived[i].Priority, want.Priority)
		if want.Key != "" {
			equal(t, "the key", arrived[i].Key, want.Key)
		}
	}
}

func TestHeadersAndGroupsTravel(t *testing.T) {
	t.Parallel()
	b, from, to := plainBed(t), newSite(t, nil), newSite(t, nil)
	headers := map[string]string{
		"traceparent": "00-ab-cd-01", "Traceparent": "another", "empty": "", "spaced": " x ", "a=b: \r\n\x00\xff": "\r\n\r\n%41=+\xff",
		natsjs.MsgIDHeader: "mine", "Nats-Expected-Stream": "other", "A": "Nats-Rollup: all", "A-Nats-Msg-Id": "1",
		"Status": "503", keyHeader: "k", escapedHeader: "x=y", "nvstore-priority": "9",
	}
	options := []queue.Option{queue.Group("g \xff")}
	for name, value := range headers {
		options = append(options, queue.Header(name, value))
	}
	ids := must(from.EnqueueAll(t.Context(), numbers(2), options...))
	must(from.Enqueue(t.Context(), nil, queue.Header("long", strings.Repeat("x", 100_000))))
	ok(from.send(b.send))
	equal(t, "dead letters", must(from.Stats()).Dead, 1)
	stored := must(b.stream.GetMsg(t.Context(), 1)).Header
	equal(t, "what other clients see", stored.Get("traceparent"), headers["traceparent"])
	equal(t, "the message's id", strings.Join(stored.Values(natsjs.MsgIDHeader), " "), ids[0].String())
	equal(t, "mentions of the server's headers", strings.Count(fmt.Sprint(stored), "Nats-Msg-Id")+strings.Count(fmt.Sprint(stored), "Nats-Rollup"), 1)

	foreign := nats.Header{"Accept": {"a", "b"}, natsjs.MsgIDHeader: {"theirs"}}
	must(b.js.PublishMsg(t.Context(), &nats.Msg{Subject: subject, Data: []byte("foreign"), Header: foreign}))
	ok(to.receive(b.receive))
	arrived := to.list(queue.Ready)
	equal(t, "arrived", len(arrived), 3)
	for _, job := range arrived {
		want, group := headers, "g \xff"
		if string(job.Body) == "foreign" {
			want, group = map[string]string{"Accept": "a, b"}, ""
		}
		equal(t, "the headers", fmt.Sprintf("%q", job.Headers), fmt.Sprintf("%q", want))
		equal(t, "the group and priority", fmt.Sprint(job.Group, job.Priority), group+"0")
	}
}

func TestMalformedHeadersLoseNothing(t *testing.T) {
	t.Parallel()
	b, to := plainBed(t), newSite(t, nil)
	for i, key := range []string{"%zz", "%zz", strings.Repeat("k", queue.MaxKeySize+1)} {
		header := nats.Header{keyHeader: {key}, priorityHeader: {"99999999999"}, groupHeader: {key}, escapedHeader: {key, "=", key + "=x"}, key: {"x"}}
		must(b.js.PublishMsg(t.Context(), &nats.Msg{Subject: subject, Data: numbers(3)[i], Header: header}))
	}
	ok(to.receive(b.receive))
	audit(t, 3, to)
}

func TestTooLargeIsADeadLetter(t *testing.T) {
	t.Parallel()
	for reason, config := range map[string]natsjs.StreamConfig{
		"the server takes at most 8192": {},
		"exceeds maximum allowed":       {MaxMsgSize: 1024},
		"the stream holds at most 2048": {MaxBytes: 2048},
	} {
		b, from, size := newBed(t, &server.Options{MaxPayload: 8192}, config), newSite(t, nil), 4096
		if config.MaxMsgSize == 0 && config.MaxBytes == 0 {
			size = 8190 // it fits, but not with its headers
		}
		must(from.EnqueueAll(t.Context(), [][]byte{{1}, make([]byte, size), {3}}))
		ok(from.send(b.send))
		dead := from.list(queue.Dead)
		if len(dead) != 1 || len(dead[0].Body) != size || !strings.Contains(dead[0].LastError, reason) {
			t.Fatalf("want one dead letter that says %q, got %.300v", reason, dead)
		}
		equal(t, "stored", b.stored(), 2)
	}
}

func TestOutagesUseNoAttempts(t *testing.T) {
	t.Parallel()
	const count = 3000
	b, from, to := plainBed(t), newSite(t, &queue.Options{MaxAttempts: 1, Lease: time.Millisecond}), newSite(t, nil)
	b.send.Drain, b.receive.Drain, b.receive.AckWait = false, false, 2*time.Second
	b.stop()
	must(from.EnqueueAll(t.Context(), numbers(count)[:count/2]))
	stopSending, _ := background(t, func(ctx context.Context) error { return Send(ctx, from.store, queueName, b.send) })
	stopReceiving, _ := background(t, func(ctx context.Context) error { return Receive(ctx, to.store, queueName, b.receive) })
	time.Sleep(300 * time.Millisecond)
	b.start()
	await(t, "the first job", func() bool { return must(to.Len()) > 0 })
	must(from.EnqueueAll(t.Context(), numbers(count)[count/2:]))
	b.stop()
	await(t, "the leases to be given back", func() bool { return must(from.Stats()).Running == 0 })
	for _, job := range from.list(queue.Ready) {
		equal(t, "attempts", job.Attempts, 0)
	}
	b.start()
	await(t, "every job", func() bool { return must(from.Len()) == 0 && must(to.Len()) >= count })
	stopSending()
	stopReceiving()
	audit(t, count, to)
}

func TestFullStreamHoldsTheSenderBack(t *testing.T) {
	t.Parallel()
	b := newBed(t, &server.Options{}, natsjs.StreamConfig{Retention: natsjs.WorkQueuePolicy, MaxMsgs: 10, Discard: natsjs.DiscardNew})
	from, to := newSite(t, &queue.Options{MaxAttempts: 1}), newSite(t, nil)
	from.fill(30)
	_, wait := background(t, func(ctx context.Context) error { return Send(ctx, from.store, queueName, b.send) })
	await(t, "a second try", func() bool { return must(from.Stats()).Delivered > 30 })
	b.receive.Drain = false
	background(t, func(ctx context.Context) error { return Receive(ctx, to.store, queueName, b.receive) })
	wait()
	await(t, "every job", func() bool { return must(to.Len()) >= 30 })
	audit(t, 30, to)
}

func TestFullQueueStopsThePulling(t *testing.T) {
	t.Parallel()
	b, to := plainBed(t), newSite(t, &queue.Options{Capacity: 5})
	b.publish(numbers(20)...)
	_, wait := background(t, func(ctx context.Context) error { return Receive(ctx, to.store, queueName, b.receive) })
	await(t, "a full queue", func() bool { return must(to.Len()) == 5 })
	time.Sleep(10 * pollInterval)
	equal(t, "deliveries", b.consumer().Delivered.Consumer, 5)
	for _, want := range numbers(20) {
		job := must(to.Receive(bounded(t)))
		equal(t, "the next job", string(job.Body), string(want))
		ok(job.Ack())
	}
	wait()
}

func TestFullStoreLosesNothing(t *testing.T) {
	t.Parallel()
	const count, size = 100, 200_000
	b, to := plainBed(t), openSite(t, t.TempDir(), &nvstore.Options{MaxSize: 12 << 20}, nil)
	for i := range count {
		b.publish(bytes.Repeat([]byte{byte(i)}, size))
	}
	b.receive.AckWait = 4 * time.Second
	_, wait := background(t, func(ctx context.Context) error { return Receive(ctx, to.store, queueName, b.receive) })
	await(t, "some jobs", func() bool { return must(to.Len()) > 0 })
	time.Sleep(time.Second)
	seen := map[byte]bool{}
	for range count {
		job := must(to.Receive(bounded(t)))
		seen[job.Body[0]] = true
		ok(job.Ack())
	}
	wait()
	equal(t, "different jobs", len(seen), count)
	equal(t, "jobs left", must(to.Len()), 0)
}

// unacked returns a site that has enqueued a message of some age, and could not ack it.
func unacked(t *testing.T, ackWait, age time.Duration) (*bed, *site) {
	noAcks := &server.Permissions{Publish: &server.SubjectPermission{Deny: []string{"$JS.ACK.>"}}}
	users := []*server.User{{Username: "all", Password: "x"}, {Username: "mute", Password: "x", Permissions: noAcks}}
	b, to := newBed(t, &server.Options{Users: users}, natsjs.StreamConfig{}, nats.UserInfo("all", "x")), newSite(t, nil)
	b.publish(numbers(1)...)
	time.Sleep(age)
	b.receive.AckWait = ackWait
	mute := b.receive
	mute.Server.Options = []nats.Option{nats.UserInfo("mute", "x")}
	if err := to.receive(mute); !errors.Is(err, nats.ErrPermissionViolation) {
		t.Fatalf("got %v, want a permission violation", err)
	}
	equal(t, "enqueued", must(to.Len()), 1)
	return b, to
}

func TestOwedAcksAreSentOnRestart(t *testing.T) {
	t.Parallel()
	b, to := unacked(t, time.Hour, 0)
	ok(to.receive(b.receive))
	equal(t, "deliveries", b.consumer().Delivered.Consumer, 1)
	audit(t, 1, to)
}

func TestRedeliveryIsDropped(t *testing.T) {
	t.Parallel()
	b, to := unacked(t, time.Hour, 0)
	b.publish(numbers(2)[1])
	ok(b.stream.DeleteConsumer(t.Context(), "nvstore"))
	ok(to.receive(b.receive))
	equal(t, "deliveries", b.consumer().Delivered.Consumer, 2)
	audit(t, 2, to)
}

func TestStreamMadeAgainIsNotTakenForTheOld(t *testing.T) {
	t.Parallel()
	b, to := unacked(t, 2*time.Second, 0)
	ok(b.js.DeleteStream(t.Context(), streamName))
	b.stream = must(b.js.CreateStream(t.Context(), b.stream.CachedInfo().Config))
	b.publish(numbers(2)[1])
	// A relay that dies holding the new message 1: the old receipt must not ack that.
	consumer := must(b.stream.CreateConsumer(t.Context(), natsjs.ConsumerConfig{Durable: "nvstore", AckWait: b.receive.AckWait}))
	must(consumer.Next())
	ok(to.receive(b.receive))
	audit(t, 2, to)
}

func TestRefusalsAreErrors(t *testing.T) {
	t.Parallel()
	const secret = "hunter2"
	b, s := newBed(t, &server.Options{Authorization: "right"}, natsjs.StreamConfig{}, nats.Token("right")), newSite(t, nil)
	s.fill(1)
	expect := func(err error, want string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) {
			t.Errorf("got %v, want %q and no secret", err, want)
		}
	}
	expect(s.send(SendOptions{Server: b.send.Server, Subject: "other"}), "stream not found")
	expect(s.receive(ReceiveOptions{Server: b.send.Server, Stream: "OTHER"}), "stream not found")
	for _, user := range []string{secret, "user:" + secret} {
		wrong := Server{URL: strings.Replace(b.ClientURL(), "//", "//"+user+"@", 1)}
		expect(s.send(SendOptions{Server: wrong, Subject: subject}), "Authorization Violation")
	}
	must(b.js.CreateStream(t.Context(), natsjs.StreamConfig{Name: "MIX", Subjects: []string{"mix"}, Sources: []*natsjs.StreamSource{{Name: streamName}}}))
	expect(s.send(SendOptions{Server: b.send.Server, Subject: "mix", Drain: true}), "no duplicate window")
	absent := Server{URL: b.ClientURL(), Options: []nats.Option{nats.UserCredentials(s.dir + "/absent")}}
	expect(s.receive(ReceiveOptions{Server: absent, Stream: streamName}), "no such file")
	for want, config := range map[string]natsjs.ConsumerConfig{
		"limits its deliveries": {Durable: "a", MaxDeliver: 3},
		"explicit acks":         {Durable: "b", AckPolicy: natsjs.AckAllPolicy},
		"no bodies":             {Durable: "c", HeadersOnly: true},
	} {
		must(b.stream.CreateConsumer(t.Context(), config))
		expect(s.receive(ReceiveOptions{Server: b.send.Server, Stream: streamName, Consumer: config.Durable}), want)
	}
	equal(t, "deliveries", must(s.Stats()).Delivered, 0)
}

func TestBadOptions(t *testing.T) {
	for _, url := range []string{
		"", " ", ",", "hub,", "nats://", ":4222", "nats://hunter2@", "http://hub",
		"nats://u:hunter2%zz@hub", "nats://u:hunter2/x@hub", "nats://hunter2/x@hub", "nats://hunter2#x@hub", "nats://u:hunter2@hub:x",
		"nats://hunter2,x@hub", "u:x@hunter2,x@hub",
	} {
		if err := (Server{URL: url}).validate(); !errors.Is(err, nvstore.ErrSettings) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("URL %q: got %v", url, err)
		}
	}
	hub := Server{URL: "hub, tls://u:p%2F@[::1]:4222"}
	ok(SendOptions{Server: hub, Subject: "a.b*"}.Validate())
	for _, subject := range []string{"", "a..b", "a b", "a\r\nPUB", "a.*", ">"} {
		if err := (SendOptions{Server: hub, Subject: subject}).Validate(); !errors.Is(err, nvstore.ErrSettings) {
			t.Errorf("subject %q: got %v", subject, err)
		}
	}
}

func TestFilterWithAnInnerTailIsRefused(t *testing.T) {
	for filter, valid := range map[string]bool{"a.>": true, "*.b>.c": true, "a.>.b": false, ">.b": false} {
		err := ReceiveOptions{Server: Server{URL: "hub"}, Stream: streamName, Subject: filter}.Validate()
		equal(t, filter+" is valid", err == nil, valid)
	}
}

func TestOtherPackagesLinkNoNATS(t *testing.T) {
	t.Parallel()
	const module = "github.com/nvstore/nvstore"
	listed := string(must(exec.Command("go", "list", "-deps", module, module+"/queue").Output()))
	equal(t, "the list has the queue's parts", strings.Contains(listed, module+"/internal/jobs"), true)
	equal(t, "the list has NATS", strings.Contains(listed, "nats-io"), false)
}
