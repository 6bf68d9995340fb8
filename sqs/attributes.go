package sqs

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// setup is all that SQS's attributes are read from and written to.
type setup struct {
	config
	settings jobs.Settings
	fifo     bool
}

// attribute is one that can be set. Get returns "" for one that is not to be shown.
type attribute struct {
	onlyFIFO bool
	get      func(*setup) string
	set      func(s *setup, value string) (valid bool)
}

const defaultKMSReuse = 300

var attributes = map[string]attribute{
	"DelaySeconds":                  number(0, maxDelay, func(s *setup) int { return s.Delay }, func(s *setup, n int) { s.Delay = n }),
	"ReceiveMessageWaitTimeSeconds": number(0, maxWait, func(s *setup) int { return s.Wait }, func(s *setup, n int) { s.Wait = n }),
	"MaximumMessageSize":            number(1024, maxMessageSize, func(s *setup) int { return s.maxSize() }, func(s *setup, n int) { s.MaxSize = n }),
	"VisibilityTimeout": number(0, maxVisibility,
		func(s *setup) int { return s.visibility(&s.settings) },
		func(s *setup, n int) { s.NeverHidden, s.settings.Lease = n == 0, seconds(n) }),
	"MessageRetentionPeriod": number(60, maxRetention,
		func(s *setup) int { return cmp.Or(wholeSeconds(s.settings.MaxAge), maxRetention) },
		func(s *setup, n int) { s.settings.MaxAge = seconds(n) }),

	// The policies have errors of their own, so checkPolicies has seen the values already.
	"RedrivePolicy":      {get: (*setup).redrivePolicy, set: (*setup).setRedrivePolicy},
	"RedriveAllowPolicy": text(func(s *setup) *string { return &s.AllowPolicy }),
	"Policy":             text(func(s *setup) *string { return &s.Policy }),

	"KmsMasterKeyId": {
		get: func(s *setup) string { return s.KMSKey },
		set: func(s *setup, value string) bool {
			s.KMSKey, s.NoManagedSSE = value, s.NoManagedSSE || value != ""
			return len(value) <= 2048 && isText(value)
		},
	},
	"KmsDataKeyReusePeriodSeconds": {
		get: func(s *setup) string {
			if reuse := cmp.Or(s.KMSReuse, defaultKMSReuse); s.KMSKey != "" || reuse != defaultKMSReuse {
				return strconv.Itoa(reuse)
			}
			return ""
		},
		set: number(60, 86_400, nil, func(s *setup, n int) { s.KMSReuse = n }).set,
	},
	"SqsManagedSseEnabled": {
		get: func(s *setup) string { return strconv.FormatBool(!s.NoManagedSSE) },
		set: func(s *setup, value string) bool {
			if s.NoManagedSSE = !isTrue(value); !s.NoManagedSSE && s.KMSKey != "" {
				s.KMSKey, s.KMSReuse = "", 0
			}
			return isTrue(value) || isFalse(value)
		},
	},

	"FifoQueue": {
		get: func(s *setup) string { return map[bool]string{true: "true"}[s.fifo] },
		set: func(s *setup, value string) bool { return strings.EqualFold(value, strconv.FormatBool(s.fifo)) },
	},
	"ContentBasedDeduplication": fifoChoice("false", "true", func(s *setup) *bool { return &s.ByContent }),
	"DeduplicationScope":        fifoChoice("queue", "messageGroup", func(s *setup) *bool { return &s.ScopeIsGroup }),
	"FifoThroughputLimit":       fifoChoice("perQueue", "perMessageGroupId", func(s *setup) *bool { return &s.ThroughputGroup }),
}

func number(least, most int, get func(*setup) int, set func(*setup, int)) attribute {
	return attribute{
		get: func(s *setup) string { return strconv.Itoa(get(s)) },
		set: func(s *setup, value string) bool {
			n, err := strconv.Atoi(value)
			set(s, n)
			return err == nil && least <= n && n <= most
		},
	}
}

func text(field func(*setup) *string) attribute {
	return attribute{
		get: func(s *setup) string { return *field(s) },
		set: func(s *setup, value string) bool { *field(s) = value; return true },
	}
}

func fifoChoice(off, on string, field func(*setup) *bool) attribute {
	return attribute{
		onlyFIFO: true,
		get:      func(s *setup) string { return map[bool]string{false: off, true: on}[*field(s)] },
		set: func(s *setup, value string) bool {
			*field(s) = strings.EqualFold(value, on)
			return *field(s) || strings.EqualFold(value, off)
		},
	}
}

func isTrue(value string) bool  { return strings.EqualFold(value, "true") }
func isFalse(value string) bool { return strings.EqualFold(value, "false") }

func wholeSeconds(d time.Duration) int { return int((d + time.Second - 1) / time.Second) }

func (c *config) maxSize() int { return cmp.Or(c.MaxSize, maxMessageSize) }

func (c *config) visibility(settings *jobs.Settings) int {
	if c.NeverHidden {
		return 0
	}
	return wholeSeconds(settings.Lease)
}

func unknownAttribute(name string) error {
	return wire.InvalidAttributeName.Errorf("Unknown Attribute %.256s.", name)
}

func invalidAttribute(name string) error {
	return wire.InvalidAttributeValue.Errorf("Invalid value for the parameter %s.", name)
}

// apply sets attributes. It leaves in settings what they change, and nothing else.
func (s *setup) apply(given map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(given)) {
		a, known := attributes[name]
		switch {
		case !known, a.onlyFIFO && !s.fifo && name == "ContentBasedDeduplication":
			return unknownAttribute(name)
		case a.onlyFIFO && !s.fifo:
			return wire.InvalidAttributeName.Errorf("You can specify the %s only when FifoQueue is set to true.", name)
		case a.set(s, given[name]):
		case name != "FifoQueue" || !isTrue(given[name]) && !isFalse(given[name]):
			return invalidAttribute(name)
		case s.fifo:
			return wire.InvalidAttributeValue.Errorf("Invalid value for the parameter FifoQueue. Reason: Modifying queue type is not supported.")
		default:
			return unknownAttribute(name)
		}
	}
	switch {
	case given["KmsMasterKeyId"] != "" && isTrue(given["SqsManagedSseEnabled"]):
		return wire.InvalidAttributeName.Errorf("You can use one type of server-side encryption (SSE) at one time. You can either enable KMS SSE or SQS SSE.")
	case s.ThroughputGroup && !s.ScopeIsGroup:
		return wire.InvalidAttributeValue.Errorf("Invalid value for the parameter FifoThroughputLimit. " +
			"Reason: To set FifoThroughputLimit to perMessageGroupId, the DeduplicationScope must be messageGroup.")
	}
	return nil
}

func (q view) setup() *setup { return &setup{*q.config, *q.settings(), q.fifo} }

func (c *call) setQueueAttributes(q view, in *wire.SetQueueAttributes) (wire.Empty, error) {
	if len(in.Attributes) == 0 {
		return done(missing("Attribute.Name"))
	}
	if err := c.checkPolicies(q.name, in.Attributes); err != nil {
		return done(err)
	}
	changed := setup{config: *q.config, fifo: q.fifo}
	err := changed.apply(in.Attributes)
	// In a FIFO queue a new delay applies to the messages that are waiting. So that no later message
	// passes them, a shorter one must do so before it is stored, and a longer one after.
	if err == nil && q.fifo && changed.Delay < q.Delay {
		err = q.changeDelays(c.closing, seconds(q.Delay), seconds(changed.Delay))
	}
	if err == nil {
		err = update(q.queue, configItem, func(stored *config) error {
			changed = setup{config: *stored, fifo: q.fifo}
			err := changed.apply(in.Attributes)
			*stored = changed.config
			stored.Modified = time.Now().Unix()
			return err
		})
	}
	if err == nil {
		err = q.configure(changed.settings)
	}
	if err == nil && q.fifo && changed.Delay != q.Delay {
		err = q.changeDelays(c.closing, seconds(q.Delay), seconds(changed.Delay))
	}
	if err == nil && q.DeadLetterARN != "" && changed.DeadLetterARN == "" {
		err = q.retryDead(c.closing)
	}
	return done(err)
}

func (c *call) getQueueAttributes(q view, in *wire.GetQueueAttributes) (out wire.GetQueueAttributesResult, err error) {
	stats, err := q.stats()
	if err != nil {
		return out, err
	}
	if q.DeadLetterARN != "" { // SQS moves a message only when it would next be received
		stats.Ready += stats.Dead
	}
	all := wire.Attributes{
		"QueueArn":                              c.arn(q.name),
		"CreatedTimestamp":                      strconv.FormatInt(q.Created, 10),
		"LastModifiedTimestamp":                 strconv.FormatInt(cmp.Or(q.Modified, q.Created), 10),
		"ApproximateNumberOfMessages":           strconv.Itoa(stats.Ready),
		"ApproximateNumberOfMessagesNotVisible": strconv.Itoa(stats.Running),
		"ApproximateNumberOfMessagesDelayed":    strconv.Itoa(stats.Delayed + stats.Blocked),
	}
	s := q.setup()
	for name, a := range attributes {
		if all[name] = ""; s.fifo || !a.onlyFIFO {
			all[name] = a.get(s)
		}
	}
	for _, name := range in.AttributeNames {
		if _, known := all[name]; !known && name != "All" {
			return out, unknownAttribute(name)
		}
	}
	maps.DeleteFunc(all, func(name, value string) bool { return value == "" || !asksFor(in.AttributeNames, name) })
	return wire.GetQueueAttributesResult{Attributes: all}, nil
}

func asksFor(names []string, name string) bool {
	return slices.Contains(names, name) || slices.Contains(names, "All")
}
