package monitor

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/common/expfmt"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/sample"
	"github.com/nvstore/nvstore/internal/show"
)

// Metrics returns a sample in Prometheus's text format.
func Metrics(s *sample.Sample) ([]byte, error) {
	registry := prometheus.NewRegistry()
	if err := registry.Register(collector{s}); err != nil {
		return nil, err
	}
	families, err := registry.Gather()
	var text bytes.Buffer
	for _, family := range families {
		_, failed := expfmt.MetricFamilyToText(&text, family)
		err = errors.Join(err, failed)
	}
	return text.Bytes(), err
}

type collector struct{ *sample.Sample }

func (collector) Describe(chan<- *prometheus.Desc) {}

// series emits metrics that have the same labels.
type series struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (s series) emit(kind prometheus.ValueType, name, help string, value float64) {
	s.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("nvstore_"+name, help, nil, s.labels), kind, value)
}

func (s series) gauge(name, help string, value float64) {
	s.emit(prometheus.GaugeValue, name, help, value)
}

func (s series) counter(name, help string, value uint64) {
	s.emit(prometheus.CounterValue, name+"_total", help, float64(value))
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func (s collector) Collect(out chan<- prometheus.Metric) {
	store := series{out: out}
	store.gauge("heap_bytes", "Heap that has disk behind it, free blocks included.", float64(s.HeapSize))
	store.gauge("disk_bytes", "Disk that the store's directory takes.", float64(s.DiskSize))
	if s.MaxDisk != 0 {
		store.gauge("max_disk_bytes", "The cap on the disk that the store takes.", float64(s.MaxDisk))
	}
	if s.MaxSize != 0 {
		store.gauge("max_size_bytes", "The cap on the store's data.", float64(s.MaxSize))
	}
	store.gauge("durability_lag_seconds", "At least the age of the oldest write that a power cut would lose.", s.DurabilityLag.Seconds())
	store.counter("checkpoints", "The number of the last durable checkpoint.", s.Checkpoint)
	store.gauge("checkpoint_failed", "1 if the exporter's own last checkpoint failed.", oneIf(s.CheckpointError != nil))
	store.gauge("processes", "Processes that have the store open, besides the exporter.", float64(s.Processes-1))
	store.gauge("clients", "Clients of those processes.", float64(len(s.Clients)))
	for i := range s.Containers {
		collectContainer(out, &s.Containers[i])
	}
}

func collectContainer(out chan<- prometheus.Metric, c *sample.Container) {
	// A label must be UTF-8, and no two names may share one. Text sees to both.
	name := show.Text(c.Name)
	each := series{out, prometheus.Labels{"name": name, "kind": show.Text(c.Kind)}}
	if each.gauge("container_unreadable", "1 if an error, such as damage, hides the container's counts.", oneIf(c.Err != nil)); c.Err != nil {
		return
	}
	each.gauge("container_length", "Values in the container, or a queue's unfinished jobs.", float64(c.Length))
	each.gauge("container_length_exact", "0 if counting stopped early, so that the length is a lower bound.", oneIf(c.Exact))
	if c.Queue != nil {
		collectQueue(out, c.Queue, name)
	}
}

func collectQueue(out chan<- prometheus.Metric, q *sample.Queue, name string) {
	for state, count := range map[string]int{
		"blocked": q.Blocked, "delayed": q.Delayed, "ready": q.Ready, "running": q.Running,
		"dead": q.Dead, "completed": q.Completed, "cancelled": q.Cancelled,
	} {
		series{out, prometheus.Labels{"name": name, "state": state}}.gauge("queue_jobs", "Jobs in each state.", float64(count))
	}
	queue := series{out, prometheus.Labels{"name": name}}
	queue.gauge("queue_oldest_ready_seconds", "Time since the oldest ready job was enqueued, or 0.", q.Oldest.Seconds())
	queue.gauge("queue_waiting_seconds", "The longest that a job has been ready, since its enqueue or the end of its delay.", q.Waiting.Seconds())
	queue.gauge("queue_paused", "1 if the queue is paused.", oneIf(q.Paused))
	queue.counter("queue_enqueued", "Jobs enqueued.", q.Enqueued)
	queue.counter("queue_delivered", "Deliveries to workers.", q.Delivered)
	queue.counter("queue_acked", "Jobs acknowledged.", q.Acked)
	queue.counter("queue_removed", "Jobs cancelled, purged, expired or dropped.", q.Removed)
	queue.counter("queue_expired", "Jobs that expired unrun.", q.Expired)
	queue.counter("queue_dropped", "Jobs dropped to make room for newer ones.", q.Dropped)
	if limit := q.Settings.Capacity; limit != jobs.Unlimited {
		queue.gauge("queue_capacity", "The most jobs that can be unfinished.", float64(limit))
	}
	if rate := q.Settings.Rate; rate.Count > 0 {
		queue.gauge("queue_rate_limit", "The most deliveries a second, over time.", float64(rate.Count)/rate.Per.Seconds())
	}
	for _, s := range q.Schedules {
		series{out, prometheus.Labels{"name": name, "schedule": show.Text(s.Name)}}.gauge("queue_next_tick_timestamp_seconds",
			"When the schedule next ticks. It is past while there is no room for its job.", float64(s.Next.UnixMilli())/1000)
	}
}

// Serve answers GET /metrics with a new sample, one at a time, until the context ends.
func Serve(ctx context.Context, listener net.Listener, take func() (*sample.Sample, error)) error {
	var turn sync.Mutex
	metrics := func() ([]byte, error) {
		turn.Lock()
		defer turn.Unlock()
		s, err := take()
		if err != nil {
			return nil, err
		}
		return Metrics(s)
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		text, err := metrics()
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", string(expfmt.FmtText))
		_, _ = w.Write(text) // the scraper has left
	})
	server := &http.Server{Handler: routes, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return ctx.Err()
}
