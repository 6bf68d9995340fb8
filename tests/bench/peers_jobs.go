package main

// This file has the job queues as fifos: a push enqueues, and a pop receives and acks.

import (
	"context"
	"database/sql"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riversqlite"
	"github.com/riverqueue/river/rivermigrate"
	"maragu.dev/goqite"

	"github.com/nvstore/nvstore/queue"
)

var (
	ownJobs    = peer{"nvstore's jobs", openOwnJobs}
	goqiteJobs = peer{"goqite", openGoqite}
	riverJobs  = peer{"River on SQLite", openRiver}
	jobPeers   = []peer{goqiteJobs, riverJobs}
)

type ownQueue struct {
	ownStore
	jobs *queue.Queue
}

func openOwnJobs(s setup) fifo {
	store := openStore(s.dir, s.synced)
	return ownQueue{ownStore{store}, must(queue.Open(store, "bench", nil))}
}

func (q ownQueue) push(value []byte) { must(q.jobs.Enqueue(background, value)) }

func (q ownQueue) pop(buffer []byte) ([]byte, bool) {
	job := must(q.jobs.Receive(background))
	buffer = append(buffer, job.Body...)
	check(job.Ack())
	return buffer, true
}

type goqiteFIFO struct {
	sqliteFile
	jobs *goqite.Queue
}

func openGoqite(s setup) fifo {
	module := must(exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "maragu.dev/goqite").Output())
	db := newSQLite(s)
	must(db.Exec(string(must(os.ReadFile(filepath.Join(strings.TrimSpace(string(module)), "schema_sqlite.sql"))))))
	return goqiteFIFO{sqliteFile{db}, goqite.New(goqite.NewOpts{DB: db, Name: "bench"})}
}

func (q goqiteFIFO) push(value []byte) { check(q.jobs.Send(background, goqite.Message{Body: value})) }

func (q goqiteFIFO) pop([]byte) ([]byte, bool) {
	message := must(q.jobs.Receive(background))
	check(q.jobs.Delete(background, message.ID))
	return message.Body, true
}

type riverJob struct{ Body []byte }

func (riverJob) Kind() string { return "bench" }

// riverFIFO starts River's workers at the first pop. They complete jobs in batches, some time after their work.
type riverFIFO struct {
	sqliteFile
	client  *river.Client[*sql.Tx]
	bodies  chan []byte
	started bool
}

func newRiver(s setup, work func(body []byte)) *riverFIFO {
	db := newSQLite(s)
	driver, workers, quiet := riversqlite.New(db), river.NewWorkers(), slog.New(slog.DiscardHandler)
	must(must(rivermigrate.New(driver, &rivermigrate.Config{Logger: quiet})).Migrate(background, rivermigrate.DirectionUp, nil))
	river.AddWorker(workers, river.WorkFunc(func(_ context.Context, job *river.Job[riverJob]) error {
		work(job.Args.Body)
		return nil
	}))
	return &riverFIFO{sqliteFile: sqliteFile{db}, client: must(river.NewClient(driver, &river.Config{
		Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 1000}}, Workers: workers, Logger: quiet,
		FetchCooldown: 5 * time.Millisecond, FetchPollInterval: 5 * time.Millisecond,
	}))}
}

func openRiver(s setup) fifo {
	bodies := make(chan []byte)
	q := newRiver(s, func(body []byte) { bodies <- body })
	q.bodies = bodies
	return q
}

func (q *riverFIFO) start() {
	if !q.started {
		q.started = true
		check(q.client.Start(background))
	}
}

func (q *riverFIFO) push(value []byte) { must(q.client.Insert(background, riverJob{value}, nil)) }

func (q *riverFIFO) pop([]byte) ([]byte, bool) {
	q.start()
	return <-q.bodies, true
}

func (q *riverFIFO) awaitCompletion() {
	for left := 1; q.started && left > 0; time.Sleep(5 * time.Millisecond) {
		check(q.db.QueryRow("select count(*) from river_job where state in ('available', 'running')").Scan(&left))
	}
}

func (q *riverFIFO) settle() {
	q.awaitCompletion()
	q.sqliteFile.settle()
}

func (q *riverFIFO) close() {
	check(q.client.Stop(background))
	q.sqliteFile.close()
}

// riverCycles inserts jobs one at a time while the workers run. The time is until the last has been stored as completed.
func riverCycles() (result rate) {
	inDirectory(func(dir string) {
		q, body := newRiver(setup{dir: dir}, func([]byte) {}), newValue(valueSize)
		defer q.close()
		q.start()
		began := time.Now()
		count := upTo(1<<30, 3**duration, func(int) { q.push(body) })
		q.awaitCompletion()
		result = rateOf(count, time.Since(began))
	})
	return result
}
