package format

import (
	"bytes"
	"errors"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

var firstLap = LogPosition{Lap: 7, End: LogStart, Previous: 7}

// appendFrame writes a frame of one line at p.
func appendFrame(log []byte, p *LogPosition, checkpoint uint64) []byte {
	at := int(p.End)
	frame := p.FinishFrame(AppendRecord(make([]byte, FrameHeaderSize), layout.DataStart, 1, layout.Zeros[:layout.PageSize]), checkpoint)
	log = append(log, make([]byte, max(at+len(frame)-len(log), 0))...)
	copy(log[at:], frame)
	return log
}

func threeCommits() (log []byte) {
	p := firstLap
	for _, checkpoint := range []uint64{1, 0, 2, 3, 0} {
		log = appendFrame(log, &p, checkpoint)
	}
	return log
}

func TestScanLog(t *testing.T) {
	flip := func(frame layout.Offset) []byte {
		log := threeCommits()
		log[LogStart+frame*layout.Offset(SectorSize)+50] ^= 1
		return log
	}
	// The second attempt at checkpoint 2 overwrote only the start of the first.
	retried, p := threeCommits()[:LogStart+3*layout.Offset(SectorSize)], firstLap
	p.Pass(retried[LogStart:][:SectorSize])
	retried = appendFrame(retried, &p, 0)

	for name, each := range map[string]struct {
		log  []byte
		from LogPosition
		want uint64
		err  error
	}{
		"whole":             {threeCommits(), firstLap, 3, nil},
		"torn commit":       {flip(3), firstLap, 2, nil},
		"flipped bit":       {flip(1), firstLap, 1, fault.ErrCorrupt},
		"previous lap":      {threeCommits(), LogPosition{Lap: 8, End: LogStart, Previous: 8}, 0, nil},
		"abandoned attempt": {retried, firstLap, 1, nil},
	} {
		if end, err := ScanLog(bytes.NewReader(each.log), each.from); end.Checkpoint != each.want || !errors.Is(err, each.err) {
			t.Errorf("%s: got checkpoint %d and %v, want %d and %v", name, end.Checkpoint, err, each.want, each.err)
		}
	}
}

func TestSmallCommitsEachWriteOnePage(t *testing.T) {
	for count := range 63 {
		var log []byte
		p, lines := firstLap, uint64(1)<<(count+1)-1
		for checkpoint := range uint64(20) {
			at := p.End
			frame := AppendRecord(make([]byte, FrameHeaderSize), layout.DataStart, lines, bytes.Repeat([]byte{1}, int(layout.PageSize)))
			frame = p.FinishFrame(p.FillPage(frame), checkpoint+1)
			if log = append(log, frame...); layout.PageOf(at) != layout.PageOf(p.End-1) {
				t.Fatalf("a commit of %d lines lies from %d to %d", count+1, at, p.End)
			}
			err := EachRecord(frame[:FrameHeaderSize+little.Uint32(frame[4:])], at, func(r Record) error {
				if r.Lines != 0 && (r.Page != layout.DataStart || r.Lines != lines) {
					return errors.New("the filling holds lines")
				}
				return nil
			})
			if err != nil {
				t.Fatal(err)
			}
		}
		if end, err := ScanLog(bytes.NewReader(append(make([]byte, LogStart), log...)), firstLap); end != p || err != nil {
			t.Fatalf("commits of %d lines were read up to %+v (%v), want %+v", count+1, end, err, p)
		}
	}
}
