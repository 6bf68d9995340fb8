package sqs

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// draft is a job that is to be enqueued.
type draft struct {
	body       []byte
	headers    map[string]string
	group, key string
	delay      time.Duration
	// The rest is the past of a message that moves to a dead-letter queue.
	sent, firstReceived time.Time
	attempts            uint32
}

// job is a copy of one.
type job struct {
	id                  uuid.UUID
	body                []byte
	headers             map[string]string
	group, key          string
	sent, firstReceived time.Time
	attempts, delivery  uint32
	// inFlight is set only by get, and died only by first.
	inFlight bool
	died     time.Time
}

// messageID is the job's id, but in a dead-letter queue that of the job which died.
func (j *job) messageID() string {
	if original, err := uuid.Parse(j.headers[idHeader]); err == nil {
		return original.String()
	}
	return j.id.String()
}

// sequenceNumber is the serial in a job's id, with an offset that makes all equally long.
func sequenceNumber(id uuid.UUID) string {
	return strconv.FormatUint(1e18+binary.BigEndian.Uint64(id[8:]), 10)
}

// encodingName is the attribute that marks a body which is in base64, because it is not text.
const encodingName = "nvstore.encoding"

// messageOf returns a job with the attributes that a receive asked for.
func (c *call) messageOf(q view, j *job, handle string, in *wire.ReceiveMessage) wire.Message {
	m := wire.Message{MessageId: j.messageID(), ReceiptHandle: handle, Body: string(j.body), MessageAttributes: valuesOf(j.headers, in.MessageAttributeNames)}
	body := j.body
	if !isText(m.Body) {
		body = base64.StdEncoding.AppendEncode(nil, body)
		if m.Body = string(body); m.MessageAttributes == nil {
			m.MessageAttributes = wire.Values{}
		}
		// It comes unasked, or the consumer could not know.
		m.MessageAttributes[encodingName] = wire.Value{DataType: stringType, StringValue: "base64"}
	}
	m.MD5OfBody, m.MD5OfMessageAttributes = digest(body), digestOfValues(m.MessageAttributes)
	if len(in.AttributeNames)+len(in.MessageSystemAttributeNames) > 0 {
		m.Attributes = c.systemAttributes(q, j)
		maps.DeleteFunc(m.Attributes, func(name, value string) bool {
			return value == "" || !asksFor(in.AttributeNames, name) && !asksFor(in.MessageSystemAttributeNames, name)
		})
	}
	return m
}

func (c *call) systemAttributes(q view, j *job) wire.Attributes {
	all := wire.Attributes{
		"SenderId":                         account,
		"SentTimestamp":                    strconv.FormatInt(j.sent.UnixMilli(), 10),
		"ApproximateFirstReceiveTimestamp": strconv.FormatInt(j.firstReceived.UnixMilli(), 10),
		"ApproximateReceiveCount":          strconv.FormatUint(uint64(j.attempts), 10),
		"MessageGroupId":                   asText(j.group),
		traceName:                          asText(j.headers[traceHeader]),
	}
	if source := j.headers[sourceHeader]; source != "" {
		all["DeadLetterQueueSourceArn"] = c.arn(asText(source))
	}
	if q.fifo {
		all["SequenceNumber"] = sequenceNumber(j.id)
		all["MessageDeduplicationId"] = cmp.Or(asText(strings.TrimPrefix(j.key, j.group+scopeSeparator)), j.messageID())
	}
	return all
}

// asText quotes what a Go program stored, if SQS cannot carry it.
func asText(stored string) string {
	if isText(stored) {
		return stored
	}
	return strconv.QuoteToASCII(stored)
}
