//go:build linux

package sqs

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Admiral-Piett/goaws/app"
	"github.com/Admiral-Piett/goaws/app/gosqs"
	"github.com/Admiral-Piett/goaws/app/router"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/sirupsen/logrus"

	"github.com/nvstore/nvstore/internal/testbed"
)

// goaws is what its own command runs, but only on loopback. That command always logs each message,
// here to the null device. The quiet one, which no user can have, does not.
var goaws = testbed.NewRole("goaws", func(name []string) {
	logrus.SetFormatter(&logrus.JSONFormatter{})
	logrus.SetOutput(must(os.OpenFile(os.DevNull, os.O_WRONLY, 0)))
	if name[0] == "goaws-quiet" {
		logrus.SetLevel(logrus.ErrorLevel)
	}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	env := &app.CurrentEnvironment
	env.Host, env.Port, _ = net.SplitHostPort(listener.Addr().String())
	env.AccountID, env.QueueAttributeDefaults.VisibilityTimeout = "000000000000", 30
	go gosqs.PeriodicTasks(time.Second, nil)
	fmt.Printf("http://%v\n", listener.Addr())
	panic(http.Serve(listener, router.New()))
})

// connection speaks the query protocol, which is all that goaws has. It is lighter than an SDK,
// which on a small machine would take most of the processors from the server.
type connection struct {
	server  *server
	conn    net.Conn
	replies *bufio.Reader
	signer  *v4.Signer
}

func (s *server) connect(b *testing.B) *connection {
	conn, replies := s.dial(b)
	return &connection{s, conn, replies, v4.NewSigner()}
}

func (c *connection) ask(queue, form string) {
	form += "&QueueUrl=" + url.QueryEscape(c.server.url+"/000000000000/"+queue)
	r := must(http.NewRequest("POST", c.server.url+"/", strings.NewReader(form)))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	sum := sha256.Sum256([]byte(form))
	must(0, c.signer.SignHTTP(context.Background(), credentials, r, hex.EncodeToString(sum[:]), "sqs", region, time.Now()))
	must(0, r.Write(c.conn))
}

func (c *connection) hear() []byte {
	reply := must(http.ReadResponse(c.replies, nil))
	body := must(io.ReadAll(reply.Body))
	if reply.StatusCode != http.StatusOK || bytes.Contains(body, []byte("<BatchResultErrorEntry>")) {
		panic(string(body))
	}
	return body
}

func (c *connection) call(queue, form string) []byte {
	c.ask(queue, form)
	return c.hear()
}

// cycle sends a batch, receives one and deletes it. It returns how many it deleted.
func (c *connection) cycle(batch int) int {
	form := func(action, field string, values []string) string {
		if batch == 1 {
			return "Action=" + action + "&" + field + "=" + values[0]
		}
		form := []byte("Action=" + action + "Batch")
		for i, value := range values {
			form = fmt.Appendf(form, "&%sBatchRequestEntry.%d.Id=%[2]d&%[1]sBatchRequestEntry.%[2]d.%s=%s", action, i+1, field, value)
		}
		return string(form)
	}
	c.call("q", form("SendMessage", "MessageBody", bodies[:batch]))
	var handles []string
	for _, part := range bytes.Split(c.call("q", "Action=ReceiveMessage&MaxNumberOfMessages="+strconv.Itoa(batch)), []byte("<ReceiptHandle>"))[1:] {
		handles = append(handles, url.QueryEscape(string(part[:bytes.IndexByte(part, '<')])))
	}
	if len(handles) > 0 {
		c.call("q", form("DeleteMessage", "ReceiptHandle", handles))
	}
	return len(handles)
}

var bodies = strings.Fields(strings.Repeat(strings.Repeat("x", 128)+" ", 10))

// processorTime returns what a process has used.
func processorTime(p *os.Process) (used time.Duration) {
	for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Pid))) {
		used += time.Duration(must(strconv.Atoi(strings.Fields(string(must(os.ReadFile(path))))[0])))
	}
	return used
}

// BenchmarkCycle has 64 connections send, receive and delete messages of 128 bytes, on one queue. Every
// request is signed, which goaws does not check, nor does --anonymous.
// The store is in TMPDIR, which should be a real disk.
func BenchmarkCycle(b *testing.B) {
	for _, batch := range []int{1, 10} {
		for _, name := range []string{"goaws", "goaws-quiet", "nvstore", "nvstore--anonymous", "nvstore--no-sync"} {
			b.Run(fmt.Sprintf("batch=%d/%s", batch, name), func(b *testing.B) {
				var s *server
				if strings.HasPrefix(name, "goaws") {
					child := goaws.Start(b, name)
					s = &server{child, child.Hear()}
				} else {
					s = startServer(b, newStore(b), strings.Fields(strings.TrimPrefix(name, "nvstore"))...)
				}
				s.connect(b).call("q", "Action=CreateQueue&QueueName=q")
				var deleted atomic.Int64
				var all sync.WaitGroup
				before := processorTime(s.Process)
				b.ResetTimer()
				for range 64 {
					c := s.connect(b)
					all.Go(func() {
						for deleted.Load() < int64(b.N) {
							deleted.Add(int64(c.cycle(batch)))
						}
					})
				}
				all.Wait()
				b.StopTimer()
				b.ReportMetric(float64(deleted.Load())/b.Elapsed().Seconds(), "messages/s")
				b.ReportMetric(float64((processorTime(s.Process)-before).Microseconds())/float64(deleted.Load()), "server-µs/message")
			})
		}
	}
}

// BenchmarkLongPolls measures the server while 1,000 long polls wait. Use -benchtime 1x.
func BenchmarkLongPolls(b *testing.B) {
	const polls, settling, measured = 1000, 3 * time.Second, 12 * time.Second
	for _, queues := range []int{1, polls} {
		b.Run(fmt.Sprint("queues=", queues), func(b *testing.B) {
			s := startServer(b, newStore(b))
			admin := s.connect(b)
			for i := range queues {
				admin.call("", fmt.Sprint("Action=CreateQueue&QueueName=", i))
			}
			var used time.Duration
			for b.Loop() {
				var waiting []*connection
				for i := range polls {
					waiting = append(waiting, s.connect(b))
					waiting[i].ask(strconv.Itoa(i%queues), "Action=ReceiveMessage&WaitTimeSeconds=20")
				}
				time.Sleep(settling)
				before := processorTime(s.Process)
				time.Sleep(measured)
				used += processorTime(s.Process) - before
				for _, c := range waiting {
					c.hear()
					c.conn.Close()
				}
			}
			b.ReportMetric(100*used.Seconds()/measured.Seconds()/float64(b.N), "%core")
		})
	}
}
