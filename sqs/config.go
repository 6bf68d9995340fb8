package sqs

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore"
)

// What SQS knows of a queue, and package queue does not, is stored as JSON in these items, which package
// jobs calls attributes. A queue that a Go program made has none of them until one is needed.
const (
	configItem    = "sqs.config"   // config
	secretItem    = "sqs.secret"   // secret
	tagsItem      = "sqs.tags"     // wire.Tags
	purgedItem    = "sqs.purged"   // the time of the last purge
	movesItem     = "sqs.moves"    // []moveTask, newest first
	attemptPrefix = "sqs.attempt." // then a ReceiveRequestAttemptId: attempt
)

// config is the SQS attributes that are not among the queue's own settings. Its zero value is SQS's defaults.
type config struct {
	Created  int64 `json:"created,omitzero"` // Unix seconds
	Modified int64 `json:"modified,omitzero"`

	Delay   int `json:"delay,omitzero"`
	Wait    int `json:"wait,omitzero"`
	MaxSize int `json:"max_size,omitzero"`
	// NeverHidden is a VisibilityTimeout of 0, which a queue's Lease cannot be.
	NeverHidden bool `json:"never_hidden,omitzero"`

	DeadLetterARN string `json:"dead_letter_arn,omitzero"`
	AllowPolicy   string `json:"allow_policy,omitzero"`

	ByContent       bool `json:"by_content,omitzero"`
	ScopeIsGroup    bool `json:"scope_is_group,omitzero"`
	ThroughputGroup bool `json:"throughput_by_group,omitzero"`

	Policy       string `json:"policy,omitzero"`
	KMSKey       string `json:"kms_key,omitzero"`
	KMSReuse     int    `json:"kms_reuse,omitzero"`
	NoManagedSSE bool   `json:"no_managed_sse,omitzero"`
}

// view is a queue, with its config as it was when a request began.
type view struct {
	*queue
	*config
}

// decodedConfig spares each request the decoding.
type decodedConfig struct {
	config
	encoded []byte
}

func (q *queue) view() (view, error) {
	encoded, err := q.attribute(configItem)
	if err != nil {
		return view{}, err
	}
	last := q.lastConfig.Load()
	if last == nil || !bytes.Equal(last.encoded, encoded) {
		last = &decodedConfig{encoded: encoded}
		if err := q.decode(configItem, encoded, &last.config); err != nil {
			return view{}, err
		}
		q.lastConfig.Store(last)
	}
	return view{q, &last.config}, nil
}

func (q *queue) decode(item string, encoded []byte, into any) error {
	if len(encoded) > 0 && json.Unmarshal(encoded, into) != nil {
		return fmt.Errorf("%w: attribute %q of queue %q is not valid", nvstore.ErrCorrupt, item, q.name)
	}
	return nil
}

// load returns an item, or the zero value if it is absent.
func load[T any](q *queue, item string) (value T, err error) {
	encoded, err := q.attribute(item)
	if err == nil {
		err = q.decode(item, encoded, &value)
	}
	return value, err
}

// update changes an item in one step. It calls change again if somebody else has come first.
func update[T any](q *queue, item string, change func(*T) error) error {
	for {
		var value T
		old, err := q.attribute(item)
		if err == nil {
			err = q.decode(item, old, &value)
		}
		if err == nil {
			err = change(&value)
		}
		if err != nil {
			return err
		}
		encoded, err := json.Marshal(value)
		if err != nil || bytes.Equal(encoded, old) {
			return err
		}
		if err := q.swapAttribute(item, old, encoded); !errors.Is(err, nvstore.ErrChanged) {
			return err
		}
	}
}

// secret returns the queue's, which the first to ask for it makes.
func (q *queue) secret() (s secret, err error) {
	if known := q.knownSecret.Load(); known != nil {
		return *known, nil
	}
	err = update(q, secretItem, func(stored *secret) error {
		if len(*stored) == 0 {
			*stored = make(secret, 32)
			rand.Read(*stored)
		}
		s = *stored
		return nil
	})
	if err == nil {
		q.knownSecret.Store(new(s))
	}
	return s, err
}
