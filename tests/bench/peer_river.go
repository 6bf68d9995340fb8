package main

import (
	"context"
	"log/slog"
	"time"

	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riversqlite"
	"github.com/riverqueue/river/rivermigrate"
)

type riverJob struct{ Body []byte }

func (riverJob) Kind() string { return "bench" }

// riverCycles inserts jobs one at a time while River's own workers complete them, which
// it does in batches. The time is until the last has been stored as completed.
func riverCycles() (result rate) {
	inDirectory(func(dir string) {
		db, job := newSQLite(setup{dir: dir}), riverJob{newValue(valueSize)}
		defer func() { check(db.Close()) }()
		driver, workers, quiet := riversqlite.New(db), river.NewWorkers(), slog.New(slog.DiscardHandler)
		must(must(rivermigrate.New(driver, &rivermigrate.Config{Logger: quiet})).Migrate(background, rivermigrate.DirectionUp, nil))
		river.AddWorker(workers, river.WorkFunc(func(context.Context, *river.Job[riverJob]) error { return nil }))
		client := must(river.NewClient(driver, &river.Config{
			Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 1000}}, Workers: workers, Logger: quiet,
			FetchCooldown: 5 * time.Millisecond, FetchPollInterval: 5 * time.Millisecond,
		}))
		check(client.Start(background))
		defer func() { check(client.Stop(background)) }()
		began := time.Now()
		count := upTo(1<<30, 3**duration, func(int) { must(client.Insert(background, job, nil)) })
		for left := 1; left > 0; time.Sleep(5 * time.Millisecond) {
			check(db.QueryRow("select count(*) from river_job where state in ('available', 'running')").Scan(&left))
		}
		result = rateOf(count, time.Since(began))
	})
	return result
}
