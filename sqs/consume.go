package sqs

// This file is what a consumer does with a receipt handle.

import (
	"errors"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/sqs/internal/wire"
)

func (q *queue) receiptOf(handle string) (receipt, error) {
	if handle == "" {
		return receipt{}, missing("ReceiptHandle")
	}
	secret, err := q.secret()
	if err != nil {
		return receipt{}, err
	}
	r, genuine := secret.receiptOf(handle)
	if !genuine {
		return r, wire.ReceiptHandleIsInvalid.Errorf(`The input receipt handle "%.1024s" is not a valid receipt handle.`, handle)
	}
	return r, nil
}

const handleExpired = "The receipt handle has expired."

// delete succeeds only if the message is then no longer in the queue. In a standard queue
// any of its handles deletes it, and in a FIFO queue only one whose timeout has not run out.
func (q *queue) delete(handle string) error {
	r, err := q.receiptOf(handle)
	if err == nil {
		err = q.ack(r)
	}
	if !errors.Is(err, jobs.ErrLeaseLost) {
		return err
	}
	if !q.fifo {
		return q.remove(r)
	}
	if _, err = q.get(r.id); err == nil {
		return invalid("ReceiptHandle", handle, handleExpired)
	}
	return unless(err, errNoJob)
}

func (q *queue) changeVisibility(handle string, given *int) error {
	if given == nil {
		return missing("VisibilityTimeout")
	}
	timeout, err := visibility.or(given, 0)
	if err != nil {
		return err
	}
	r, err := q.receiptOf(handle)
	if err != nil {
		return err
	}
	if timeout > 0 && time.Since(r.received).Truncate(time.Second)+seconds(timeout) > seconds(maxVisibility) {
		return invalid("VisibilityTimeout", timeout, "Total VisibilityTimeout for the message is beyond the limit [43200 seconds]")
	}
	if err = q.hide(r, seconds(timeout)); !errors.Is(err, jobs.ErrLeaseLost) {
		return err
	}
	switch j, err := q.get(r.id); {
	case errors.Is(err, errNoJob):
		return invalid("ReceiptHandle", handle, "Message does not exist or is not available for visibility timeout change.")
	case err != nil:
		return err
	case j.inFlight || q.fifo:
		return invalid("ReceiptHandle", handle, handleExpired)
	}
	return wire.MessageNotInflight.Errorf("The message referred to isn't in flight.")
}

func (c *call) deleteMessage(q view, in *wire.DeleteMessage) (wire.Empty, error) {
	return done(q.delete(in.ReceiptHandle))
}

func (c *call) changeMessageVisibility(q view, in *wire.ChangeMessageVisibility) (wire.Empty, error) {
	return done(q.changeVisibility(in.ReceiptHandle, in.VisibilityTimeout))
}

func (c *call) deleteMessageBatch(q view, in *wire.DeleteMessageBatch) (out wire.DeleteMessageBatchResult, err error) {
	out.Successful, out.Failures, err = eachEntry("DeleteMessageBatch", in.Entries, func(e wire.DeleteEntry) error {
		return q.delete(e.ReceiptHandle)
	})
	return out, err
}

func (c *call) changeMessageVisibilityBatch(q view, in *wire.ChangeMessageVisibilityBatch) (out wire.ChangeMessageVisibilityBatchResult, err error) {
	out.Successful, out.Failures, err = eachEntry("ChangeMessageVisibilityBatch", in.Entries, func(e wire.ChangeEntry) error {
		return q.changeVisibility(e.ReceiptHandle, e.VisibilityTimeout)
	})
	return out, err
}

// eachEntry fails as a whole if the store does, since such a batch can be sent again.
func eachEntry[E interface{ ID() string }](action string, entries []E, act func(E) error) (succeeded []wire.Entry, failures wire.Failures, err error) {
	if err := checkBatch(action, entries); err != nil {
		return nil, failures, err
	}
	for _, e := range entries {
		err := act(e)
		if refusal, refused := errors.AsType[*wire.Error](err); refused {
			failures.Fail(wire.Entry{Id: e.ID()}, refusal)
		} else if err != nil {
			return nil, failures, err
		} else {
			succeeded = append(succeeded, wire.Entry{Id: e.ID()})
		}
	}
	return succeeded, failures, nil
}
