package jetstream

import (
	"errors"
	"fmt"
	"slices"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"
)

var errStalled = errors.New("the drain has stalled")

// stallTimer bounds a drain. A message that a killed relay held comes again after one AckWait,
// and is enqueued after two at most (see redelivery.go). If three pass with no change, something
// else is wrong: the server miscounts, another client keeps a message, or the link is too slow.
type stallTimer struct {
	// left and floor are the consumer's count of unfinished messages and its ack floor, when last seen.
	left, floor uint64
	idle        time.Duration
}

func (s *stallTimer) reset() { s.idle = 0 }

// add counts the time that a pull took, unless the consumer has moved on, and fails at the bound.
func (s *stallTimer) add(info *natsjs.ConsumerInfo, took time.Duration) error {
	left := info.NumPending + uint64(info.NumAckPending)
	if left < s.left || info.AckFloor.Stream != s.floor || left == 0 {
		s.reset()
	} else {
		s.idle += min(took, pullWait+lateness) // any more may be this process's own stall
	}
	s.left, s.floor = left, info.AckFloor.Stream
	bound := 3*slices.Max(append([]time.Duration{info.Config.AckWait}, info.Config.BackOff...)) + replyTimeout
	if s.idle < bound {
		return nil
	}
	return fmt.Errorf("%w: consumer %q has %d messages undelivered and %d unacknowledged, and none has moved for %v; nothing is lost, and a later run can take them",
		errStalled, info.Name, info.NumPending, info.NumAckPending, bound)
}
