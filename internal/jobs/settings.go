package jobs

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Settings are a queue's options, as package queue documents them. They are stored as
// JSON: in the catalog entry until they are first changed, and from then on in a note.
//
// In a change, a zero field keeps what is stored, and Unlimited takes a limit away. In
// complete settings the first six are never zero, and the rest are zero when not in use.
type Settings struct {
	Capacity    int           `json:"capacity"`
	MaxAttempts int           `json:"max_attempts"`
	Lease       time.Duration `json:"lease_ns"`
	Backoff     time.Duration `json:"backoff_ns"`
	MaxBackoff  time.Duration `json:"max_backoff_ns"`
	KeyWindow   time.Duration `json:"key_window_ns"`

	WhenFull    WhenFull      `json:"when_full,omitzero"`
	MaxAge      time.Duration `json:"max_age_ns,omitzero"`
	Retention   time.Duration `json:"retention_ns,omitzero"`
	MaxRetained int           `json:"max_retained,omitzero"`
	GroupLimit  int           `json:"group_limit,omitzero"`
	Rate        Rate          `json:"rate,omitzero"`
	GroupRate   Rate          `json:"group_rate,omitzero"`
}

// Unlimited is the number or duration that sets no limit, or turns a feature off.
const Unlimited = -1

// WhenFull is what an enqueue does at the queue's capacity.
type WhenFull uint8

// The choices.
const (
	WaitForRoom WhenFull = iota + 1
	DropOldest
)

func (w WhenFull) String() string {
	if w == DropOldest {
		return "drop-oldest"
	}
	return "wait"
}

// Complete returns the settings of a new queue: the defaults, changed by s.
func (s Settings) Complete() (Settings, error) {
	return Settings{
		Capacity: Unlimited, MaxAttempts: 10, Lease: 30 * time.Second, Backoff: time.Second, MaxBackoff: time.Hour, KeyWindow: time.Hour,
	}.With(s)
}

// With returns complete settings after a change, or says what is not valid.
func (s Settings) With(change Settings) (Settings, error) {
	s = Settings{
		Capacity: cmp.Or(change.Capacity, s.Capacity), MaxAttempts: cmp.Or(change.MaxAttempts, s.MaxAttempts),
		Lease: cmp.Or(change.Lease, s.Lease), KeyWindow: cmp.Or(change.KeyWindow, s.KeyWindow),
		Backoff:    cmp.Or(change.Backoff, min(s.Backoff, cmp.Or(change.MaxBackoff, s.Backoff))),
		MaxBackoff: cmp.Or(change.MaxBackoff, max(s.MaxBackoff, change.Backoff)),

		WhenFull: zeroIf(WaitForRoom, cmp.Or(change.WhenFull, s.WhenFull)), MaxAge: zeroIf(Unlimited, cmp.Or(change.MaxAge, s.MaxAge)),
		Retention:   zeroIf(Unlimited, cmp.Or(change.Retention, s.Retention)),
		MaxRetained: zeroIf(Unlimited, cmp.Or(change.MaxRetained, s.MaxRetained)),
		GroupLimit:  zeroIf(1, cmp.Or(change.GroupLimit, s.GroupLimit)),
		Rate:        cmp.Or(change.Rate, s.Rate).complete(), GroupRate: cmp.Or(change.GroupRate, s.GroupRate).complete(),
	}
	return s, s.check()
}

func zeroIf[T comparable](usual, value T) (zero T) {
	if value == usual {
		return zero
	}
	return value
}

func (s *Settings) check() error {
	switch {
	case min(s.Capacity, s.MaxAttempts, s.MaxRetained, s.GroupLimit) < Unlimited:
		return fmt.Errorf("%w: a capacity, or a number of attempts or of jobs, is positive, or %d for no limit", op.ErrSettings, Unlimited)
	case min(s.Lease, s.Backoff, s.MaxBackoff, s.KeyWindow, s.MaxAge, s.Retention) < 0 ||
		max(s.Lease, s.MaxBackoff, s.KeyWindow, s.MaxAge, s.Retention) > longest:
		return fmt.Errorf("%w: a lease, backoff, key window, age or retention is positive and at most 100 years", op.ErrSettings)
	case s.Backoff > s.MaxBackoff:
		return fmt.Errorf("%w: the backoff, %v, is over its maximum, %v", op.ErrSettings, s.Backoff, s.MaxBackoff)
	case s.WhenFull > DropOldest:
		return fmt.Errorf("%w: a full queue either waits for room or drops its oldest job", op.ErrSettings)
	}
	return cmp.Or(s.Rate.check(), s.GroupRate.check())
}

// Accept returns an error that names each setting which a change would alter.
func (s Settings) Accept(change Settings) error {
	wanted, _ := s.With(change) // what is not valid differs, too
	if change.Backoff == 0 {
		wanted.Backoff = s.Backoff
	}
	if change.MaxBackoff == 0 {
		wanted.MaxBackoff = s.MaxBackoff
	}
	var differences string
	differ := func(name string, stored, wanted fmt.Stringer) {
		if stored != wanted {
			differences += fmt.Sprintf("; its %s is %v, not %v", name, stored, wanted)
		}
	}
	differ("capacity", number(s.Capacity), number(wanted.Capacity))
	differ("maximum of attempts", number(s.MaxAttempts), number(wanted.MaxAttempts))
	differ("lease", s.Lease, wanted.Lease)
	differ("backoff", s.Backoff, wanted.Backoff)
	differ("maximum backoff", s.MaxBackoff, wanted.MaxBackoff)
	differ("key window", s.KeyWindow, wanted.KeyWindow)
	differ("rule when full", s.WhenFull, wanted.WhenFull)
	differ("maximum age", s.MaxAge, wanted.MaxAge)
	differ("retention", s.Retention, wanted.Retention)
	differ("maximum of retained jobs", number(cmp.Or(s.MaxRetained, Unlimited)), number(cmp.Or(wanted.MaxRetained, Unlimited)))
	differ("group limit", number(cmp.Or(s.GroupLimit, 1)), number(cmp.Or(wanted.GroupLimit, 1)))
	differ("rate", s.Rate, wanted.Rate)
	differ("rate for each group", s.GroupRate, wanted.GroupRate)
	if differences == "" {
		return nil
	}
	return fmt.Errorf("%w:%s", op.ErrSettings, differences[1:])
}

type number int

func (n number) String() string {
	if n == Unlimited {
		return "unlimited"
	}
	return fmt.Sprint(int(n))
}

func (s Settings) encode() []byte {
	encoded, _ := json.Marshal(s) // integers always encode
	return encoded
}

func decodeSettings(encoded []byte) (Settings, error) {
	var s Settings
	malformed := json.Unmarshal(encoded, &s)
	s, invalid := s.Complete()
	return s, errors.Join(malformed, invalid)
}

// backoff doubles with each attempt, and is then cut by up to half. The cut is a
// hash and not a random number, so that a simulated run can be replayed.
func (s *Settings) backoff(job *Record) time.Duration {
	wait := s.MaxBackoff
	if doublings := max(job.Attempts, 1) - 1; s.Backoff <= wait>>doublings {
		wait = s.Backoff << doublings
	}
	jitter := op.Mix(op.Mix(job.ID.Origin+job.ID.Serial) + uint64(job.Deliveries))
	return wait - time.Duration(jitter%uint64(wait/2+1))
}

// versionedSettings are the settings, with what the counter settingsVersion was while they held.
type versionedSettings struct {
	Settings
	version uint64
}

// Settings returns the settings as this process last saw them. Every call on the queue looks.
func (q *Queue) Settings() *Settings { return &q.current.Load().Settings }

// Refresh only looks.
func (q *Queue) Refresh(x *op.Client) error {
	return q.run(x, func(c *call) error { return c.do(func() error { return nil }) })
}

// loadSettings reads the version first, so that a copy is never older than it is taken to be.
func (c *call) loadSettings() error {
	defer c.x.ReuseHazards(c.x.HazardMark())
	loaded := versionedSettings{version: c.tally().Read(settingsVersion)}
	if latest := c.current.Load(); latest.version == loaded.version {
		c.settings = latest
		return nil
	}
	var n note
	err := c.x.Observe(func() error { return c.findNote(&n, settingsTable.key(nil), 1) })
	if err == nil {
		loaded.Settings, err = decodeSettings(n.Value.Bytes)
	}
	if err != nil {
		return fmt.Errorf("%w: queue %q has lost its settings; repair the store", pmem.ErrCorrupt, c.Entry.Name)
	}
	c.settings = &loaded
	c.current.Store(&loaded)
	return nil
}

// Configure changes the settings. If that alters nothing, it writes nothing.
func (q *Queue) Configure(x *op.Client, change Settings) error {
	return q.run(x, func(c *call) error {
		for {
			err := c.do(func() error {
				next, err := c.settings.With(change)
				if err != nil || next == c.settings.Settings {
					return err
				}
				c.begin(backup.Configure)
				x.Priority = allocator.Draining
				return x.Compose(func() error { return c.planSettings(&next) })
			})
			if !errors.Is(err, errNewSettings) {
				if err == nil {
					_, err = c.upkeep(true)
				}
				return err
			}
		}
	})
}

// errNewSettings says that the settings have changed since the Do began.
var errNewSettings = errors.New("the settings have changed")

// planSameSettings makes the plan fail if the settings change.
func (c *call) planSameSettings() error {
	if c.tally().Add(settingsVersion, 0) != c.settings.version {
		return errNewSettings
	}
	return nil
}

func (c *call) planSettings(next *Settings) error {
	if err := c.planSameSettings(); err != nil {
		return err
	}
	c.count(settingsVersion, 1)
	if next.GroupLimit != c.settings.GroupLimit {
		c.count(regrouping, 1)
	}
	c.planAlert()
	c.x.Wake(c.Departures())
	c.x.Wake(c.Orders())
	return c.planPutNote(settingsTable.key(nil), 1, op.Small(next.encode()))
}
