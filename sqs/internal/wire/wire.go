// Package wire reads and writes the two protocols of Amazon SQS. In the JSON protocol
// a header names the action, and both bodies are JSON. In the query protocol the
// request is a form, in the URL or the body, and the reply is XML.
package wire

import (
	"bytes"
	"net/http"
	"strconv"
	"strings"
	"sync"
)

// Protocol is one of the two.
type Protocol interface {
	// Read finds a request's action.
	Read(r *http.Request, body []byte) (Request, error)

	contentType() string
	encodeResult(out *bytes.Buffer, action, requestID string, result any) error
	encodeError(out *bytes.Buffer, header http.Header, requestID string, e *Error) error
}

// Request is a request whose action is known, and so what shape it must have.
type Request struct {
	Action string
	// Decode fills a pointer to one of the shapes.
	Decode func(shape any) error
}

// ProtocolOf returns the protocol that a request speaks.
func ProtocolOf(r *http.Request) Protocol {
	if r.Header.Get(targetHeader) != "" || strings.HasPrefix(r.Header.Get("Content-Type"), "application/x-amz-json") {
		return jsonProtocol{}
	}
	return queryProtocol{}
}

// WriteResult answers with an action's result, which is one of the shapes.
func WriteResult(w http.ResponseWriter, p Protocol, action, requestID string, result any) {
	write(w, p, http.StatusOK, requestID, func(out *bytes.Buffer) error { return p.encodeResult(out, action, requestID, result) })
}

// WriteError answers with an error.
func WriteError(w http.ResponseWriter, p Protocol, requestID string, e *Error) {
	write(w, p, e.Status, requestID, func(out *bytes.Buffer) error { return p.encodeError(out, w.Header(), requestID, e) })
}

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// largestPooled keeps a rare large reply from pinning its buffer.
const largestPooled = 64 << 10

func write(w http.ResponseWriter, p Protocol, status int, requestID string, encode func(*bytes.Buffer) error) {
	out := buffers.Get().(*bytes.Buffer)
	out.Reset()
	if err := encode(out); err != nil {
		panic(err) // every shape can be encoded
	}
	header := w.Header()
	header.Set("Content-Type", p.contentType())
	header.Set("Content-Length", strconv.Itoa(out.Len()))
	header.Set("X-Amzn-Requestid", requestID)
	w.WriteHeader(status)
	_, _ = w.Write(out.Bytes()) // the client has left
	if out.Cap() <= largestPooled {
		buffers.Put(out)
	}
}
