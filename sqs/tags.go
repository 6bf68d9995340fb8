package sqs

import (
	"maps"
	"strings"
	"unicode/utf8"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

const maxTags, maxTagKey, maxTagValue = 50, 128, 256

var errTagKey = wire.InvalidParameterValue.Errorf("Tag keys must be between 1 and 128 characters in length.")

func checkTags(queueName string, tags wire.Tags) error {
	if len(tags) > maxTags {
		return wire.InvalidParameterValue.Errorf("Too many tags added for queue %s.", queueName)
	}
	for key, value := range tags {
		switch {
		case key == "" || utf8.RuneCountInString(key) > maxTagKey:
			return errTagKey
		case utf8.RuneCountInString(value) > maxTagValue:
			return wire.InvalidParameterValue.Errorf("Tag values must be between 0 and 256 characters in length.")
		case !isText(key) || !isText(value):
			return wire.InvalidParameterValue.Errorf("A tag has invalid characters. %s", validCharacters)
		case strings.HasPrefix(strings.ToLower(key), "aws:"):
			return wire.InvalidParameterValue.Errorf("Tag keys cannot start with the reserved prefix 'aws:'.")
		}
	}
	return nil
}

func (c *call) tagQueue(q view, in *wire.TagQueue) (wire.Empty, error) {
	if len(in.Tags) == 0 {
		return done(missing("Tags"))
	}
	return done(update(q.queue, tagsItem, func(tags *wire.Tags) error {
		if *tags == nil {
			*tags = wire.Tags{}
		}
		maps.Copy(*tags, in.Tags)
		return checkTags(q.name, *tags)
	}))
}

func (c *call) untagQueue(q view, in *wire.UntagQueue) (wire.Empty, error) {
	if len(in.TagKeys) == 0 {
		return done(errTagKey)
	}
	return done(update(q.queue, tagsItem, func(tags *wire.Tags) error {
		for _, key := range in.TagKeys {
			delete(*tags, key)
		}
		return nil
	}))
}

func (c *call) listQueueTags(q view, _ *wire.OnQueue) (out wire.ListQueueTagsResult, err error) {
	out.Tags, err = load[wire.Tags](q.queue, tagsItem)
	return out, err
}
