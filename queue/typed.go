package queue

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
)

var (
	// ErrUndecodable is returned by Typed.Receive for a job that it has moved to the dead letters.
	ErrUndecodable = errors.New("job's body cannot be decoded")
	// ErrUnknownKind fails the attempt of a job whose kind has no handler here. The job is
	// retried as usual, since a newer version of the program may know it.
	ErrUnknownKind = errors.New("job is of an unknown kind")
)

// Codec converts between values and jobs' bodies.
type Codec[T any] interface {
	Encode(value T) ([]byte, error)
	Decode(body []byte) (T, error)
}

type jsonCodec[T any] struct{}

func (jsonCodec[T]) Encode(value T) ([]byte, error) { return json.Marshal(value) }

func (jsonCodec[T]) Decode(body []byte) (value T, err error) {
	err = json.Unmarshal(body, &value)
	return value, err
}

// Typed is a handle on a queue whose jobs are values of one type. A body that does
// not decode would never do so, and goes to the dead letters at once.
type Typed[T any] struct {
	queue *Queue
	codec Codec[T]
	kind  string
}

// NewTyped returns a typed handle. A nil codec means JSON.
func NewTyped[T any](q *Queue, codec Codec[T]) *Typed[T] { return NewKind(q, "", codec) }

// kindHeader holds a job's kind, so that the relay carries it and any language can set it.
const kindHeader = "nvstore.kind"

// NewKind is NewTyped for one of several kinds of job that share a queue. Its jobs have the
// kind as their header "nvstore.kind". See ByKind.
func NewKind[T any](q *Queue, kind string, codec Codec[T]) *Typed[T] {
	if codec == nil {
		codec = jsonCodec[T]{}
	}
	return &Typed[T]{q, codec, kind}
}

func (t *Typed[T]) withKind(options []Option) []Option {
	if t.kind == "" {
		return options
	}
	return append(slices.Clip(options), Header(kindHeader, t.kind))
}

// Enqueue is Queue.Enqueue of a value.
func (t *Typed[T]) Enqueue(ctx context.Context, value T, options ...Option) (ID, error) {
	body, err := t.codec.Encode(value)
	if err != nil {
		return ID{}, err
	}
	return t.queue.Enqueue(ctx, body, t.withKind(options)...)
}

// Draft is Queue.Draft of a value. If that does not encode, the step that has the draft fails.
func (t *Typed[T]) Draft(value T, options ...Option) Draft {
	body, err := t.codec.Encode(value)
	d := t.queue.Draft(body, t.withKind(options)...)
	d.err = errors.Join(err, d.err)
	return d
}

// Receive is Queue.Receive, with the job's value.
func (t *Typed[T]) Receive(ctx context.Context) (value T, job *Job, err error) {
	if job, err = t.queue.Receive(ctx); job == nil {
		return value, nil, err
	}
	value, undecodable := t.decode(job)
	if undecodable != nil {
		return value, nil, undecodable
	}
	return value, job, err
}

// Schedule is Queue.Schedule of a value.
func (t *Typed[T]) Schedule(name string, when Timing, value T, options ...Option) error {
	body, err := t.codec.Encode(value)
	if err != nil {
		return err
	}
	return t.queue.Schedule(name, when, body, t.withKind(options)...)
}

// Work is Queue.Work, with each job's value.
func (t *Typed[T]) Work(ctx context.Context, n int, handler func(context.Context, T, *Job) error) error {
	return t.queue.Work(ctx, n, t.Route(handler).handle)
}

// Route is a kind of job and its handler.
type Route struct {
	kind   string
	handle Handler
}

// Route returns the handle's kind with a handler, for ByKind.
func (t *Typed[T]) Route(handler func(context.Context, T, *Job) error) Route {
	return Route{t.kind, func(ctx context.Context, job *Job) error {
		value, err := t.decode(job)
		if err != nil {
			return err
		}
		return handler(ctx, value, job)
	}}
}

// ByKind returns a handler that passes each job to the route of its kind, or else fails
// with ErrUnknownKind. It panics if two routes have one kind.
func ByKind(routes ...Route) Handler {
	handlers := map[string]Handler{}
	for _, route := range routes {
		if handlers[route.kind] != nil {
			panic(fmt.Sprintf("queue: two routes for the kind %q", route.kind))
		}
		handlers[route.kind] = route.handle
	}
	return func(ctx context.Context, job *Job) error {
		if handle := handlers[job.Headers[kindHeader]]; handle != nil {
			return handle(ctx, job)
		}
		return unknownKind(job)
	}
}

func unknownKind(job *Job) error {
	return fmt.Errorf("%w: %.80q", ErrUnknownKind, job.Headers[kindHeader])
}

// decode ends the job's lease if it fails.
func (t *Typed[T]) decode(job *Job) (value T, err error) {
	if job.Headers[kindHeader] != t.kind {
		err = unknownKind(job)
		return value, errors.Join(about(job.ID, err), job.Nack(err))
	}
	if value, err = t.codec.Decode(job.Body); err != nil {
		err = fmt.Errorf("%w: %w", ErrUndecodable, err)
		err = errors.Join(about(job.ID, err), job.DeadLetter(err))
	}
	return value, err
}
