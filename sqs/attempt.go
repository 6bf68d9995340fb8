package sqs

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
)

// attempt is what a receive with a ReceiveRequestAttemptId returned. It is stored, so that its retry can go to any handler.
type attempt struct {
	At      time.Time `json:"at"`
	Handles []string  `json:"handles"`
}

func (a *attempt) lapsed() bool { return time.Since(a.At).Abs() > deduplicationInterval }

func (q *queue) keepAttempt(id string, deliveries []delivery) error {
	return update(q, attemptPrefix+id, func(a *attempt) error {
		*a = attempt{At: time.Now()}
		for i := range deliveries {
			a.Handles = append(a.Handles, deliveries[i].handle)
		}
		return nil
	})
}

// repeatAttempt returns what an attempt did, hidden anew, if all of that is still in flight.
func (q *queue) repeatAttempt(id string, timeout time.Duration) (deliveries []delivery, err error) {
	a, err := load[attempt](q, attemptPrefix+id)
	if err != nil || a.lapsed() {
		return nil, err
	}
	secret, err := q.secret()
	if err != nil {
		return nil, err
	}
	for _, handle := range a.Handles {
		r, _ := secret.receiptOf(handle)
		j, err := q.get(r.id)
		if errors.Is(err, errNoJob) || err == nil && (!j.inFlight || j.delivery != r.delivery) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		deliveries = append(deliveries, delivery{j, handle})
	}
	for _, d := range deliveries {
		if err := q.hide(receipt{id: d.id, delivery: d.delivery}, timeout); errors.Is(err, jobs.ErrLeaseLost) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
	}
	return deliveries, nil
}

func (q *queue) forgetAttempts() error {
	return q.removeAttributes(attemptPrefix, func(encoded []byte) bool {
		var a attempt
		return json.Unmarshal(encoded, &a) != nil || a.lapsed()
	})
}
