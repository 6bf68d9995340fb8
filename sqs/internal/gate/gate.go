// Package gate decides which requests reach an SQS handler, and reads their bodies within bounds.
package gate

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

const (
	// MaxBody leaves room for a message of 1 MiB with every byte escaped as \uXXXX.
	MaxBody = 8 << 20
	// Bodies over smallBody take turns, largeBodies at a time, so that memory is not connections times MaxBody.
	smallBody   = 64 << 10
	largeBodies = 32
	// turnPatience is how long a large body waits for its turn.
	turnPatience = 10 * time.Second
)

// Gate admits requests that are signed with one of its keys or, if it has none, local ones.
type Gate struct {
	keys  map[string]*key
	large chan struct{}
	now   func() time.Time
}

// New takes secrets by the ids of their access keys.
func New(secrets map[string]string, anonymous bool) (*Gate, error) {
	if anonymous == (len(secrets) > 0) {
		return nil, errors.New("an SQS handler needs either keys or anonymous access, and not both")
	}
	g := &Gate{keys: map[string]*key{}, large: make(chan struct{}, largeBodies), now: time.Now}
	for id, secret := range secrets {
		if id == "" || secret == "" || strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' || r == ',' }) {
			return nil, errors.New("an access key needs a secret, and an id in ASCII with no space, slash or comma")
		}
		g.keys[id] = newKey(id, secret)
	}
	return g, nil
}

// Admitted is a request that has passed.
type Admitted struct {
	Body []byte
	// Region is the one that the client signed for, or "".
	Region string
	turn   chan struct{}
}

// Release must be called once the body has been dealt with.
func (a *Admitted) Release() {
	if a.turn != nil {
		<-a.turn
	}
}

// Admit checks all that it can before it reads the body.
func (g *Gate) Admit(w http.ResponseWriter, r *http.Request) (*Admitted, error) {
	if r.Method != http.MethodPost && r.Method != http.MethodGet {
		w.Header().Set("Allow", "GET, POST")
		return nil, wire.MethodNotAllowed.Errorf("The method must be GET or POST.")
	}
	claimed, err := claimOf(r)
	var signer *key
	if len(g.keys) == 0 {
		err = checkLocal(r)
	} else if err == nil {
		signer, err = g.keyFor(r, &claimed)
	}
	if err != nil {
		return nil, err
	}
	a := &Admitted{Region: claimed.region}
	if err = g.read(w, r, a); err == nil && signer != nil {
		err = signer.verify(r, &claimed, a.Body)
	}
	if err != nil {
		a.Release()
		return nil, err
	}
	return a, nil
}

var errTooLarge = wire.RequestEntityTooLarge.Errorf("A request's body can have at most %d bytes.", MaxBody)

func (g *Gate) read(w http.ResponseWriter, r *http.Request, a *Admitted) error {
	if r.ContentLength > MaxBody {
		return errTooLarge
	}
	if r.Body == nil {
		return nil
	}
	source := http.MaxBytesReader(w, r.Body, MaxBody)
	body := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), smallBody)+bytes.MinRead))
	_, err := body.ReadFrom(io.LimitReader(source, smallBody))
	if err == nil && body.Len() == smallBody {
		select {
		case g.large <- struct{}{}:
			a.turn = g.large
		case <-time.After(turnPatience):
			return wire.ServiceUnavailable.Errorf("The server is busy with other large requests.")
		}
		body.Grow(int(max(r.ContentLength-smallBody, 0)) + bytes.MinRead)
		_, err = body.ReadFrom(source)
	}
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return errTooLarge
	} else if err != nil {
		return wire.RequestTimeout.Errorf("The request's body did not arrive whole.")
	}
	a.Body = body.Bytes()
	return nil
}
