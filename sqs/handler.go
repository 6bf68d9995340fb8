// Package sqs serves a store's job queues over the protocol of Amazon SQS, so that
// programs in any language can use them through their usual client. The manual,
// docs/sqs.md, lists the differences from SQS.
//
// A Handler keeps nothing that matters in memory. Any number of them can serve one
// store, beside programs that use package queue, and any can be killed.
//
// Start with actions.go, which leads to the file of each action. Only queue.go touches the store.
package sqs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"

	"github.com/google/uuid"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/sqs/internal/gate"
	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// Options are the settings of a Handler. Exactly one of Keys and Anonymous must be set.
type Options struct {
	// Keys maps the id of each access key to its secret. A request must be signed
	// with one of them, by Signature Version 4. Every key may do everything.
	Keys map[string]string
	// Anonymous checks no signature. It admits only requests that come from a
	// loopback address, name a loopback host, and are not a web browser's.
	Anonymous bool
	// NoSync answers without waiting for a change to be durable, so that a power cut
	// can lose what was acknowledged within the store's SyncInterval.
	NoSync bool
	// Logger hears of failures that are not the client's. The default is silence.
	Logger *slog.Logger
}

// Handler is an SQS endpoint. It bounds the bodies of requests. Connections, headers
// and slow clients are for the http.Server to bound, whose timeouts must allow for
// a long poll of 20 seconds.
type Handler struct {
	store  *session.Store
	gate   *gate.Gate
	noSync bool
	logger *slog.Logger

	committer committer

	queues sync.Map // *queue by name
	tasks  sync.Map // the ids of the move tasks that this handler has joined

	closing    context.Context
	cancel     context.CancelFunc
	background sync.WaitGroup
	// starting keeps work from being added to background while Close waits for it.
	starting sync.Mutex
}

// NewHandler returns a handler for a store's queues. Until it is closed it also runs
// move tasks, and carries dead letters to their dead-letter queues.
func NewHandler(store *nvstore.Store, options Options) (*Handler, error) {
	guard, err := gate.New(options.Keys, options.Anonymous)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", nvstore.ErrSettings, err)
	}
	h := &Handler{
		store: (*session.Store)(store), gate: guard, noSync: options.NoSync,
		logger: cmp.Or(options.Logger, slog.New(slog.DiscardHandler)),
	}
	h.committer.sync = func() error { return h.store.Sync(h.store.Patient()) }
	h.closing, h.cancel = context.WithCancel(h.store.Closing())
	h.start(h.keepHouse)
	return h, nil
}

// Close stops the handler's own work, and makes long polls, present and future, return
// at once. Call it before http.Server.Shutdown. It leaves the store open.
func (h *Handler) Close() error {
	h.starting.Lock()
	h.cancel()
	h.starting.Unlock()
	h.background.Wait()
	return nil
}

// start runs a function in the background, unless the handler is closed.
func (h *Handler) start(work func()) {
	h.starting.Lock()
	defer h.starting.Unlock()
	if h.closing.Err() == nil {
		h.background.Go(work)
	}
}

// ServeHTTP answers a request in either of SQS's protocols, at any path.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	protocol, id := wire.ProtocolOf(r), uuid.NewString()
	action, result, err := h.serve(w, r, protocol)
	if err != nil {
		wire.WriteError(w, protocol, id, h.explain(action, err))
		return
	}
	wire.WriteResult(w, protocol, action, id, result)
}

func (h *Handler) serve(w http.ResponseWriter, r *http.Request, protocol wire.Protocol) (name string, result any, err error) {
	admitted, err := h.gate.Admit(w, r)
	if err != nil {
		return "", nil, err
	}
	defer admitted.Release()
	request, err := protocol.Read(r, admitted.Body)
	if err != nil {
		return "", nil, err
	}
	act, known := actions[request.Action]
	if !known {
		return "", nil, wire.UnknownAction(request.Action)
	}
	c := &call{Handler: h, request: r, region: cmp.Or(admitted.Region, defaultRegion), mustSync: act.effect == writes}
	if result, err = act.run(c, request); err == nil && c.mustSync && !h.noSync {
		if err = h.committer.commit(); err != nil {
			err = fmt.Errorf("%w: %w", nvstore.ErrNotDurable, err)
		}
	}
	return request.Action, result, err
}

// explain gives an error the form that the client is to see. Clients retry all that are not their fault.
func (h *Handler) explain(action string, err error) *wire.Error {
	if e, ok := errors.AsType[*wire.Error](err); ok {
		return e
	}
	switch {
	case absent(err):
		return &wire.Error{Fault: wire.QueueDoesNotExist, Message: "The specified queue does not exist."}
	case errors.Is(err, nvstore.ErrClosed), errors.Is(err, context.Canceled):
		return &wire.Error{Fault: wire.ServiceUnavailable, Message: "The server is stopping."}
	case errors.Is(err, nvstore.ErrFull):
		return &wire.Error{Fault: wire.ServiceUnavailable, Message: "The store or the queue is full. Try again once messages have been deleted."}
	case errors.Is(err, nvstore.ErrLimit):
		return &wire.Error{Fault: wire.OverLimit, Message: err.Error()}
	}
	h.logger.Error("request failed", "action", action, "error", err)
	return &wire.Error{Fault: wire.InternalFailure, Message: "The request failed. The server's log says why."}
}
