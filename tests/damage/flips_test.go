package damage

import (
	"errors"
	"flag"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

var onlyWords = flag.String("words", "", "flip only the bits of the words whose names start so, such as \"map\" or \"slot 0\"")

// openInMemory opens a volatile heap as a store, which closes the heap in its turn.
func openInMemory(h *pmem.Heap) *nvstore.Store {
	sweep := func(s *session.Store) { recovery.Sweep(s.Heap()) }
	return (*nvstore.Store)(session.New(h, session.Config{Kinds: recovery.Kinds(), Sweep: sweep, Timeout: time.Second}))
}

// unlessItHangs runs a trial, and ends the process with every stack if that takes too long.
func unlessItHangs(what string, trial func()) {
	watchdog := time.AfterFunc(hangLimit, func() {
		debug.SetTraceback("all")
		panic(what + " hangs")
	})
	defer watchdog.Stop()
	trial()
}

// checkInMemory checks a copy of a volatile heap.
func checkInMemory(t testing.TB, h *pmem.Heap) error {
	cut := get(h.Cut(t.Context()))
	defer func() { must(t, cut.Close(t.Context())) }()
	report, err := recovery.Check(t.Context(), cut, nil, nil)
	if err != nil {
		return err
	}
	return report.Err()
}

// smallStore is a closed store with a few values of each kind, whose bits can be flipped.
type smallStore struct {
	heap  *pmem.Heap
	m     *pmem.Memory
	nodes []nvstore.Node
	words []storedWord
	// right is what the store answers when it is sound.
	right transcript
}

type storedWord struct {
	name string
	at   pmem.Offset
	bits int
}

func newSmallStore(t *testing.T) *smallStore {
	s := &smallStore{heap: testbed.Heap(t, 32<<20)}
	st := openInMemory(s.heap.Attach(nil))
	s.nodes = fillSmall(t, st)
	must(t, st.Close())
	s.findWords(t)
	s.m, s.right = get(s.heap.TakeNew()), s.answers(t, false)
	for _, answers := range s.right {
		for _, a := range answers {
			if errors.Is(a.err, nvstore.ErrCorrupt) || errors.Is(a.err, errKeyLapsed) {
				t.Fatalf("in the sound store, %v", a)
			}
		}
	}
	return s
}

// findWords lists every word that is in use, and some on either side that are not.
func (s *smallStore) findWords(t *testing.T) {
	add := func(name string, base pmem.Offset, from, to pmem.Size) {
		for offset := from; offset < to; offset += pmem.WordSize {
			s.words = append(s.words, storedWord{fmt.Sprintf("%s+%d", name, offset), base.Plus(offset), 64})
		}
	}
	// Opening refuses a number of slots that is past the limit.
	s.words = append(s.words, storedWord{"the number of slots", 72, 8})
	add("roots", pmem.RootsStart, 0, 112)
	for slot := range s.heap.Slots() {
		// The record and the name; intents, pins and the start of the bag; the start of the descriptor.
		for _, fields := range [][2]pmem.Size{{0, 26}, {32, 50}, {64, 66}, {96, 106}, {224, 232}} {
			add(fmt.Sprint("slot ", slot), slot.Page(), fields[0]*pmem.WordSize, fields[1]*pmem.WordSize)
		}
	}
	cut := get(s.heap.Cut(t.Context()))
	defer func() { must(t, cut.Close(t.Context())) }()
	recovery.Sweep(cut)
	x := get(session.Anonymous(cut, recovery.Kinds()))
	entries := get(catalog.List(x))
	add("directory", pmem.DirectoryStart, 0, pmem.Size(len(entries)+2)*pmem.CellSize)
	for _, e := range entries {
		blocks := 0
		must(t, x.Do(func() error {
			e.Walk(x, func(block pmem.Span) {
				size := x.Arena.SizeAt(block.Start)
				if size > 1024 && block.Size > 1024 {
					size = 32 // the rest of a large value is alike
				}
				add(fmt.Sprintf("%s block %d", e.Name, blocks), block.Start, 0, size)
				blocks++
			}, func(*op.Element) {})
			return nil
		}))
	}
	add("hints", pmem.DataStart.Plus(4096*pmem.WordSize), 0, pmem.WordSize)
	for use := range x.Arena.Usage() {
		chunk := pmem.Size(use.Start-pmem.DataStart) / pmem.ChunkSize
		add("chunk table", pmem.DataStart, chunk*pmem.WordSize, (chunk+1)*pmem.WordSize)
		add(fmt.Sprint("tags of chunk ", chunk), use.Start, 0, 2*pmem.Size(use.Blocks+4))
	}
}

// answers questions a copy of the store, as one whose process has died or else was closed.
func (s *smallStore) answers(t *testing.T, closed bool) transcript {
	cut := get(s.heap.Cut(t.Context()))
	for slot := range cut.Slots() {
		if closed {
			m, _ := cut.Take(slot, cut.Holder(slot))
			m.Release()
		}
	}
	st := openInMemory(cut)
	defer func() { _ = st.Close() }() // it may meet the damage too
	return question(st, s.nodes)
}

// try flips a bit, and returns the first wrong answer, if any, and whether Check noticed.
func (s *smallStore) try(t *testing.T, w storedWord, bit int) (wrong string, noticed bool) {
	sound := s.m.Load(w.at)
	s.m.Store(w.at, sound^1<<bit)
	defer s.m.Store(w.at, sound)
	unlessItHangs(fmt.Sprint(w.name, " bit ", bit), func() {
		err := checkInMemory(t, s.heap)
		if noticed = err != nil; noticed && !errors.Is(err, nvstore.ErrCorrupt) {
			wrong = fmt.Sprint("check returns ", err)
		} else if wrong = s.answers(t, true).wrongAnswer(s.right, noticed); wrong == "" && w.at < pmem.DataStart {
			wrong = s.answers(t, false).wrongAnswer(s.right, noticed)
		}
	})
	return wrong, noticed
}

func TestEveryFlippedBitGivesTheRightAnswerOrAnError(t *testing.T) {
	s := newSmallStore(t)
	// The stride is odd, so that the slice has every bit position.
	stride, index, flips, noticed, failures := 127, *firstSeed, 0, 0, 0
	if *soak {
		stride = 1
	}
	for name := range alwaysFlipped {
		if !slices.ContainsFunc(s.words, func(w storedWord) bool { return w.name == name }) {
			t.Errorf("the store has no word %q", name)
		}
	}
	for _, w := range s.words {
		if !strings.HasPrefix(w.name, *onlyWords) {
			continue
		}
		var wrongBits []int
		var example string
		for bit := range w.bits {
			if index++; index%stride != 0 && !slices.Contains(alwaysFlipped[w.name], bit) {
				continue
			}
			wrong, found := s.try(t, w, bit)
			if flips++; found {
				noticed++
			}
			if wrong != "" {
				wrongBits, example = append(wrongBits, bit), wrong
			}
		}
		if wrongBits != nil {
			t.Errorf("%s, bits %v: %s", w.name, wrongBits, example)
			if failures++; failures == 50 {
				t.FailNow()
			}
		}
	}
	t.Logf("%d flips in %d words; check noticed %d", flips, len(s.words), noticed)
}

// alwaysFlipped has bits that few others are like, which the ordinary slice must not miss.
var alwaysFlipped = map[string][]int{
	"the number of slots": {0, 1, 2},
	"roots+80":            {0, 2}, // the directory cells in use
	"directory+0":         {0, 44},
	"slot 0+0":            {0, 3, 8}, // a named client's head: its state, its current record, its sequence
	"slot 0+48":           {0, 8},    // its name's length and flag
	"slot 0+512":          {0},       // its name
	"deque block 1+0":     {2},       // the length
	"map block 2+24":      {0},       // a bucket's order
	"set block 2+0":       {0},       // a node's mark
	"set block 2+48":      {0},       // its key
}
