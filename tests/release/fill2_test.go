//go:build linux

package release

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/queue"
)

// century keeps what depends on time as it is.
const century = 100 * 365 * 24 * time.Hour

// fillFormat2 gives a store all that fill does, and queues with every record that format 2 added.
func fillFormat2(t *testing.T, st *nvstore.Store) {
	ctx := t.Context()
	life, backlog := must(queue.Open(st, "life", nil)), must(queue.Open(st, "backlog", nil))
	succeed(t, life.Configure(queue.Options{
		Retention: century, MaxRetained: 9, KeyWindow: century, Capacity: 99, WhenFull: queue.DropOldest, MaxAge: century,
		GroupLimit: 2, Rate: queue.Rate{Count: 1000}, GroupRate: queue.Rate{Count: 100},
	}))
	enqueue := func(body string, options ...queue.Option) queue.ID {
		return must(life.Enqueue(ctx, []byte(body), options...))
	}
	enqueue("completed", queue.Header("h", "\x00\xff"), queue.Timeout(time.Minute), queue.MaxAttempts(7))
	succeed(t, must(life.Receive(ctx)).Nack(queue.RetryAfter(0, errors.New("first try"))))
	succeed(t, must(life.Receive(ctx)).Complete(ctx, []byte("result")))
	succeed(t, life.Cancel(ctx, enqueue("cancelled")))
	enqueue("detached")
	s := (*session.Store)(st)
	entry := must(s.Find("life"))
	succeed(t, s.Run(nil, func(x *op.Client) error {
		q := must(jobs.Open(x, entry, jobs.System{}))
		must(q.Receive(x, new(jobs.Lease), nil, jobs.Terms{Detached: true, For: century}))
		return q.SwapAttribute(x, "name", nil, []byte("value"))
	}))
	must(life.EnqueueAll(ctx, [][]byte{[]byte("leads"), []byte("follows")}, queue.Group("g"), queue.UniqueKey("batch")))
	enqueue("expires", queue.Priority(100), queue.ExpireAfter(century))
	ids := must(backlog.EnqueueAll(ctx, make([][]byte, 300)))
	enqueue("blocked", queue.After(ids[0], ids[299]))
	succeed(t, life.Schedule("rarely", queue.Every(century), []byte("tick"), queue.Group("g")))
	fillSQS(st)
	fillSpace(t, st)
	fill(t, st)
}

// contentsFormat2 is contents with those queues.
func contentsFormat2(st *nvstore.Store) string {
	life, backlog := must(queue.Open(st, "life", nil)), must(queue.Open(st, "backlog", nil))
	o := life.Options()
	lines := []string{fmt.Sprint(o.Retention, o.MaxRetained, o.WhenFull, o.MaxAge, o.GroupLimit, o.Rate, o.GroupRate)}
	for state := queue.Ready; state <= queue.Cancelled; state++ {
		lines = append(lines, showAll(life.Jobs(state), func(job queue.Info) string {
			job = must(life.Get(job.ID))
			return fmt.Sprintf("%v %v %s key %q group %q headers %q attempts %d of %d timeout %v expires %d after %v failures %d error %q result %s",
				job.State, job.ID, show(job.Body), job.Key, job.Group, job.Headers, job.Attempts, job.MaxAttempts, job.Timeout,
				job.Expires.Unix(), job.After, len(job.Failures), job.LastError, show(job.Result))
		})...)
	}
	for _, s := range must(life.Schedules()) {
		lines = append(lines, fmt.Sprint("schedule ", s.Name, " ", s.Timing.Every, " ", show(s.Body), " ", s.Next.Unix()))
	}
	waiting := showAll(backlog.Jobs(queue.Ready), func(job queue.Info) string { return must(backlog.Get(job.ID)).ID.String() })
	lines = append(lines, fmt.Sprint("backlog of ", len(waiting), " to ", slices.Max(waiting), "; batch ", must(life.GetByKey("batch")).ID))
	return contents(st) + contentsSpace(st) + strings.Join(append(lines, contentsSQS(st)...), "\n") + "\n"
}

// useFormat2 drains those queues, which takes their groups, edges and signposts.
func useFormat2(t *testing.T, st *nvstore.Store) {
	var ran []string
	for _, name := range []string{"backlog", "life"} {
		q := must(queue.Open(st, name, nil))
		for job, err := q.TryReceive(); !errors.Is(err, queue.ErrEmpty); job, err = q.TryReceive() {
			succeed(t, must(job, err).Ack())
			ran = append(ran, string(job.Body))
		}
	}
	if got := slices.Sorted(slices.Values(ran))[300:]; !slices.Equal(got, []string{"blocked", "expires", "follows", "leads"}) {
		t.Errorf("these ran: %q", got)
	}
}
