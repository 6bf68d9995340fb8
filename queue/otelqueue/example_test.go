package otelqueue_test

import (
	"context"
	"fmt"
	"os"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
	"github.com/nvstore/nvstore/queue/otelqueue"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// A trace goes from an enqueue to its handler.
func Example() {
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	store := must(nvstore.Open(dir, nil))
	defer store.Close()
	email := must(queue.Open(store, "email", nil))

	spans := tracetest.NewSpanRecorder() // in place of an exporter
	provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
	telemetry, err := otelqueue.New(&otelqueue.Options{TracerProvider: provider}) // or nil, for the global providers
	check(err)

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	id, err := telemetry.Enqueue(ctx, email, []byte("ann@example.com"))
	check(err)

	pool := queue.Pool{Workers: 4, Middleware: []func(queue.Handler) queue.Handler{telemetry.Middleware}}
	pool.Add(email, 1, func(_ context.Context, job *queue.Job) error {
		fmt.Println("the same job:", job.ID == id)
		stop()
		return nil
	})
	check(pool.Run(ctx))

	send, process := spans.Ended()[0], spans.Ended()[1]
	fmt.Printf("%s, then %s; one trace: %v\n", send.Name(), process.Name(), send.SpanContext().TraceID() == process.SpanContext().TraceID())
	// Output:
	// the same job: true
	// send email, then process email; one trace: true
}
