package sqs

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/sqs/internal/wire"
)

var (
	receiveCount = optional{"MaxNumberOfMessages", 1, maxBatch, "Must be between 1 and 10, if provided."}
	receiveWait  = optional{"WaitTimeSeconds", 0, maxWait, "Must be >= 0 and <= 20, if provided."}
	visibility   = optional{"VisibilityTimeout", 0, maxVisibility, "Must be between 0 and 43200, if provided."}
)

// delivery is a job that has been received.
type delivery struct {
	job
	handle string
}

func (c *call) receiveMessage(q view, in *wire.ReceiveMessage) (out wire.ReceiveMessageResult, err error) {
	count, badCount := receiveCount.or(in.MaxNumberOfMessages, 1)
	wait, badWait := receiveWait.or(in.WaitTimeSeconds, q.Wait)
	timeout, badTimeout := visibility.or(in.VisibilityTimeout, q.visibility(q.settings()))
	if err := cmp.Or(badCount, badWait, badTimeout, checkToken("ReceiveRequestAttemptId", in.ReceiveRequestAttemptId)); err != nil {
		return out, err
	}
	var deliveries []delivery
	retriable := q.fifo && in.ReceiveRequestAttemptId != nil
	if retriable {
		deliveries, err = q.repeatAttempt(*in.ReceiveRequestAttemptId, seconds(timeout))
	}
	if err == nil && len(deliveries) == 0 {
		deliveries, err = c.receive(q, count, seconds(timeout), seconds(wait))
		if retriable && len(deliveries) > 0 {
			c.report("keeping a receive attempt", q.name, q.keepAttempt(*in.ReceiveRequestAttemptId, deliveries))
		}
	}
	for i := range deliveries {
		out.Messages = append(out.Messages, c.messageOf(q, &deliveries[i].job, deliveries[i].handle, in))
	}
	// Were a power cut to undo a send that a consumer has seen, the producer's retry would not be
	// a duplicate. In a standard queue that is only one more way to be delivered twice.
	c.mustSync = q.fifo && len(deliveries) > 0
	return out, err
}

func (c *call) receive(q view, count int, timeout, wait time.Duration) (deliveries []delivery, err error) {
	secret, err := q.secret()
	if err != nil {
		return nil, err
	}
	try := func() error {
		// With no timeout at all, a batch would be one message many times.
		leased, err := q.lease(count, max(timeout, time.Second))
		c.carryDeadLetters(q, 0)
		if len(leased) == 0 {
			return err
		}
		c.report("receiving", q.name, unless(err, nvstore.ErrEmpty))
		now := time.Now()
		for _, j := range leased {
			r := receipt{j.id, j.delivery, now}
			if deliveries = append(deliveries, delivery{j, secret.handleOf(r)}); timeout == 0 {
				c.report("receiving", q.name, unless(q.hide(r, 0), jobs.ErrLeaseLost))
			}
		}
		return nil
	}
	if err = try(); errors.Is(err, nvstore.ErrEmpty) && wait > 0 {
		err = c.longPoll(q.queue, wait, try)
	}
	return deliveries, unless(err, nvstore.ErrEmpty)
}

// longPoll calls try whenever a job may have become ready. Of a queue's long polls in
// this handler one watches the store and the rest stand in line, so a job wakes only one.
func (c *call) longPoll(q *queue, wait time.Duration, try func() error) error {
	ctx, cancel := context.WithTimeout(c.request.Context(), wait)
	defer cancel()
	defer context.AfterFunc(c.closing, cancel)()
	select {
	case q.watcher <- struct{}{}:
		defer func() { <-q.watcher }()
	case <-ctx.Done():
		return nvstore.ErrEmpty
	}
	err := q.await(ctx, try)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return nvstore.ErrEmpty
	}
	return err
}
