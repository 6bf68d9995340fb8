package sqs

// A redrive policy is the queue's MaxAttempts, and the name of another queue. A job that has had
// its attempts becomes a dead letter, whoever received it. A handler then carries it over, in one step.

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
)

type redrivePolicy struct {
	Target string `json:"deadLetterTargetArn"`
	Count  int    `json:"maxReceiveCount"`
}

func parseRedrivePolicy(text string) (p redrivePolicy, err error) {
	refuse := func(reason string) error { return invalid("RedrivePolicy", text, reason) }
	var fields map[string]json.RawMessage
	if json.Unmarshal([]byte(text), &fields) != nil || fields == nil {
		return p, refuse("Redrive policy is not a valid JSON map.")
	}
	for _, name := range []string{"deadLetterTargetArn", "maxReceiveCount"} {
		if fields[name] == nil {
			return p, refuse("Redrive policy does not contain mandatory attribute: " + name + ".")
		}
	}
	if len(fields) > 2 {
		return p, refuse("Only following attributes are supported: [deadLetterTargetArn, maxReceiveCount].")
	}
	count := strings.Trim(string(fields["maxReceiveCount"]), `"`) // a number or a string
	if p.Count, err = strconv.Atoi(count); err != nil || p.Count < 1 || p.Count > 1000 {
		return p, refuse(fmt.Sprintf("Invalid value for maxReceiveCount: %.40s, valid values are from 1 to 1000 both inclusive.", count))
	}
	err = json.Unmarshal(fields["deadLetterTargetArn"], &p.Target)
	if _, ok := nameInARN(p.Target); err != nil || !ok {
		return p, refuse("Invalid value for deadLetterTargetArn.")
	}
	return p, nil
}

func (c *call) checkRedrivePolicy(source, text string) error {
	p, err := parseRedrivePolicy(text)
	if err != nil {
		return err
	}
	name, _ := nameInARN(p.Target)
	target, err := c.find(name)
	var reason string
	switch {
	case absent(err):
		reason = "Dead letter target does not exist."
	case err != nil:
		return err
	case name == source:
		reason = "A queue cannot be its own dead-letter queue."
	case target.fifo != isFIFO(source):
		reason = "Dead-letter queue must be same type of queue as the source."
	case !target.accepts(source):
		reason = "The RedriveAllowPolicy of the dead-letter queue does not allow this queue as a source."
	default:
		return nil
	}
	return invalid("RedrivePolicy", text, reason)
}

func (s *setup) redrivePolicy() string {
	if s.DeadLetterARN == "" || s.settings.MaxAttempts == jobs.Unlimited {
		return ""
	}
	return encode(redrivePolicy{s.DeadLetterARN, s.settings.MaxAttempts})
}

func (s *setup) setRedrivePolicy(text string) bool {
	p, err := redrivePolicy{Count: jobs.Unlimited}, error(nil)
	if text != "" {
		p, err = parseRedrivePolicy(text)
	}
	s.DeadLetterARN, s.settings.MaxAttempts = p.Target, p.Count
	return err == nil
}

type allowPolicy struct {
	Permission string   `json:"redrivePermission"`
	Sources    []string `json:"sourceQueueArns"`
}

func parseAllowPolicy(text string) (p allowPolicy, err error) {
	const maxSources = 10
	var reason string
	switch {
	case len(text) > maxPolicySize || !isText(text) || json.Unmarshal([]byte(text), &p) != nil:
		reason = "Redrive allow policy is not a valid JSON map."
	case !slices.Contains([]string{"allowAll", "denyAll", "byQueue"}, p.Permission):
		reason = "Valid values of redrivePermission are allowAll, denyAll and byQueue."
	case (p.Permission == "byQueue") != (len(p.Sources) > 0) || len(p.Sources) > maxSources:
		reason = "sourceQueueArns must list 1 to 10 queues if redrivePermission is byQueue, and none otherwise."
	case slices.ContainsFunc(p.Sources, func(arn string) bool { _, ok := nameInARN(arn); return !ok }):
		reason = "Invalid value for sourceQueueArns."
	default:
		return p, nil
	}
	return p, invalid("RedriveAllowPolicy", text, reason)
}

// accepts reports whether a queue may name this one as its dead-letter queue.
func (c *config) accepts(source string) bool {
	p, _ := parseAllowPolicy(c.AllowPolicy) // there is none, or it has been checked
	return c.AllowPolicy == "" || p.Permission == "allowAll" ||
		slices.ContainsFunc(p.Sources, func(arn string) bool { name, _ := nameInARN(arn); return name == source })
}

// sourcesOf returns the names of the queues that a queue takes dead letters from.
func (h *Handler) sourcesOf(name string) (sources []string, err error) {
	err = h.eachQueue(func(q view) {
		if target, _ := nameInARN(q.DeadLetterARN); target == name {
			sources = append(sources, q.name)
		}
	})
	return sources, err
}

// carryAtOnce bounds the messages that one call carries to another queue.
const carryAtOnce = 100

// carryDeadLetters carries some, and reports whether there may be more. It stops at one whose last
// timeout ran out less than grace ago, since its consumer may yet delete it.
func (h *Handler) carryDeadLetters(q view, grace time.Duration) (more bool) {
	name, set := nameInARN(q.DeadLetterARN)
	if !set {
		return false
	}
	dead, err := q.first(jobs.Dead, carryAtOnce)
	defer func() { h.report("carrying dead letters", q.name, err) }()
	if len(dead) == 0 {
		return false
	}
	target, err := h.find(name)
	if absent(err) { // as in SQS, the messages then go on being delivered
		err = q.retryDead(h.closing)
		return false
	}
	for i := 0; i < len(dead) && err == nil; i++ {
		j := &dead[i]
		if !j.firstReceived.IsZero() && time.Since(j.died).Abs() < grace {
			return false
		}
		d := draft{body: j.body, group: j.group, headers: map[string]string{}, attempts: j.attempts, firstReceived: j.firstReceived}
		maps.Copy(d.headers, j.headers)
		d.headers[sourceHeader], d.headers[idHeader] = q.name, j.messageID()
		if !target.fifo { // only in a FIFO queue does a message's age start again
			d.sent = j.sent
		}
		_, err = q.transfer(j.id, target.queue, d)
	}
	return err == nil
}

// report logs a failure of work that no client waits for, unless that is to be expected and will be tried again.
func (h *Handler) report(doing, queueName string, err error) {
	if err != nil && !absent(err) && !errors.Is(err, nvstore.ErrFull) && h.closing.Err() == nil {
		h.logger.Error(doing, "queue", queueName, "error", err)
	}
}
