package jetstream

// This file turns what a job has besides its body into a message's headers, and back.

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/queue"
)

// The relay's own headers. Each is left out when the job has none.
const (
	priorityHeader = "Nvstore-Priority" // in decimal
	keyHeader      = "Nvstore-Key"      // percent-encoded
	groupHeader    = "Nvstore-Group"    // likewise
	// escapedHeader is NAME=VALUE, each percent-encoded, once for each header of the job that cannot go as it is.
	escapedHeader = "Nvstore-Header"
)

var (
	// reserved are the names that mean something to the server, its clients or the relay.
	reserved  = regexp.MustCompile(`(?i)^(nats-|nvstore-|kv-operation$|status$|description$)`)
	plainName = regexp.MustCompile(`^[A-Za-z0-9_.-]+$`)
	// A client trims the spaces around a value.
	plainValue = regexp.MustCompile(`^[!-~]([ -~]*[!-~])?$`)
)

// serversPrefix must be nowhere else in a message's headers. A server finds one of its own by
// searching all their bytes for the name, and so could miss the message's id, or obey a user's text.
const serversPrefix = "Nats-"

var escapeMore = strings.NewReplacer(serversPrefix, "Nats%2D", "=", "%3D")

func escape(text string) string { return escapeMore.Replace(url.PathEscape(text)) }

func goesAsItIs(name, value string) bool {
	return plainName.MatchString(name) && plainValue.MatchString(value) && !reserved.MatchString(name) &&
		!strings.Contains(name, serversPrefix) && !strings.Contains(value, serversPrefix)
}

// setHeaders sets a message's headers to a job's.
func setHeaders(header nats.Header, job *queue.Job) {
	clear(header)
	header.Set(natsjs.MsgIDHeader, job.ID.String())
	if job.Priority != 0 {
		header.Set(priorityHeader, strconv.Itoa(job.Priority))
	}
	if job.Key != "" {
		header.Set(keyHeader, strings.ReplaceAll(url.PathEscape(job.Key), serversPrefix, "Nats%2D"))
	}
	if job.Group != "" {
		header.Set(groupHeader, escape(job.Group))
	}
	for name, value := range job.Headers {
		if goesAsItIs(name, value) {
			header.Set(name, value)
		} else {
			header.Add(escapedHeader, escape(name)+"="+escape(value))
		}
	}
}

// parseHeaders reads a message's headers. One that is malformed or over a limit counts as
// absent, and is reported, since a job that the queue refused would hold up the stream.
func parseHeaders(header nats.Header) (options []queue.Option, key string, malformed error) {
	unescape := func(name string, most int) string {
		text, err := url.PathUnescape(header.Get(name))
		if err != nil || len(text) > most {
			malformed = errors.Join(malformed, fmt.Errorf("%s is not the percent-encoding of at most %d bytes", name, most))
			return ""
		}
		return text
	}
	if text := header.Get(priorityHeader); text != "" {
		if parsed, err := strconv.ParseInt(text, 10, 32); err == nil {
			options = append(options, queue.Priority(int(parsed)))
		} else {
			malformed = errors.New(priorityHeader + " is not a 32-bit integer")
		}
	}
	if group := unescape(groupHeader, jobs.MaxGroup); group != "" {
		options = append(options, queue.Group(group))
	}
	key = unescape(keyHeader, queue.MaxKeySize)

	space, ignored := jobs.MaxHeaders, false
	add := func(name, value string, sound bool) {
		if size := len(name) + len(value) + 2; sound && name != "" && len(name) <= jobs.MaxHeaderName && size <= space {
			options, space = append(options, queue.Header(name, value)), space-size
		} else {
			ignored = true
		}
	}
	for name, values := range header {
		if !reserved.MatchString(name) {
			add(name, strings.Join(values, ", "), true)
		}
	}
	for _, pair := range header.Values(escapedHeader) {
		name, value, found := strings.Cut(pair, "=")
		name, badName := url.PathUnescape(name)
		value, badValue := url.PathUnescape(value)
		add(name, value, found && badName == nil && badValue == nil)
	}
	if ignored {
		malformed = errors.Join(malformed, fmt.Errorf("a header is over a job's limits, or an %s is not NAME=VALUE in percent-encoding", escapedHeader))
	}
	return options, key, malformed
}
