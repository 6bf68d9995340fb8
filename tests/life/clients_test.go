//go:build linux

package life

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	signer "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/queue"
)

// The dummy key, as in the manual.
const keyID, keySecret = "app", "change-me"

// web uses no proxy.
var web = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8}, Jar: must(cookiejar.New(nil))}

// abandon is for a client whose server has gone. It is about to be replaced, and must
// not try again at a port that may be another's by now.
func abandon(reason error) {
	time.Sleep(patience / 2)
	panic(reason)
}

func fetch(request *http.Request) (status int, body []byte) {
	response, err := web.Do(request)
	if err == nil {
		defer response.Body.Close()
		body, err = io.ReadAll(response.Body)
	}
	if err != nil {
		abandon(err)
	}
	return response.StatusCode, body
}

// sqsRequest has the fields of all the actions that are used.
type sqsRequest struct {
	QueueName, ReceiptHandle, MessageBody string            `json:",omitempty"`
	QueueURL                              string            `json:"QueueUrl,omitempty"`
	Group                                 string            `json:"MessageGroupId,omitempty"`
	MaxNumberOfMessages, WaitTimeSeconds  int               `json:",omitempty"`
	Attributes                            map[string]string `json:",omitempty"`
}

type sqsMessage struct{ MessageID, ReceiptHandle, Body string }

func (m sqsMessage) id() queue.ID {
	return must(queue.ParseID(strings.ReplaceAll(m.MessageID, "-", "")))
}

type sqsReply struct {
	sqsMessage
	Messages []sqsMessage
}

// callSQS reports whether an action succeeded. It may fail only with the status given.
func callSQS(address, action string, in sqsRequest, refusal int) (out sqsReply, ok bool) {
	payload := must(json.Marshal(in))
	request := must(http.NewRequest(http.MethodPost, address, bytes.NewReader(payload)))
	request.Header.Set("Content-Type", "application/x-amz-json-1.0")
	request.Header.Set("X-Amz-Target", "AmazonSQS."+action)
	check(signer.NewSigner().SignHTTP(context.Background(), aws.Credentials{AccessKeyID: keyID, SecretAccessKey: keySecret},
		request, fmt.Sprintf("%x", sha256.Sum256(payload)), "sqs", "us-east-1", time.Now()))
	status, body := fetch(request)
	if status == http.StatusServiceUnavailable && bytes.Contains(body, []byte("stopping")) {
		abandon(errors.New(string(body))) // the action may have taken effect
	}
	if status != http.StatusOK && status != refusal {
		panic(fmt.Sprintf("%s on %s: status %d: %s", action, in.QueueURL, status, body))
	}
	check(json.Unmarshal(body, &out))
	return out, status == http.StatusOK
}

var sqsClient = testbed.NewRole("sqs client", func(arguments []string) {
	p := newProgram(arguments[0])
	go p.consume(events)
	go p.consume(payments)
	for rest(context.Background(), 300*time.Millisecond) {
		if !p.Closing {
			p.send(p.newTicket(oneOf(events, payments)))
		}
	}
})

func (p *program) send(t ticket) {
	request := sqsRequest{QueueURL: t.Stream.String(), MessageBody: string(t.body())}
	if t.Stream == payments {
		request.Group = fmt.Sprint(t.Number / 8)
	}
	p.note(adding, t)
	if reply, ok := callSQS(p.Address, "SendMessage", request, http.StatusServiceUnavailable); ok {
		p.write(entry{Verb: added, Ticket: t, ID: reply.id(), Durable: true})
	} else {
		p.note(refused, t)
	}
}

func (p *program) consume(s stream) {
	for {
		began := time.Now()
		reply, _ := callSQS(p.Address, "ReceiveMessage", sqsRequest{QueueURL: s.String(), MaxNumberOfMessages: 1 + rand.N(10), WaitTimeSeconds: 2}, 0)
		for _, m := range reply.Messages {
			t := ticketIn(s, []byte(m.Body))
			if p.noteReceived(t, m.id(), began); oneIn(50) {
				break // the rest are left to time out
			}
			p.note(ending, t)
			// A FIFO queue refuses a handle whose timeout has run out.
			refusal := map[stream]int{payments: http.StatusBadRequest}[s]
			if _, ok := callSQS(p.Address, "DeleteMessage", sqsRequest{QueueURL: s.String(), ReceiptHandle: m.ReceiptHandle}, refusal); ok {
				p.write(entry{Verb: ended, Ticket: t, Durable: true})
			} else {
				p.note(kept, t)
			}
		}
	}
}

var link = regexp.MustCompile(`(?:href|src)="(\./[^"#]*)`)

// visitor follows the dashboard's links at random, and presses its buttons. Nobody else retries dead jobs.
var visitor = testbed.NewRole("visitor", func(arguments []string) {
	home := must(url.Parse(newProgram(arguments[0]).Address))
	visit := func(method, to string, form url.Values) []byte {
		request := must(http.NewRequest(method, must(home.Parse(to)).String(), strings.NewReader(form.Encode())))
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		request.Header.Set("Origin", "http://"+home.Host)
		status, page := fetch(request)
		if aboutJob := strings.Contains(to, "id="); status != http.StatusOK && (status != http.StatusNotFound || !aboutJob) {
			panic(fmt.Sprintf("%s %s: status %d: %s", method, to, status, page))
		}
		return page
	}
	page := visit(http.MethodGet, home.String(), nil)
	for turn := stream(0); rest(context.Background(), 500*time.Millisecond); turn = (turn + 1) % events {
		next := "./"
		if links := link.FindAllSubmatch(page, -1); links != nil {
			next = html.UnescapeString(string(oneOf(links...)[1]))
		}
		page = visit(http.MethodGet, next, nil)
		visit(http.MethodPost, "./act", url.Values{"name": {turn.String()}, "do": {"retry-all"}, "state": {"dead"}, "confirmed": {"yes"}})
		if oneIn(100) {
			visit(http.MethodPost, "./check", nil)
		}
	}
})
