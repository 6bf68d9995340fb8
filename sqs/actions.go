package sqs

import (
	"net/http"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// call is one request.
type call struct {
	*Handler
	request *http.Request
	region  string
	// mustSync holds the reply back until all that the call did or saw is durable.
	mustSync bool
}

type effect bool

const reads, writes effect = false, true

type action struct {
	effect effect
	run    func(*call, wire.Request) (result any, err error)
}

var actions = map[string]action{
	"CreateQueue":                onStore(writes, (*call).createQueue),
	"DeleteQueue":                onQueue(writes, (*call).deleteQueue),
	"PurgeQueue":                 onQueue(writes, (*call).purgeQueue),
	"GetQueueUrl":                onStore(reads, (*call).getQueueURL),
	"ListQueues":                 onStore(reads, (*call).listQueues),
	"ListDeadLetterSourceQueues": onQueue(reads, (*call).listDeadLetterSourceQueues),

	"GetQueueAttributes": onQueue(reads, (*call).getQueueAttributes),
	"SetQueueAttributes": onQueue(writes, (*call).setQueueAttributes),
	"AddPermission":      onQueue(writes, (*call).addPermission),
	"RemovePermission":   onQueue(writes, (*call).removePermission),
	"TagQueue":           onQueue(writes, (*call).tagQueue),
	"UntagQueue":         onQueue(writes, (*call).untagQueue),
	"ListQueueTags":      onQueue(reads, (*call).listQueueTags),

	"SendMessage":                  onQueue(writes, (*call).sendMessage),
	"SendMessageBatch":             onQueue(writes, (*call).sendMessageBatch),
	"ReceiveMessage":               onQueue(reads, (*call).receiveMessage), // which decides for itself
	"DeleteMessage":                onQueue(writes, (*call).deleteMessage),
	"DeleteMessageBatch":           onQueue(writes, (*call).deleteMessageBatch),
	"ChangeMessageVisibility":      onQueue(writes, (*call).changeMessageVisibility),
	"ChangeMessageVisibilityBatch": onQueue(writes, (*call).changeMessageVisibilityBatch),

	"StartMessageMoveTask":  onStore(writes, (*call).startMessageMoveTask),
	"CancelMessageMoveTask": onStore(writes, (*call).cancelMessageMoveTask),
	"ListMessageMoveTasks":  onStore(reads, (*call).listMessageMoveTasks),
}

func onStore[In, Out any](e effect, run func(*call, *In) (Out, error)) action {
	return action{e, func(c *call, request wire.Request) (any, error) {
		in := new(In)
		if err := request.Decode(in); err != nil {
			return nil, err
		}
		return run(c, in)
	}}
}

func onQueue[In interface{ Queue() string }, Out any](e effect, run func(*call, view, *In) (Out, error)) action {
	return onStore(e, func(c *call, in *In) (out Out, err error) {
		name, err := c.queueName((*in).Queue())
		if err != nil {
			return out, err
		}
		q, err := c.find(name)
		if err != nil {
			return out, err
		}
		return run(c, q, in)
	})
}

// done is the return of an action that has no result.
func done(err error) (wire.Empty, error) { return wire.Empty{}, err }
