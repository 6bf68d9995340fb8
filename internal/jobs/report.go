package jobs

// This file is what a job's record says of how it is going: its last failures and its progress.

import "unicode/utf8"

// Failure is one failed attempt.
type Failure struct {
	Attempt int
	At      Instant
	Error   string
}

// A record's failures are oldest first, each an attempt (4 bytes), a time (8) and a text
// after its size (2). The newest has no text, since that is the record's Error.
const (
	keptFailures    = 5
	olderErrorSize  = 256
	maxFailuresSize = keptFailures * (14 + olderErrorSize)
)

// Failures returns the job's last few failures, oldest first.
func (r *Record) Failures() (all []Failure) {
	for in := (reader{rest: r.failures}); len(in.rest) > 0; {
		f := Failure{Attempt: int(big.Uint32(in.fixed(4))), At: Instant(in.word())}
		f.Error = string(in.bytes(uint64(big.Uint16(in.fixed(2)))))
		all = append(all, f)
	}
	if len(all) > 0 {
		all[len(all)-1].Error = string(r.Error)
	}
	return all
}

// fail notes why an attempt, or the job, has come to nothing.
func (r *Record) fail(at Instant, reason string) {
	all := append(r.Failures(), Failure{Attempt: int(r.Attempts), At: at})
	r.failures, r.Error = nil, []byte(shorten(reason, MaxError))
	for _, f := range all[max(0, len(all)-keptFailures):] {
		text := shorten(f.Error, olderErrorSize)
		r.failures = big.AppendUint64(big.AppendUint32(r.failures, uint32(f.Attempt)), uint64(f.At))
		r.failures = append(big.AppendUint16(r.failures, uint16(len(text))), text...)
	}
}

// shrink gives up what a job can do without, least useful first, until its record fits a size.
func (r *Record) shrink(size int, scratch []byte) {
	excess := func() int { return len(r.appendTo(scratch[:0])) - size }
	if r.failures = nil; excess() > 0 {
		r.Started = 0
	}
	if excess := excess(); excess > 0 {
		r.Error = shorten(r.Error, max(0, len(r.Error)-excess))
	}
}

// shorten trims a text to a size, between characters.
func shorten[T string | []byte](text T, size int) T {
	if len(text) <= size {
		return text
	}
	end := size
	for end > max(0, size-utf8.UTFMax) && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end]
}

// Progress is what a running job last said of itself. It is stored as two words and the note.
type Progress struct {
	Done, Total int64
	Note        string
}

const maxProgressSize = 16 + MaxProgress

func (p Progress) encode() []byte {
	return append(big.AppendUint64(big.AppendUint64(nil, uint64(p.Done)), uint64(p.Total)), p.Note...)
}

// Progress returns the job's progress, which is zero unless it is running and has reported some.
func (r *Record) Progress() Progress {
	if len(r.progress) == 0 {
		return Progress{}
	}
	in := reader{rest: r.progress}
	done, total := in.word(), in.word()
	return Progress{int64(done), int64(total), string(in.rest)}
}
