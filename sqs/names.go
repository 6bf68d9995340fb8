package sqs

import (
	"cmp"
	"net/url"
	"strings"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// A store is one account, in whichever region the client signs for. Those in a URL or an ARN are ignored.
const (
	account       = "000000000000"
	defaultRegion = "us-east-1"
)

const fifoSuffix = ".fifo"

func isFIFO(name string) bool { return strings.HasSuffix(name, fifoSuffix) }

func checkQueueName(name string, fifo bool) error {
	stem, suffixed := strings.CutSuffix(name, fifoSuffix)
	switch {
	case fifo && (!suffixed || !isIdentifier(stem) || len(name) > maxIdentifier):
		return wire.InvalidParameterValue.Errorf("The name of a FIFO queue can only include alphanumeric characters, hyphens, or underscores, " +
			"must end with .fifo suffix and be 1 to 80 in length.")
	case !fifo && !isIdentifier(name):
		return wire.InvalidParameterValue.Errorf("Can only include alphanumeric characters, hyphens, or underscores. 1 to 80 in length")
	}
	return nil
}

// queueName returns the last part of a queue's URL or, with none, of the request's path.
func (c *call) queueName(queueURL string) (string, error) {
	path := strings.TrimSuffix(cmp.Or(queueURL, c.request.URL.EscapedPath()), "/")
	if path == "" {
		return "", missing("QueueUrl")
	}
	name, err := url.PathUnescape(path[strings.LastIndexByte(path, '/')+1:])
	if err != nil {
		return "", invalid("QueueUrl", queueURL, "It is not a URL.")
	}
	return name, nil
}

// queueURL is on the host that the client used, and under any prefix that was stripped on the way to the handler.
func (c *call) queueURL(name string) string {
	scheme, r := "http://", c.request
	if r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" {
		scheme = "https://"
	}
	prefix := ""
	if asked, err := url.ParseRequestURI(r.RequestURI); err == nil {
		if before, stripped := strings.CutSuffix(asked.EscapedPath(), r.URL.EscapedPath()); stripped {
			prefix = strings.TrimSuffix(before, "/")
		}
	}
	return scheme + r.Host + prefix + "/" + account + "/" + url.PathEscape(name)
}

func (c *call) arn(name string) string { return "arn:aws:sqs:" + c.region + ":" + account + ":" + name }

// nameInARN returns the name of the queue that an ARN is of.
func nameInARN(arn string) (name string, ok bool) {
	parts := strings.SplitN(arn, ":", 6)
	if len(parts) < 6 || parts[0] != "arn" || parts[2] != "sqs" || parts[5] == "" {
		return "", false
	}
	return parts[5], true
}
