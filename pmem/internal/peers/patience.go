package peers

import (
	"context"
	"time"
)

type patienceKey struct{}

// WithPatience returns a context that limits each wait for another process.
func WithPatience(ctx context.Context, limit time.Duration) context.Context {
	return context.WithValue(ctx, patienceKey{}, limit)
}

// Patience times one wait.
type Patience struct {
	limit  time.Duration // 0 for none
	since  time.Time
	holder Process // as last seen
}

// PatienceOf starts a wait with the limit that ctx carries.
func PatienceOf(ctx context.Context) Patience {
	limit, _ := ctx.Value(patienceKey{}).(time.Duration)
	return Patience{limit: limit}
}

// Err returns an error once the limit has passed.
func (p *Patience) Err() error {
	if p.since.IsZero() {
		p.since = time.Now() // not before, since most waits are never looked at
	}
	if p.limit > 0 && time.Since(p.since) >= p.limit {
		return context.DeadlineExceeded
	}
	return nil
}
