package sqs

import (
	"encoding/base64"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// defaultSettings are SQS's. Groups take turns in a standard queue too, but do not wait for each other.
func defaultSettings(fifo bool) jobs.Settings {
	settings := jobs.Settings{MaxAttempts: jobs.Unlimited, Lease: 30 * time.Second, MaxAge: 4 * 24 * time.Hour, KeyWindow: deduplicationInterval}
	if !fifo {
		settings.GroupLimit = jobs.Unlimited
	}
	return settings
}

// createQueue takes several steps: the queue with its settings, its tags, and last its
// config. If a kill comes between them, the client's retry finds no config and carries on.
func (c *call) createQueue(in *wire.CreateQueue) (out wire.QueueURL, err error) {
	if in.QueueName == "" {
		return out, wire.InvalidParameterValue.Errorf("Queue name cannot be empty.")
	}
	wanted := setup{fifo: isTrue(in.Attributes["FifoQueue"])}
	wanted.settings = defaultSettings(wanted.fifo)
	if err := checkQueueName(in.QueueName, wanted.fifo); err != nil {
		return out, err
	}
	if err := checkTags(in.QueueName, in.Tags); err != nil {
		return out, err
	}
	if err := c.checkPolicies(in.QueueName, in.Attributes); err != nil {
		return out, err
	}
	if err := wanted.apply(in.Attributes); err != nil {
		return out, err
	}
	q, err := c.create(in.QueueName, wanted.settings)
	if errors.Is(err, nvstore.ErrKind) {
		return out, wire.QueueNameExists.Errorf("A container that is not a job queue already has this name.")
	} else if err != nil {
		return out, err
	}
	if *q.config == (config{}) {
		if q, err = q.adopt(&wanted, in); err != nil {
			return out, err
		}
	}
	if err := q.setup().sameAs(&wanted, in.Attributes); err != nil {
		return out, err
	}
	if tags, err := load[wire.Tags](q.queue, tagsItem); err != nil {
		return out, err
	} else if len(in.Tags) > 0 && !maps.Equal(tags, in.Tags) {
		return out, wire.QueueNameExists.Errorf("A queue already exists with the same name and different tags")
	}
	return wire.QueueURL{QueueUrl: c.queueURL(q.name)}, nil
}

// adopt gives a queue its first config, unless its settings are not those that were asked for.
func (q view) adopt(wanted *setup, in *wire.CreateQueue) (view, error) {
	adopted := setup{wanted.config, *q.settings(), q.fifo}
	if err := adopted.sameAs(wanted, in.Attributes); err != nil {
		return q, err
	}
	_, err := q.secret()
	if err == nil && len(in.Tags) > 0 {
		err = update(q.queue, tagsItem, func(tags *wire.Tags) error {
			if *tags == nil {
				*tags = in.Tags
			}
			return nil
		})
	}
	if err == nil {
		err = update(q.queue, configItem, func(stored *config) error {
			if *stored == (config{}) {
				*stored = wanted.config
				stored.Created = time.Now().Unix()
			}
			return nil
		})
	}
	if err != nil {
		return q, err
	}
	return q.view()
}

// sameAs compares only the attributes that a request gave.
func (s *setup) sameAs(wanted *setup, given map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if get := attributes[name].get; canonical(get(s)) != canonical(get(wanted)) {
			return wire.QueueNameExists.Errorf("A queue already exists with the same name and a different value for attribute %s", name)
		}
	}
	return nil
}

func (c *call) deleteQueue(q view, _ *wire.OnQueue) (wire.Empty, error) { return done(q.drop()) }

func (c *call) purgeQueue(q view, _ *wire.OnQueue) (wire.Empty, error) {
	const interval = time.Minute
	last, err := load[time.Time](q.queue, purgedItem)
	if err != nil {
		return done(err)
	}
	if time.Since(last).Abs() < interval {
		return done(wire.PurgeQueueInProgress.Errorf("Only one PurgeQueue operation on %s is allowed every 60 seconds.", q.name))
	}
	// The time is noted afterwards, so that a purge which a kill cut short can be retried, and one in a full store finds room.
	if err := q.purge(c.closing); err != nil {
		return done(err)
	}
	return done(update(q.queue, purgedItem, func(last *time.Time) error { *last = time.Now(); return nil }))
}

func (c *call) getQueueURL(in *wire.GetQueueURL) (out wire.QueueURL, err error) {
	if in.QueueName == "" {
		return out, missing("QueueName")
	}
	_, err = c.find(in.QueueName)
	return wire.QueueURL{QueueUrl: c.queueURL(in.QueueName)}, err
}

func (c *call) listQueues(in *wire.ListQueues) (out wire.ListQueuesResult, err error) {
	names, err := c.names()
	if err == nil {
		names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, in.QueueNamePrefix) })
		out.QueueUrls, out.NextToken, err = c.page(names, in.Page)
	}
	return out, err
}

func (c *call) listDeadLetterSourceQueues(q view, in *wire.ListDeadLetterSourceQueues) (out wire.ListDeadLetterSourceQueuesResult, err error) {
	names, err := c.sourcesOf(q.name)
	if err == nil {
		out.QueueUrls, out.NextToken, err = c.page(names, in.Page)
	}
	return out, err
}

var pageSize = optional{"MaxResults", 1, 1000, "MaxResults must be an integer between 1 and 1000."}

// page returns URLs for some of the names, which are sorted. A token holds the name that is
// to come next, so queues that are made or deleted between pages displace no other.
func (c *call) page(names []string, p wire.Page) (urls []string, next string, err error) {
	const tokenMark = "from:"
	size, err := pageSize.or(p.MaxResults, pageSize.most)
	if err != nil {
		return nil, "", err
	}
	if p.NextToken != "" {
		token, err := base64.StdEncoding.DecodeString(p.NextToken)
		from, marked := strings.CutPrefix(string(token), tokenMark)
		if err != nil || !marked {
			return nil, "", wire.InvalidParameterValue.Errorf("Invalid NextToken value.")
		}
		start, _ := slices.BinarySearch(names, from)
		names = names[start:]
	}
	if len(names) > size && p.MaxResults != nil {
		next = base64.StdEncoding.EncodeToString([]byte(tokenMark + names[size]))
	}
	urls = []string{}
	for _, name := range names[:min(size, len(names))] {
		urls = append(urls, c.queueURL(name))
	}
	return urls, next, nil
}
