// Package transfer carries values between containers of any kind and streams of bytes.
//
// A [Push] fills a [Sink] from a stream, and can resume by a client's bookmark. A [Drain] takes values
// from an end, and prints, moves or appends them to a file, or only peeks. A [Key] gets and sets one value.
// Read kinds.go first: it says how each kind's keys and ends look to a user.
//
// A [Place] is an end or a key as a user names it. [Push] fills a container from a stream, and
// [Drain] empties one. Read ends.go first, then push.go.
package transfer

import (
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvdeque"
)

// KeyForm says what a kind's keys are to a user.
type KeyForm uint8

// The forms of key.
const (
	NoKey       KeyForm = iota
	PriorityKey         // a signed number, which values may share
	ValueKey            // a name for a value
	MemberKey           // the value itself
	CountedKey          // the value itself, with the number of times that it is there
)

// Addressed reports whether a key picks out one element.
func (f KeyForm) Addressed() bool { return f >= ValueKey }

// Members reports whether values are their own keys.
func (f KeyForm) Members() bool { return f >= MemberKey }

// kinds has a row for each kind that users may create.
var kinds = map[op.KindCode]struct {
	keys  KeyForm
	sized bool
}{
	op.DequeCode:    {},
	op.ListCode:     {},
	op.PriorityCode: {keys: PriorityKey},
	op.FIFOCode:     {},
	op.StackCode:    {},
	op.RingCode:     {sized: true},
	op.MapCode:      {keys: ValueKey},
	op.SetCode:      {keys: MemberKey},
	op.SortedCode:   {keys: ValueKey},
	op.MultisetCode: {keys: CountedKey},
	op.CellsCode:    {keys: ValueKey, sized: true},
}

// KindNames returns the names of the kinds that users may create.
func KindNames(all op.Kinds) (names []string) {
	for code, kind := range all {
		if _, offered := kinds[op.KindCode(code)]; offered && kind != nil {
			names = append(names, kind.Name())
		}
	}
	return names
}

// Sized reports whether a kind has a capacity.
func Sized(kind op.Kind) bool { return kinds[kind.Code()].sized }

// FormOfKind returns the form of a kind's keys.
func FormOfKind(kind op.Kind) KeyForm { return kinds[kind.Code()].keys }

// Plain reports whether a container is one structure, and so has ends.
func Plain(e *catalog.Entry) bool { return len(e.Parts) == 1 && e.Parts[0].Kind.Name() == e.Kind }

// FormOf returns the form of a container's keys.
func FormOf(e *catalog.Entry) KeyForm {
	if !Plain(e) {
		return NoKey
	}
	return FormOfKind(e.Parts[0].Kind)
}

// Place is a place in a container as a user names it. A container heeds the fields that its kind has.
type Place struct {
	Side op.Side
	// Key and Priority are nil if they were not given.
	Key      *string
	Priority *int64
}

// End returns the place in a plain container.
func (p Place) End(e *catalog.Entry) op.End {
	end := op.End{Container: &e.Structures[0], Side: p.Side}
	switch form := FormOf(e); {
	case form == PriorityKey && p.Priority != nil:
		end.Key = nvdeque.PriorityKey(*p.Priority)
	case form.Addressed() && p.Key != nil:
		end.Key = append([]byte{}, *p.Key...)
	}
	return end
}
