package op

import (
	"errors"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/pmem"
)

// Compose runs any number of removals and insertions as one, by the method of
// Cederman and Tsigas: each part's init-phase puts its linearizing CASes in the
// plan, and one round decides them all. It must follow Begin and an Enter of each
// container. Attempt calls Take and Give, and is run again after contention.
//
// Departure: a failure starts every part again, not just the one whose word
// failed, since a later part may have read an earlier part's planned changes.
func (x *Client) Compose(attempt func() error) error {
	return x.compose(allocator.MaxAfterMark, attempt)
}

// ComposeOnce is Compose for an attempt that takes and gives more blocks than can be
// rewound. After contention it returns ErrRetry, and the caller must begin another operation.
func (x *Client) ComposeOnce(attempt func() error) error {
	err := attempt()
	switch {
	case x.Plan.Err() != nil:
		return errTooLarge
	case err == nil && x.Commit():
		return nil
	case err != nil && x.stands(err):
		return err
	}
	return ErrRetry
}

// ComposeBuilt is Compose for attempts that neither allocate nor remove, so that the blocks built for them may fill the bag.
func (x *Client) ComposeBuilt(attempt func() error) error { return x.compose(0, attempt) }

func (x *Client) compose(blockCount int, attempt func() error) error {
	for from := x.outset(blockCount); ; {
		err := attempt()
		if x.committed(err) {
			return nil
		}
		if err = x.rewind(from, err); err != nil {
			return err
		}
	}
}

// outset is where each attempt of an operation starts from.
type outset struct {
	blocks  allocator.Mark
	hazards pmem.Hazard
}

func (x *Client) outset(blockCount int) outset { return outset{x.Arena.Mark(blockCount), x.nextHazard} }

// committed runs the plan of an attempt that no part refused.
func (x *Client) committed(refusal error) bool {
	return refusal == nil && x.Plan.Err() == nil && x.Commit()
}

// rewind readies the next attempt, or returns the operation's error.
func (x *Client) rewind(to outset, refusal error) error {
	if x.Plan.Err() != nil {
		return errTooLarge // whatever the parts made of a plan that was cut short
	}
	if refusal != nil && x.stands(refusal) {
		return refusal
	}
	x.resetAttempt()
	if !x.Arena.Rewind(to.blocks) {
		return errTooLarge
	}
	x.nextHazard = to.hazards
	x.Pause()
	return nil
}

// stands reports whether a part's refusal is the operation's result. It is, if
// the earlier parts are still possible, and so were when the refusal was seen.
func (x *Client) stands(refusal error) bool { return !errors.Is(refusal, ErrRetry) && x.Plan.Valid() }

// Observe is Compose for a read: the plan is checked and never run.
func (x *Client) Observe(attempt func() error) error {
	hazards := x.nextHazard
	var retries Retries
	for x.Peeking = true; ; x.nextHazard = hazards {
		retries.Count(x.M, x.entered)
		err := attempt()
		done := x.stands(err)
		x.resetAttempt()
		if done {
			x.Peeking = false
			return err
		}
	}
}

// Take plans to remove an element. The caller then passes its value to one Give,
// or to Discard. The element is valid until Do returns or the attempt fails.
func (x *Client) Take(from End, e *Element) error {
	if err := x.TakeDamaged(from, e); err != nil {
		return err
	}
	return e.VerifyKey()
}

// TakeDamaged is Take that accepts an element whose header is damaged, as an empty one.
func (x *Client) TakeDamaged(from End, e *Element) error {
	source, ok := from.Kind.(Source)
	if !ok {
		return ErrUnsupported
	}
	if x.SpareHazards() < hazardsPerPart {
		return errTooLarge
	}
	if err := source.Take(x, from, e); err != nil {
		return err
	}
	if e.Value.Large() {
		return x.holdTaken(e)
	}
	return nil
}

// holdTaken protects the large value of an element that the plan removes.
func (x *Client) holdTaken(e *Element) error {
	if x.Hold(x.Hazard(), e); !x.Plan.Valid() {
		return ErrRetry
	}
	return nil
}

// Give plans to insert an element.
func (x *Client) Give(to End, e *Element) error {
	target, ok := to.Kind.(Target)
	if !ok {
		return ErrUnsupported
	}
	if x.SpareHazards() < hazardsPerPart {
		return errTooLarge
	}
	x.Notify(to.Container)
	return target.Give(x, to, e)
}
