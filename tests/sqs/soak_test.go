//go:build linux

package sqs

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"

	"github.com/nvstore/nvstore/internal/testbed"
)

// A message of the standard queue that is not deleted at its first receive goes to deadLetters.
var queueNames = map[bool]string{false: "q", true: "q.fifo"}

const deadLetters = "dlq"

// rig is two servers on one store, under clients that use whichever is up.
type rig struct {
	t       *testing.T
	disk    *testbed.Disk
	store   string
	flags   []string
	servers [2]*server
	clients [2]atomic.Pointer[sdk.Client]
	// era is odd from just before a power cut until the servers are back.
	era      atomic.Int64
	answered atomic.Int64
	ledger   *ledger
}

func (r *rig) start(i int) {
	r.servers[i] = startServer(r.t, r.store, r.flags...)
	r.clients[i].Store(r.servers[i].client(func(o *sdk.Options) { o.RetryMaxAttempts = 1 }))
}

func (r *rig) kill(i int) {
	r.clients[i].Store(nil)
	r.servers[i].Kill()
}

func (r *rig) cutPower() {
	r.era.Add(1)
	testbed.Succeed(r.t, r.disk.Cut())
	for i := range r.servers {
		r.clients[i].Store(nil)
		r.servers[i].End()
	}
	r.disk.Remount()
	r.start(0)
	r.start(1)
	r.era.Add(1)
}

// call reports whether a request was answered. An answer that overlaps a power cut does not
// count: a sync on a loop filesystem that is shutting down can succeed falsely.
func (r *rig) call(request func(*sdk.Client) error) bool {
	era, c := r.era.Load(), r.clients[rand.N(len(r.clients))].Load()
	if era%2 != 0 || c == nil || request(c) != nil || r.era.Load() != era {
		time.Sleep(time.Millisecond)
		return false
	}
	r.answered.Add(1)
	return true
}

// produce sends its tickets in order, each until it is acknowledged.
func (r *rig) produce(ctx context.Context, fifo bool, producer int) {
	for n := 0; ctx.Err() == nil; {
		var entries []types.SendMessageBatchRequestEntry
		for i := range 1 + rand.N(3) {
			entry := types.SendMessageBatchRequestEntry{Id: new(fmt.Sprint(i)), MessageBody: new(ticket{fifo, producer, n + i}.String())}
			if fifo {
				entry.MessageGroupId = new(fmt.Sprint(producer))
			}
			entries = append(entries, entry)
		}
		sent := 1
		answered := r.call(func(c *sdk.Client) error {
			if len(entries) == 1 {
				_, err := c.SendMessage(ctx, &sdk.SendMessageInput{QueueUrl: new(queueNames[fifo]), MessageBody: entries[0].MessageBody, MessageGroupId: entries[0].MessageGroupId})
				return err
			}
			out, err := c.SendMessageBatch(ctx, &sdk.SendMessageBatchInput{QueueUrl: new(queueNames[fifo]), Entries: entries})
			if err == nil {
				sent = len(out.Successful)
			}
			return err
		})
		for ; answered && sent > 0; sent, n = sent-1, n+1 {
			r.ledger.noteSent(ticket{fifo, producer, n})
		}
	}
}

func (r *rig) consume(ctx context.Context, name string) {
	for url := &name; ctx.Err() == nil; {
		var out *sdk.ReceiveMessageOutput
		began := r.ledger.moment()
		if !r.call(func(c *sdk.Client) (err error) {
			out, err = c.ReceiveMessage(ctx, &sdk.ReceiveMessageInput{QueueUrl: url, MaxNumberOfMessages: 1 + rand.N[int32](10), WaitTimeSeconds: 1})
			return err
		}) {
			continue
		}
		batch := make([]message, len(out.Messages))
		for i, m := range out.Messages {
			batch[i].id = name + *m.MessageId
			must(fmt.Sscanf(*m.Body, ticketFormat, &batch[i].fifo, &batch[i].producer, &batch[i].n))
		}
		r.ledger.noteReceived(began, batch)
		for i, m := range batch {
			if rand.N(200) == 0 { // the consumer gives up on the rest
				break
			}
			r.ledger.noteHandled(m.ticket)
			if !r.call(func(c *sdk.Client) error {
				_, err := c.DeleteMessage(ctx, &sdk.DeleteMessageInput{QueueUrl: url, ReceiptHandle: out.Messages[i].ReceiptHandle})
				return err
			}) {
				break
			}
			r.ledger.noteDeleted(m)
		}
	}
}

func (r *rig) await(what string, holds func() bool) {
	for deadline := time.Now().Add(3 * time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("still waiting for %s", what)
		}
	}
}

// run returns the promises that were broken.
func (r *rig) run(cuts, killsPerCut int) []string {
	const producers, consumers = 4, 8 // of each queue
	r.start(0)
	r.start(1)
	c := r.clients[0].Load()
	createQueue(r.t, c, deadLetters, map[string]string{"VisibilityTimeout": "1"})
	createQueue(r.t, c, "q", map[string]string{
		"VisibilityTimeout": "1", "RedrivePolicy": `{"maxReceiveCount":1,"deadLetterTargetArn":"arn:aws:sqs:::` + deadLetters + `"}`,
	})
	createQueue(r.t, c, "q.fifo", map[string]string{"VisibilityTimeout": "1", "FifoQueue": "true", "ContentBasedDeduplication": "true"})
	consuming, stopConsuming := context.WithCancel(r.t.Context())
	producing, stopProducing := context.WithCancel(consuming)
	var sending, receiving sync.WaitGroup
	defer func() { stopConsuming(); sending.Wait(); receiving.Wait() }()
	for fifo := range queueNames {
		for producer := range producers {
			sending.Go(func() { r.produce(producing, fifo, producer) })
		}
		for range consumers {
			receiving.Go(func() { r.consume(consuming, queueNames[fifo]) })
		}
	}
	receiving.Go(func() { r.consume(consuming, deadLetters) })
	for blow := range cuts * (killsPerCut + 1) {
		due := r.answered.Load() + 100 + rand.N[int64](400)
		r.await("requests to be answered", func() bool { return r.answered.Load() >= due })
		if victim := rand.N(len(r.servers)); blow%(killsPerCut+1) < killsPerCut {
			r.kill(victim)
			r.start(victim)
		} else {
			r.cutPower()
		}
	}
	stopProducing()
	sending.Wait()
	for _, name := range []string{"q", "q.fifo", deadLetters} {
		r.await("the queues to drain", func() bool {
			counts := attributesOf(r.t, r.clients[0].Load(), &name)
			return counts["ApproximateNumberOfMessages"]+counts["ApproximateNumberOfMessagesNotVisible"] == "00"
		})
	}
	stopConsuming()
	receiving.Wait()
	r.kill(0)
	r.kill(1)
	output(r.t, exec.Command(program, "check", r.store))
	r.t.Logf("%d kills and %d power cuts; %d sends and %d deletes acknowledged", cuts*killsPerCut, cuts, len(r.ledger.sent), len(r.ledger.deleted))
	return r.ledger.close()
}

func newRig(t *testing.T, filesystem string, flags ...string) *rig {
	disk := testbed.NewDisk(t, filesystem, 2*testbed.SmallestDisk)
	return &rig{t: t, disk: disk, store: filepath.Join(disk.Dir, "store"), flags: flags, ledger: newLedger()}
}

func TestKillsAndPowerCuts(t *testing.T) {
	cuts := 4
	if *soak {
		cuts = 100
	}
	for _, filesystem := range testbed.Filesystems {
		t.Run(filesystem, func(t *testing.T) {
			if faults := newRig(t, filesystem).run(cuts, 4); len(faults) > 0 {
				t.Errorf("%d promises broken: %v", len(faults), faults[:min(20, len(faults))])
			}
		})
	}
}

// This shows that the rig can fail.
func TestPowerCutsCatchAServerThatDoesNotSync(t *testing.T) {
	if faults := newRig(t, "ext4", "--no-sync").run(6, 2); len(faults) == 0 {
		t.Error("the power cuts undid nothing")
	} else {
		t.Logf("%d promises broken, such as %s", len(faults), faults[0])
	}
}
