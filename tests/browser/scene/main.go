// Scene plays the programs that the browser test looks at. Its arguments are a role and a store.
//
//	fill     gives the store a shop's queues and containers, in every state
//	markup   puts markup and control bytes in every field
//	traffic  enqueues and works, in waves, until it is killed
//	worker   takes one job of "reports", and then stays in operations until it is killed
//
// It prints a line when it is under way. It is all in main.go.
package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

var ctx = context.Background()

func must[T any](value T, err error) T {
	succeed(err)
	return value
}

func succeed(err error) {
	if err != nil {
		panic(err)
	}
}

func main() {
	st := must(nvstore.Open(os.Args[2], nil))
	map[string]func(*nvstore.Store){"fill": fill, "markup": markup, "traffic": traffic, "worker": worker}[os.Args[1]](st)
	succeed(st.Close())
}

func fill(st *nvstore.Store) {
	emails := must(queue.Open(st, "emails", &queue.Options{MaxAttempts: 2, Backoff: time.Nanosecond, Retention: time.Hour}))
	for i, name := range []string{"ada", "bo", "cy"} {
		body := fmt.Appendf(nil, `{"to":"%s@example.com","template":"receipt","order":{"number":%d,"items":["kettle","tea"]}}`, name, 1041+i)
		must(emails.Enqueue(ctx, body, queue.Key("receipt-"+name), queue.Header("trace", "4bf92f3577b34da6"), queue.Header("source", "checkout")))
		for _, reason := range []string{"dial tcp: i/o timeout", "550 mailbox unavailable: " + name + "@example.com"} {
			succeed(must(emails.Receive(ctx)).Nack(errors.New(reason)))
		}
	}
	must(emails.Enqueue(ctx, []byte(`{"to":"di@example.com","template":"welcome"}`), queue.Key("welcome")))
	succeed(must(emails.Receive(ctx)).Complete(ctx, []byte(`{"accepted":true}`)))
	for i := range 30 {
		must(emails.Enqueue(ctx, fmt.Appendf(nil, `{"to":"user%d@example.com","template":"reminder"}`, i), queue.Delay(time.Duration(i+1)*time.Hour)))
	}
	succeed(emails.Schedule("digest", queue.Cron("0 7 * * 1", nil), []byte(`{"template":"digest"}`)))
	succeed(emails.Schedule("sweep-bounces", queue.Every(15*time.Minute), nil))

	reports := must(queue.Open(st, "reports", nil))
	first := must(reports.Enqueue(ctx, []byte("\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR"+strings.Repeat("\x00\x01\xfe", 3000)), queue.Key("march")))
	must(reports.Enqueue(ctx, []byte("publish"), queue.After(first), queue.Key("publish")))
	invoices := must(queue.Open(st, "invoices", nil))
	for i := range 12 {
		must(invoices.Enqueue(ctx, fmt.Appendf(nil, `{"invoice":%d}`, 7000+i), queue.Group(fmt.Sprint("customer-", i%4))))
	}
	must(queue.Open(st, "thumbnails", nil))
	must(queue.Open(st, "webhooks", nil))

	for i := range 40 {
		key, value := fmt.Appendf(nil, "order-%d", i), fmt.Appendf(nil, `{"total":%d.50}`, i)
		succeed(errors.Join(must(st.Deque("inbox")).PushBack(key), must(st.Map("orders")).Put(key, value)))
	}
	must(st.Set("seen"))
}

// hostile is what the test looks for, as text, in every field.
const hostile = "<i id=x>&\"'</i></title></textarea><script>x=1</script>\x1b[2J\r\u202e/../?#%"

func markup(st *nvstore.Store) {
	const binary = hostile + "\x00\xff"
	q := must(queue.Open(st, binary, &queue.Options{MaxAttempts: 1, Retention: time.Hour, GroupLimit: queue.Unlimited}))
	var last queue.ID
	for i, end := range []func(*queue.Job) error{
		func(j *queue.Job) error { return j.Complete(ctx, []byte(hostile)) },
		func(j *queue.Job) error { return j.Nack(errors.New(binary)) },
	} {
		last = must(q.Enqueue(ctx, []byte(hostile), queue.Key(fmt.Sprint(binary, i)), queue.Group(binary), queue.Header(binary, binary)))
		succeed(end(must(q.Receive(ctx))))
	}
	must(q.Enqueue(ctx, []byte(`{"<i id=x>":"</pre><script>x=1</script>"}`), queue.After(last)))
	must(q.Enqueue(ctx, []byte(binary), queue.Group(binary)))
	succeed(q.Schedule(binary, queue.Every(time.Hour), []byte(hostile)))
	succeed(must(st.Map(hostile)).Put([]byte(binary), []byte(hostile)))
	job := must(q.As(must(st.Client(binary))).Receive(ctx))
	succeed(errors.Join(job.Extend(time.Hour), job.SetProgress(queue.Progress{Done: 1, Total: 2, Note: binary})))
	fmt.Println("ready")
	time.Sleep(time.Hour)
}

func traffic(st *nvstore.Store) {
	for i, name := range []string{"thumbnails", "webhooks"} {
		q := must(queue.Open(st, name, nil))
		go func() {
			succeed(q.Work(ctx, 4, func(context.Context, *queue.Job) error {
				time.Sleep(time.Duration(i+1) * (10*time.Millisecond + rand.N(40*time.Millisecond)))
				return nil
			}))
		}()
		go func() {
			for began := time.Now(); ; time.Sleep(100 * time.Millisecond) {
				wave := 1 + 0.7*math.Sin(time.Since(began).Seconds()/float64(3+i))
				for range int(wave * 12 / float64(i+1)) {
					must(q.Enqueue(ctx, fmt.Appendf(nil, `{"photo":%d}`, rand.IntN(1e6))))
				}
			}
		}()
	}
	fmt.Println("ready")
	time.Sleep(time.Hour)
}

func worker(st *nvstore.Store) {
	job := must(must(queue.Open(st, "reports", nil)).As(must(st.Client("report-worker"))).Receive(ctx))
	progress := queue.Progress{Done: 62, Total: 100, Note: "drawing the charts"}
	succeed(errors.Join(job.Extend(time.Hour), job.SetProgress(progress)))
	fmt.Println("ready")
	for {
		succeed(job.SetProgress(progress))
	}
}
