package sqs

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestACommitWaitsForASyncThatBeganAfterIt(t *testing.T) {
	t.Parallel()
	const clients, each = 64, 20
	var written, durable, syncs atomic.Int64
	c := committer{sync: func() error {
		covered := written.Load()
		if time.Sleep(time.Millisecond); syncs.Add(1)%5 == 0 {
			return errors.New("failed")
		}
		durable.Store(covered)
		return nil
	}}
	var all sync.WaitGroup
	for i := range clients {
		all.Go(func() {
			for range each {
				time.Sleep(time.Duration(i%4) * time.Millisecond)
				if mine := written.Add(1); c.commit() == nil && durable.Load() < mine {
					t.Errorf("write %d was acknowledged before it was durable", mine)
				}
			}
		})
	}
	if all.Wait(); syncs.Load() >= clients*each {
		t.Error("no sync was shared")
	}
}
