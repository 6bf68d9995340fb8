package sqs

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

func (c *call) sendMessage(q view, in *wire.SendMessage) (wire.SendMessageResult, error) {
	return c.send(q, &in.Draft)
}

func (c *call) sendMessageBatch(q view, in *wire.SendMessageBatch) (out wire.SendMessageBatchResult, err error) {
	if err := checkBatch("SendMessageBatch", in.Entries); err != nil {
		return out, err
	}
	size := 0
	for _, entry := range in.Entries {
		switch size += sizeOf(&entry.Draft); {
		case q.fifo && entry.MessageGroupId == nil:
			return out, wire.InvalidParameterValue.Errorf("The request must contain the parameter MessageGroupId.")
		case q.fifo && entry.MessageDeduplicationId == nil && !q.ByContent:
			return out, errNoDeduplication
		}
	}
	if size > maxMessageSize {
		return out, wire.BatchRequestTooLong.Errorf("Batch requests cannot be longer than %d bytes. You have sent %d bytes.", maxMessageSize, size)
	}
	// Once the store has refused an entry no later one is tried, or it could pass that one in its group.
	var trouble *wire.Error
	for _, entry := range in.Entries {
		if trouble != nil {
			out.Fail(entry.Entry, trouble)
			continue
		}
		sent, err := c.send(q, &entry.Draft)
		refusal, refused := errors.AsType[*wire.Error](err)
		switch {
		case err == nil:
			out.Successful = append(out.Successful, wire.SentEntry{Entry: entry.Entry, SendMessageResult: sent})
		case refused:
			out.Fail(entry.Entry, refusal)
		case len(out.Successful) == 0: // clients retry a request by themselves, but not an entry
			return out, err
		default:
			trouble = c.explain("SendMessageBatch", err)
			out.Fail(entry.Entry, trouble)
		}
	}
	return out, nil
}

func sizeOf(m *wire.Draft) int { return len(m.MessageBody) + sizeOfValues(m.MessageAttributes) }

func (c *call) send(q view, m *wire.Draft) (out wire.SendMessageResult, err error) {
	d, err := c.draftOf(q, m)
	if err != nil {
		return out, err
	}
	id, err := q.enqueue(d)
	if err != nil {
		return out, err
	}
	out = wire.SendMessageResult{
		MessageId: id.String(), MD5OfMessageBody: digest(d.body),
		MD5OfMessageAttributes: digestOfValues(m.MessageAttributes), MD5OfMessageSystemAttributes: digestOfValues(m.MessageSystemAttributes),
	}
	if q.fifo {
		out.SequenceNumber = sequenceNumber(id)
	}
	return out, nil
}

var (
	messageDelay       = optional{"DelaySeconds", 0, maxDelay, "DelaySeconds must be >= 0 and <= 900."}
	errNoDeduplication = wire.InvalidParameterValue.Errorf("The queue should either have ContentBasedDeduplication enabled or MessageDeduplicationId provided explicitly")
)

const notForThisType = "The request include parameter that is not valid for this queue type."

func checkDraft(q view, m *wire.Draft) error {
	switch {
	case m.MessageBody == "":
		return missing("MessageBody")
	case sizeOf(m) > q.maxSize():
		return wire.InvalidParameterValue.Errorf("One or more parameters are invalid. Reason: Message must be shorter than %d bytes.", q.maxSize())
	case !isText(m.MessageBody):
		return wire.InvalidMessageContents.Errorf("Invalid characters found. %s", validCharacters)
	case !q.fifo && m.MessageDeduplicationId != nil:
		return invalid("MessageDeduplicationId", *m.MessageDeduplicationId, notForThisType)
	case q.fifo && m.DelaySeconds != nil && *m.DelaySeconds != 0:
		return invalid("DelaySeconds", *m.DelaySeconds, notForThisType)
	case q.fifo && m.MessageGroupId == nil:
		return missing("MessageGroupId")
	case q.fifo && m.MessageDeduplicationId == nil && !q.ByContent:
		return errNoDeduplication
	}
	return cmp.Or(checkToken("MessageGroupId", m.MessageGroupId), checkToken("MessageDeduplicationId", m.MessageDeduplicationId),
		checkValues(m.MessageAttributes), checkSystemValues(m.MessageSystemAttributes))
}

// scopeSeparator comes between the group and the deduplication id in a key. Neither can contain it.
const scopeSeparator = " "

func (c *call) draftOf(q view, m *wire.Draft) (d draft, err error) {
	if err := checkDraft(q, m); err != nil {
		return d, err
	}
	delay, err := messageDelay.or(m.DelaySeconds, q.Delay)
	if q.fifo {
		delay = q.Delay
	}
	trace := m.MessageSystemAttributes[traceName].StringValue
	if header := c.request.Header.Get("X-Amzn-Trace-Id"); trace == "" && len(header) <= maxTrace && isText(header) {
		trace = header
	}
	d = draft{body: []byte(m.MessageBody), headers: headersOf(m.MessageAttributes, trace), delay: seconds(delay)}
	if m.MessageGroupId != nil {
		d.group = *m.MessageGroupId
	}
	if m.MessageDeduplicationId != nil {
		d.key = *m.MessageDeduplicationId
	} else if q.fifo {
		sum := sha256.Sum256(d.body)
		d.key = hex.EncodeToString(sum[:])
	}
	if q.ScopeIsGroup {
		d.key = d.group + scopeSeparator + d.key
	}
	return d, err
}
