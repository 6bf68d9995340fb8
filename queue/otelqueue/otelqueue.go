// Package otelqueue gives job queues OpenTelemetry spans and metrics, by the semantic
// conventions for messaging. A job carries its trace in its headers, so a trace goes on
// in whichever process runs the job, however much later.
//
// Make one [Telemetry] with [New]. Enqueue through it, and give its Middleware to a
// queue.Pool. All is in otelqueue.go. Only programs that import this package link OpenTelemetry.
package otelqueue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/propagation"
	semconv "go.opentelemetry.io/otel/semconv/v1.44.0"
	"go.opentelemetry.io/otel/semconv/v1.44.0/messagingconv"
	"go.opentelemetry.io/otel/trace"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

const scope = "github.com/nvstore/nvstore/queue/otelqueue"

// attemptKey is the delivery's number, from 1. The conventions have no name for it that every system shares.
const attemptKey = attribute.Key("messaging.nvstore.message.attempt")

// Options say where telemetry goes.
type Options struct {
	// The defaults are the global providers.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider
	// Propagator writes and reads a job's headers. The default is W3C Trace Context and Baggage,
	// and not the global propagator, which carries nothing until a program sets it.
	Propagator propagation.TextMapPropagator
}

// Telemetry instruments any number of queues. It is safe for concurrent use.
type Telemetry struct {
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
	// send and process are the two operations.
	send, process operation
}

type operation struct {
	name     string
	typed    attribute.KeyValue
	kind     trace.SpanKind
	messages metric.Int64Counter
	duration metric.Float64Histogram
}

// New returns a Telemetry. Options may be nil.
func New(options *Options) (*Telemetry, error) {
	o := *cmp.Or(options, &Options{})
	if o.TracerProvider == nil {
		o.TracerProvider = otel.GetTracerProvider()
	}
	if o.MeterProvider == nil {
		o.MeterProvider = otel.GetMeterProvider()
	}
	if o.Propagator == nil {
		o.Propagator = propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, propagation.Baggage{})
	}
	meter := o.MeterProvider.Meter(scope, metric.WithSchemaURL(semconv.SchemaURL))
	seconds := metric.WithExplicitBucketBoundaries(0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10) // as the conventions advise
	sent, noSent := messagingconv.NewClientSentMessages(meter)
	sending, noSending := messagingconv.NewClientOperationDuration(meter, seconds)
	consumed, noConsumed := messagingconv.NewClientConsumedMessages(meter)
	processing, noProcessing := messagingconv.NewProcessDuration(meter, seconds)
	if err := errors.Join(noSent, noSending, noConsumed, noProcessing); err != nil {
		return nil, fmt.Errorf("making the queue's instruments: %w", err)
	}
	return &Telemetry{
		tracer: o.TracerProvider.Tracer(scope, trace.WithSchemaURL(semconv.SchemaURL)), propagator: o.Propagator,
		send:    operation{"send", semconv.MessagingOperationTypeSend, trace.SpanKindProducer, sent.Inst(), sending.Inst()},
		process: operation{"process", semconv.MessagingOperationTypeProcess, trace.SpanKindConsumer, consumed.Inst(), processing.Inst()},
	}, nil
}

// Enqueue is q.Enqueue in a span, "send QUEUE", whose trace the job carries. A duplicate is no failure.
func (t *Telemetry) Enqueue(ctx context.Context, q *queue.Queue, body []byte, options ...queue.Option) (queue.ID, error) {
	ctx, c := t.begin(ctx, &t.send, q, trace.WithAttributes(semconv.MessagingMessageBodySize(len(body))))
	id, err := q.Enqueue(ctx, body, t.Carry(ctx, options...)...)
	failure := err
	if errors.Is(err, queue.ErrDuplicate) {
		failure = nil
	}
	if id != (queue.ID{}) {
		c.span.SetAttributes(semconv.MessagingMessageID(id.String()))
	}
	c.end(ctx, failure)
	return id, err
}

// Carry returns the options, and headers that carry ctx's trace. It makes no span, and serves
// every other way to enqueue: a batch, a draft for Forward, a typed handle.
func (t *Telemetry) Carry(ctx context.Context, options ...queue.Option) []queue.Option {
	headers := propagation.MapCarrier{}
	t.propagator.Inject(ctx, headers)
	options = slices.Clip(options)
	for name, value := range headers {
		options = append(options, queue.Header(name, value))
	}
	return options
}

// Middleware runs each attempt in a span, "process QUEUE", that is a child of the one which
// the job carries, and links to it. Put it first in a Pool's Middleware, or wrap a handler for Work in it.
func (t *Telemetry) Middleware(next queue.Handler) queue.Handler {
	return func(ctx context.Context, job *queue.Job) error {
		starts := []trace.SpanStartOption{trace.WithAttributes(
			semconv.MessagingMessageID(job.ID.String()), semconv.MessagingMessageBodySize(len(job.Body)), attemptKey.Int(job.Attempts),
		)}
		// A span that the pool itself runs in is not the job's origin.
		ctx = t.propagator.Extract(trace.ContextWithSpanContext(ctx, trace.SpanContext{}), propagation.MapCarrier(job.Headers))
		if origin := trace.SpanContextFromContext(ctx); origin.IsValid() {
			starts = append(starts, trace.WithLinks(trace.Link{SpanContext: origin}))
		}
		ctx, c := t.begin(ctx, &t.process, job.Queue(), starts...)
		c.messages.Add(ctx, 1, metric.WithAttributes(c.attributes...)) // it has been delivered, whatever comes of that
		failure := errPanicked
		defer func() { c.end(ctx, failure) }()
		failure = next(ctx, job)
		return failure
	}
}

var errPanicked = errors.New("the handler panicked")

// call is an operation that has begun.
type call struct {
	*operation
	span       trace.Span
	attributes []attribute.KeyValue
	began      time.Time
}

func (t *Telemetry) begin(ctx context.Context, o *operation, q *queue.Queue, starts ...trace.SpanStartOption) (context.Context, call) {
	name := strings.ToValidUTF8(q.Name(), "\uFFFD") // or an exporter would refuse its whole batch
	c := call{operation: o, began: time.Now(), attributes: []attribute.KeyValue{
		semconv.MessagingSystemKey.String("nvstore"), semconv.MessagingDestinationName(name), semconv.MessagingOperationName(o.name), o.typed,
	}}
	ctx, c.span = t.tracer.Start(ctx, o.name+" "+name, append(starts, trace.WithSpanKind(o.kind), trace.WithAttributes(c.attributes...))...)
	return ctx, c
}

func (c *call) end(ctx context.Context, failure error) {
	defer c.span.End()
	if failure != nil {
		class := errorType(failure)
		c.attributes = append(c.attributes, class)
		c.span.SetAttributes(class)
		c.span.SetStatus(codes.Error, strings.ToValidUTF8(fmt.Sprint(failure), "\uFFFD"))
	}
	with := metric.WithAttributes(c.attributes...)
	if c.kind == trace.SpanKindProducer {
		c.messages.Add(ctx, 1, with)
	}
	c.duration.Record(ctx, time.Since(c.began).Seconds(), with)
}

// errorTypes are the errors whose Go types say nothing.
var errorTypes = []struct {
	err  error
	name string
}{
	{errPanicked, "panic"}, {context.DeadlineExceeded, "timeout"}, {context.Canceled, "cancelled"}, {queue.ErrCancelled, "cancelled"},
	{queue.ErrLeaseLost, "lease_lost"}, {queue.ErrFull, "full"}, {nvstore.ErrNotDurable, "not_durable"}, {nvstore.ErrCorrupt, "corrupt"},
}

func errorType(err error) attribute.KeyValue {
	for _, known := range errorTypes {
		if errors.Is(err, known.err) {
			return semconv.ErrorTypeKey.String(known.name)
		}
	}
	return semconv.ErrorType(err)
}
