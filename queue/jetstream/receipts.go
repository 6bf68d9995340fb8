package jetstream

// A receipt is a job in a queue of the relay's own. Its body has a line for each
// message: the sequence in the stream, a space, and the subject that acks it.

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/queue"
)

// receiptsName differs for a stream that was made again, where an old receipt would ack a new message.
func receiptsName(queue string, stream *natsjs.StreamInfo, consumer string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %d %s %s", stream.Config.Name, stream.Created.UnixNano(), consumer, queue))
	return fmt.Sprintf("jetstream-receipts-%x", sum[:8])
}

func appendReceipt(receipt []byte, sequence uint64, subject string) []byte {
	return fmt.Appendf(receipt, "%d %s\n", sequence, subject)
}

// clearReceipts acks upstream the messages of every receipt that no live relay holds, and
// removes the receipts. The consumer is known to have delivered up to a sequence.
func (r *receiver) clearReceipts(ctx context.Context, delivered uint64) error {
	for ctx.Err() == nil {
		if stats, err := r.receipts.Stats(); err != nil || stats.Ready == 0 {
			return err
		}
		brief, cancel := context.WithTimeout(ctx, pollInterval) // another relay on this store may be quicker
		receipts, err := r.receipts.Borrow(brief, receiveBatch, borrowTime)
		cancel()
		if damagedJob(err) {
			r.logger.Warn("reading a receipt", "error", err)
		} else if !tookEffect(err) && !errors.Is(err, context.DeadlineExceeded) {
			release(receipts)
			return err
		}
		if err := r.ackReceipts(ctx, receipts, delivered); err != nil {
			release(receipts)
			return err
		}
		for _, receipt := range receipts {
			if err := ignoreLostLease(receipt.Ack()); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

func (r *receiver) ackReceipts(ctx context.Context, receipts []*queue.Job, delivered uint64) error {
	// A cluster confirms only one of two acks of a message that overlap.
	owed := map[uint64]string{}
	var last uint64
	for _, receipt := range receipts {
		for line := range strings.Lines(string(receipt.Body)) {
			number, subject, _ := strings.Cut(strings.TrimSpace(line), " ")
			if sequence, err := strconv.ParseUint(number, 10, 64); err == nil && strings.HasPrefix(subject, "$JS.ACK.") {
				owed[sequence], last = subject, max(last, sequence)
			}
		}
	}
	if last > delivered {
		info, err := r.info(ctx)
		if err != nil {
			return err
		}
		// A consumer that was made again ignores the ack of a message that it has yet to deliver.
		maps.DeleteFunc(owed, func(sequence uint64, _ string) bool { return sequence > info.Delivered.Stream })
	}
	if len(owed) == 0 {
		return nil
	}
	if err := r.store.Sync(ctx); err != nil {
		return err
	}
	subjects := make([]string, 0, len(owed))
	for _, sequence := range slices.Sorted(maps.Keys(owed)) {
		subjects = append(subjects, owed[sequence])
	}
	return r.acknowledge(ctx, subjects)
}

// damagedJob reports whether an error is about one job, which a receive makes a dead letter.
func damagedJob(err error) bool {
	_, is := errors.AsType[*op.ItemDamage](err)
	return is
}
