package main

// This file is a job as a line of JSON: what job and jobs print, and what push --jsonl reads.

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"
	"unicode/utf8"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/when"
	"github.com/nvstore/nvstore/queue"
)

// listedJob has users' bytes as text if they are UTF-8, and otherwise in base64.
type listedJob struct {
	ID       queue.ID  `json:"id"`
	State    string    `json:"state"`
	Priority int       `json:"priority"`
	Attempts int       `json:"attempts"`
	Enqueued time.Time `json:"enqueued"`
	Started  time.Time `json:"started,omitzero"`
	Due      time.Time `json:"due,omitzero"`
	Expires  time.Time `json:"expires,omitzero"`
	jobTerms
	After        []queue.ID      `json:"after,omitempty"`
	Progress     listedProgress  `json:"progress,omitzero"`
	Failures     []listedFailure `json:"failures,omitempty"`
	LastError    string          `json:"lastError,omitempty"`
	Body         *string         `json:"body,omitempty"`
	BodyBase64   []byte          `json:"body64,omitempty"`
	Result       string          `json:"result,omitempty"`
	ResultBase64 []byte          `json:"result64,omitempty"`
}

// jobTerms are printed and read alike.
type jobTerms struct {
	Key         string            `json:"key,omitempty"`
	KeyBase64   []byte            `json:"key64,omitempty"`
	Group       string            `json:"group,omitempty"`
	GroupBase64 []byte            `json:"group64,omitempty"`
	Headers     map[string]string `json:"headers,omitempty"`
	// HeadersBase64 has its names in base64 too.
	HeadersBase64 map[string][]byte `json:"headers64,omitempty"`
	MaxAttempts   int               `json:"maxAttempts,omitempty"`
	Timeout       string            `json:"timeout,omitempty"`
}

type listedProgress struct {
	Done  int64  `json:"done"`
	Total int64  `json:"total"`
	Note  string `json:"note,omitempty"`
}

type listedFailure struct {
	Attempt int       `json:"attempt"`
	At      time.Time `json:"at"`
	Error   string    `json:"error"`
}

func textOrBytes(s string) (string, []byte) {
	if utf8.ValidString(s) {
		return s, nil
	}
	return "", []byte(s)
}

func bodyOrBytes(body []byte) (*string, []byte) {
	if utf8.Valid(body) {
		return new(string(body)), nil
	}
	return nil, body
}

func termsOf(job *queue.Info) jobTerms {
	t := jobTerms{MaxAttempts: job.MaxAttempts, Headers: map[string]string{}, HeadersBase64: map[string][]byte{}}
	t.Key, t.KeyBase64 = textOrBytes(job.Key)
	t.Group, t.GroupBase64 = textOrBytes(job.Group)
	for name, value := range job.Headers {
		if utf8.ValidString(name) && utf8.ValidString(value) {
			t.Headers[name] = value
		} else {
			t.HeadersBase64[base64.StdEncoding.EncodeToString([]byte(name))] = []byte(value)
		}
	}
	if job.Timeout != 0 {
		t.Timeout = when.Length(job.Timeout)
	}
	return t
}

func printJobJSON(out io.Writer, job *queue.Info) error {
	listed := listedJob{
		ID: job.ID, State: job.State.String(), Priority: job.Priority, Attempts: job.Attempts, Enqueued: job.Enqueued,
		Started: job.Started, Due: job.Due, Expires: job.Expires, jobTerms: termsOf(job), After: job.After,
		Progress: listedProgress(job.Progress), LastError: job.LastError,
	}
	for _, failure := range job.Failures {
		listed.Failures = append(listed.Failures, listedFailure(failure))
	}
	listed.Body, listed.BodyBase64 = bodyOrBytes(job.Body)
	listed.Result, listed.ResultBase64 = textOrBytes(string(job.Result))
	return printJSONLine(out, listed)
}

func printJSONLine(out io.Writer, value any) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// jobLine is a listedJob too, so that one can be pushed again. Of that one's past, only the end of a delay counts.
type jobLine struct {
	jobTerms
	Body        json.RawMessage `json:"body"`
	BodyBase64  []byte          `json:"body64"`
	Priority    *int32          `json:"priority"`
	UniqueKey   string          `json:"uniqueKey"`
	Replace     bool            `json:"replace"`
	Kind        string          `json:"kind"`
	Delay       string          `json:"delay"`
	At          string          `json:"at"`
	Expires     string          `json:"expires"`
	ExpireAfter string          `json:"expireAfter"`
	After       []queue.ID      `json:"after"`

	State string `json:"state"`
	Due   string `json:"due"`

	ID, Attempts, Enqueued, Started, Progress, Failures, LastError, Result, Result64 json.RawMessage
}

// lineJob is the job that a line describes.
type lineJob struct {
	body    []byte
	options []queue.Option
	keyed   bool
}

func parseJobLine(text []byte) (job lineJob, err error) {
	var l jobLine
	if err := lines.ParseJSON(text, &l, "a job"); err != nil {
		return job, err
	}
	if l.State == queue.Delayed.String() && l.Delay == "" {
		l.At = cmp.Or(l.At, l.Due)
	}
	if err := l.checkExclusive(); err != nil {
		return job, err
	}
	if job.body, err = l.body(); err != nil {
		return job, err
	}
	job.keyed = l.Key != "" || len(l.KeyBase64) > 0 || l.UniqueKey != ""
	job.options, err = l.options()
	return job, err
}

func (l *jobLine) checkExclusive() error {
	for _, pair := range []struct {
		both  bool
		names string
	}{
		{l.Body != nil && l.BodyBase64 != nil, "body and body64"},
		{l.Key != "" && l.KeyBase64 != nil, "key and key64"},
		{l.Group != "" && l.GroupBase64 != nil, "group and group64"},
		{l.UniqueKey != "" && (l.Key != "" || l.KeyBase64 != nil), "key and uniqueKey"},
		{l.Delay != "" && l.At != "", "delay and at"},
		{l.Expires != "" && l.ExpireAfter != "", "expires and expireAfter"},
	} {
		if pair.both {
			return fmt.Errorf("there is both %s", pair.names)
		}
	}
	return nil
}

// body returns a string's text, and any other JSON value as it was written.
func (l *jobLine) body() ([]byte, error) {
	switch {
	case l.BodyBase64 != nil:
		return l.BodyBase64, nil
	case l.Body == nil || string(l.Body) == "null":
		return nil, errors.New(`it has no "body"`)
	case l.Body[0] != '"':
		return l.Body, nil
	}
	var text string
	err := json.Unmarshal(l.Body, &text)
	return []byte(text), err
}

func (l *jobLine) options() (options []queue.Option, err error) {
	add := func(wanted bool, option queue.Option) {
		if wanted {
			options = append(options, option)
		}
	}
	note := func(field string, trouble error) {
		if err == nil && trouble != nil {
			err = fmt.Errorf("%q: %w", field, trouble)
		}
	}
	length := func(field, text string, option func(time.Duration) queue.Option) {
		if text != "" {
			parsed, trouble := when.Duration(text)
			note(field, trouble)
			add(true, option(parsed))
		}
	}
	instant := func(field, text string, option func(time.Time) queue.Option) {
		if text != "" {
			parsed, trouble := when.Time(text, time.Now())
			note(field, trouble)
			add(true, option(parsed))
		}
	}
	length("delay", l.Delay, queue.Delay)
	length("timeout", l.Timeout, queue.Timeout)
	length("expireAfter", l.ExpireAfter, queue.ExpireAfter)
	instant("at", l.At, queue.At)
	instant("expires", l.Expires, queue.ExpireAt)
	for name, value := range l.Headers {
		add(true, queue.Header(name, value))
	}
	for encoded, value := range l.HeadersBase64 {
		name, trouble := base64.StdEncoding.DecodeString(encoded)
		note("headers64", trouble)
		add(true, queue.Header(string(name), string(value)))
	}
	if l.Priority != nil {
		add(true, queue.Priority(int(*l.Priority)))
	}
	key, group := l.Key+string(l.KeyBase64), l.Group+string(l.GroupBase64)
	add(key != "", queue.Key(key))
	add(group != "", queue.Group(group))
	add(l.UniqueKey != "", queue.UniqueKey(l.UniqueKey))
	add(l.Replace, queue.Replace())
	add(l.Kind != "", queue.Header(kindHeader, l.Kind))
	add(l.MaxAttempts != 0, queue.MaxAttempts(l.MaxAttempts))
	add(len(l.After) > 0, queue.After(l.After...))
	return options, err
}

// jobLines are the transfer.Values of push --jsonl. A line that is no job stops the push when
// all before it are in. One that has a key comes alone, so that a duplicate can be reported.
type jobLines struct {
	from  transfer.Values
	count int64
	// held is a line that must not join the batch before it, and alone says that the last must not be joined.
	held  []byte
	alone bool
}

func (j *jobLines) Next() (line []byte, err error) {
	for line, j.held = j.held, nil; len(bytes.TrimSpace(line)) == 0; j.count++ {
		if line, err = j.from.Next(); err != nil {
			return nil, err
		}
	}
	job, err := parseJobLine(line)
	if j.alone = job.keyed; err == nil {
		return line, nil
	}
	if file, ok := j.from.(*lines.Reader); ok {
		j.count = file.Line()
	}
	return nil, advise(fmt.Errorf("line %d: %w", j.count, err), `with --jsonl a line is like {"body":"text","group":"g"}, and without it any line is a body`)
}

func (j *jobLines) Buffered() (line []byte, ok bool) {
	for ; len(bytes.TrimSpace(line)) == 0; j.count++ {
		if j.alone {
			return nil, false
		}
		if line, ok = j.from.Buffered(); !ok {
			return nil, false
		}
	}
	if job, err := parseJobLine(line); err != nil || job.keyed {
		j.held = line
		return nil, false
	}
	return line, true
}
