package otelqueue_test

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
	"github.com/nvstore/nvstore/queue/otelqueue"
)

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func valueOf(attributes attribute.Set, key attribute.Key) string {
	value, _ := attributes.Value(key)
	return value.AsString()
}

func TestSpansAndMetrics(t *testing.T) {
	store := must(nvstore.Open(t.TempDir(), &nvstore.Options{Logger: slog.New(slog.DiscardHandler)}))
	defer func() { check(store.Close()) }()
	q := must(queue.Open(store, "q\xff", &queue.Options{Backoff: time.Millisecond, Capacity: 2}))
	spans, reader := tracetest.NewSpanRecorder(), sdkmetric.NewManualReader()
	tracing := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
	telemetry := must(otelqueue.New(&otelqueue.Options{TracerProvider: tracing, MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))}))

	ctx := baggage.ContextWithBaggage(t.Context(), must(baggage.Parse("user=ann")))
	id := must(telemetry.Enqueue(ctx, q, []byte("traced"), queue.Key("k"), queue.Header("own", "kept")))
	must(q.Enqueue(ctx, []byte("untraced")))
	_, duplicate := telemetry.Enqueue(ctx, q, nil, queue.Key("k"))
	_, full := telemetry.Enqueue(ctx, q, nil, queue.NoWait())
	equal(t, "both refusals were returned", duplicate != nil && full != nil, true)

	working, stop := context.WithCancel(t.Context())
	working, _ = tracing.Tracer("test").Start(working, "the pool's own")
	go func() { check(q.WaitDrained(working)); stop() }()
	check(q.Work(working, 1, telemetry.Middleware(func(ctx context.Context, job *queue.Job) error {
		if job.ID == id {
			equal(t, "baggage and header", baggage.FromContext(ctx).Member("user").Value()+job.Headers["own"], "annkept")
			if job.Attempts == 1 {
				panic("at first")
			}
		}
		return nil
	})))

	var seen []string
	origin := spans.Ended()[0].SpanContext()
	for _, span := range spans.Ended() {
		attributes := attribute.NewSet(span.Attributes()...)
		equal(t, "the system", valueOf(attributes, "messaging.system"), "nvstore")
		ours := valueOf(attributes, "messaging.message.id") == id.String()
		if span.SpanKind() == trace.SpanKindConsumer {
			equal(t, "it has a parent", span.Parent().IsValid(), ours)
			equal(t, "it follows the send", span.Parent().SpanID() == origin.SpanID() && span.Links()[0].SpanContext.SpanID() == origin.SpanID(), ours)
		}
		seen = append(seen, fmt.Sprintf("%s %v %v %v %s", span.Name(), span.SpanKind(), ours, span.Status().Code == codes.Error, valueOf(attributes, "error.type")))
	}
	slices.Sort(seen)
	equal(t, "the spans", strings.Join(seen, "\n"), strings.Join([]string{
		"process q\uFFFD consumer false false ", "process q\uFFFD consumer true false ", "process q\uFFFD consumer true true panic",
		"send q\uFFFD producer false true full", "send q\uFFFD producer true false ", "send q\uFFFD producer true false ",
	}, "\n"))

	var collected metricdata.ResourceMetrics
	check(reader.Collect(t.Context(), &collected))
	counts := map[string]int{}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		switch data := m.Data.(type) {
		case metricdata.Sum[int64]:
			for _, point := range data.DataPoints {
				counts[m.Name+" "+valueOf(point.Attributes, "error.type")] = int(point.Value)
			}
		case metricdata.Histogram[float64]:
			for _, point := range data.DataPoints {
				counts[m.Name+" "+valueOf(point.Attributes, "error.type")] = int(point.Count)
				equal(t, "the unit and the first bucket", fmt.Sprint(m.Unit, point.Bounds[0]), "s0.005")
			}
		}
	}
	if want := map[string]int{
		"messaging.client.sent.messages ": 2, "messaging.client.sent.messages full": 1,
		"messaging.client.operation.duration ": 2, "messaging.client.operation.duration full": 1,
		"messaging.client.consumed.messages ": 3,
		"messaging.process.duration ":         2, "messaging.process.duration panic": 1,
	}; !maps.Equal(counts, want) {
		t.Errorf("the metrics are %v, want %v", counts, want)
	}
}

func TestOnlyImportersLinkOpenTelemetry(t *testing.T) {
	const module = "github.com/nvstore/nvstore"
	links := func(packages ...string) string {
		return string(must(exec.Command("go", append([]string{"list", "-deps"}, packages...)...).Output()))
	}
	own := links(".")
	equal(t, "this package links the API", strings.Contains(own, "go.opentelemetry.io/otel/trace"), true)
	equal(t, "this package links the SDK", strings.Contains(own, "go.opentelemetry.io/otel/sdk"), false)
	others := links(module, module+"/queue", module+"/queue/jetstream", module+"/cmd/nvstore")
	equal(t, "the others link OpenTelemetry", strings.Contains(others, "opentelemetry"), false)
}
