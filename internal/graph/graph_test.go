package graph

import (
	"cmp"
	"encoding/xml"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

var update = flag.Bool("update", false, "redraw the picture in docs")

var kinds = recovery.Kinds()

// bench is a volatile heap with one container.
type bench struct {
	*testing.T
	heap *pmem.Heap
	x    *op.Client
	c    *op.Container
}

func newBench(t *testing.T) *bench {
	heap, err := pmem.NewVolatile(16 << 20)
	b := &bench{T: t, heap: heap}
	b.must(err)
	t.Cleanup(func() { _ = heap.Close(t.Context()) })
	return b
}

func (b *bench) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// fill starts again with a container that has some values.
func (b *bench) fill(kind op.Kind, count int) {
	b.heap.Reset()
	var err error
	b.x, err = session.Anonymous(b.heap, kinds)
	b.must(err)
	entry, err := catalog.Create(b.x, catalog.Plain("inbox", kind, 0))
	if err != nil {
		entry, err = catalog.Create(b.x, catalog.Plain("inbox", kind, count+4))
	}
	b.must(err)
	b.c = &entry.Structures[0]
	for i := range count {
		b.must(b.add(b.x, i))
	}
}

func (b *bench) add(x *op.Client, number int) error {
	if _, array := b.c.Kind.(op.Array); array {
		return b.c.Kind.(op.Table).Put(x, b.c, []byte(strconv.Itoa(number)), []byte("7"))
	}
	text := fmt.Appendf(nil, "order-%d", number)
	if table, ok := b.c.Kind.(op.Table); ok {
		return table.Put(x, b.c, text, []byte("1"))
	}
	return x.Push(op.End{Container: b.c, Side: op.Back}, text)
}

func (b *bench) remove(x *op.Client, number int) error {
	if _, array := b.c.Kind.(op.Array); array {
		return b.c.Kind.(op.Table).Delete(x, b.c, []byte(strconv.Itoa(number)))
	}
	if table, ok := b.c.Kind.(op.Table); ok {
		return table.Delete(x, b.c, fmt.Appendf(nil, "order-%d", number))
	}
	_, err := x.Pop(op.End{Container: b.c}, op.Pair{})
	return err
}

// rotate moves a value from the front to the back, if the kind can.
func (b *bench) rotate(x *op.Client) error {
	if _, ok := b.c.Kind.(op.Source); !ok {
		return nil
	}
	from, to := op.End{Container: b.c}, op.End{Container: b.c, Side: op.Back}
	if _, keyed := b.c.Kind.(op.Table); keyed {
		from.Key, to.Key = []byte("order-0"), []byte("moved")
	}
	if b.c.Kind.Code() == op.StackCode { // on one stack a move is one CAS, which leaves nothing to see
		other, err := catalog.Create(b.x, catalog.Plain("other", b.c.Kind, 0))
		b.must(err)
		to.Container = &other.Structures[0]
	}
	return x.Move(from, []op.End{to}, nil)
}

// killAt kills a named client before one step of an operation, and reports whether it got that far.
func (b *bench) killAt(step int, operation func(*op.Client) error) (killed bool) {
	left, done := -1, make(chan error, 1)
	process := b.heap.Attach(func() {
		if left--; left == 0 {
			killed = true
			runtime.Goexit()
		}
	})
	x, _, err := session.Named(process, kinds, "importer", true)
	b.must(err)
	left = step
	go func() {
		defer close(done)
		done <- operation(x)
	}()
	b.must(<-done)
	process.Kill()
	return killed
}

func (b *bench) take(ends int) *Picture {
	cut, err := b.heap.Cut(b.Context())
	b.must(err)
	p, err := Take(b.Context(), cut, "inbox", ends)
	b.must(errors.Join(err, cut.Close(b.Context())))
	return p
}

func plainKinds() []op.Kind {
	return slices.DeleteFunc(slices.Clone(kinds), func(k op.Kind) bool { return k == nil || k.Code() == op.TallyCode })
}

func TestEveryKindIsPictured(t *testing.T) {
	for _, kind := range kinds {
		if _, ok := kind.(op.Pictured); kind != nil && !ok {
			t.Errorf("%s has no picture", kind.Name())
		}
	}
}

// Had the picture helped a round, or come after recovery, it would show none of this.
func TestEveryStepOfAnOperationCanBeSeen(t *testing.T) {
	const owner, deleter = "owner: slot 1 (importer)", "deleter: slot 1 (importer)"
	chromo, harris := []string{owner, "half linked"}, []string{"marked deleted", "marked replaced", owner, deleter}
	wanted := map[string][]string{
		"deque": chromo, "list": chromo, "priority": append(chromo, "index entry"), "map": harris, "sorted": harris,
		"set": {"marked deleted", deleter}, "multiset": {owner, "marked dead", deleter},
		"fifo": {owner}, "stack": {owner, "marked popped"}, "ring": {owner}, "cells": {owner},
	}
	b := newBench(t)
	for _, kind := range plainKinds() {
		var all strings.Builder
		for _, operation := range []func(*op.Client) error{
			func(x *op.Client) error { return b.remove(x, 2) },
			func(x *op.Client) error { return b.add(x, 6) },
			func(x *op.Client) error { return b.add(x, 2) },
			b.rotate,
		} {
			for step, killed := 1, true; killed; step++ {
				b.fill(kind, 5)
				killed = b.killAt(step, operation)
				p := b.take(1)
				if all.WriteString(p.DOT()); p.Damage != nil {
					t.Fatalf("%s, step %d: %v", kind.Name(), step, p.Damage)
				}
				if !killed && (strings.Contains(p.DOT(), "penwidth") || len(p.notes) > 0) {
					t.Errorf("a finished operation left traces:\n%s", p.DOT())
				}
			}
		}
		for _, text := range append(wanted[kind.Name()], "(importer) died in") {
			if !strings.Contains(all.String(), text) {
				t.Errorf("no picture of a %s shows %q", kind.Name(), text)
			}
		}
	}
}

func TestElisionKeepsAMarkedNodeAndCountsTheRest(t *testing.T) {
	b := newBench(t)
	for step := 1; ; step++ {
		b.fill(kinds[op.SetCode], 40)
		if !b.killAt(step, func(x *op.Client) error { return b.remove(x, 15) }) {
			t.Fatal("the mark was never seen")
		}
		if p := b.take(2); strings.Contains(p.DOT(), "marked") {
			var labels []string
			for _, box := range p.parts[0].boxes {
				labels = append(labels, strings.TrimSuffix(box.label, " = 1"))
			}
			want := "head|order-0|… 5 more nodes …|order-14|order-15|order-16|… 29 more nodes …|order-8|order-9"
			if got := strings.Join(labels, "|"); got != want || len(p.parts[0].arrows()) != len(labels)-1 {
				t.Fatalf("got %s\nwant %s\narrows %v", got, want, p.parts[0].arrows())
			}
			return
		}
	}
}

type spans []pmem.Span

func (s *spans) Block(span pmem.Span) { *s = append(*s, span) }
func (s *spans) Item(at pmem.Offset)  { *s = append(*s, pmem.Span{Start: at, Size: 24}) }

// Each word in turn is flipped, zeroed, and replaced by each word that might be a link.
func TestDamageEndsAPictureAndShowsNoWrongBytes(t *testing.T) {
	b := newBench(t)
	for _, kind := range plainKinds() {
		b.fill(kind, 3)
		var all spans
		b.must(b.x.Do(func() error { kind.Walk(b.x, b.c, &all); return nil }))
		var places []pmem.Offset
		links := []uint64{0, uint64(b.c.Root)}
		for _, span := range all {
			for at := span.Start; at < span.End(); at = at.Plus(pmem.WordSize) {
				places = append(places, at)
				if word := b.heap.Load(at); word%(1<<48) >= uint64(pmem.DataStart) && word%(1<<48) < uint64(b.heap.Extent()) {
					links = append(links, word)
				}
			}
		}
		found := 0
		for _, at := range places {
			sound := b.heap.Load(at)
			for _, word := range append(links, sound^1, sound^1<<8, sound^1<<33, sound^1<<63) {
				b.x.M.Store(at, word)
				var failed error
				ended := walk(t.Context(), b.x, b.c, func(f op.Figure) {
					failed = cmp.Or(failed, f.Damage)
					for _, text := range []string{string(f.Key), string(f.Value)} {
						if !slices.Contains([]string{"", "1", "order-0", "order-1", "order-2"}, text) {
							t.Fatalf("%s: %#x at %#x shows %q", kind.Name(), word, at, text)
						}
					}
				})
				if err := cmp.Or(ended, failed); errors.Is(err, pmem.ErrCorrupt) {
					found++
				} else {
					b.must(err)
				}
			}
			b.x.M.Store(at, sound)
		}
		if found == 0 {
			t.Errorf("%s: no damage was ever reported", kind.Name())
		}
	}
}

func TestBytesStayData(t *testing.T) {
	b := newBench(t)
	b.fill(kinds[op.DequeCode], 0)
	for _, value := range []string{"</text><x/>&lt;", "\"]\\N\n\x00\xff\uffff"} {
		b.must(b.x.Push(op.End{Container: b.c}, []byte(value)))
	}
	p := b.take(6)
	var texts []string
	for decoder := xml.NewDecoder(strings.NewReader(p.SVG())); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		}
		b.must(err)
		if text, ok := token.(xml.CharData); ok {
			texts = append(texts, string(text))
		}
	}
	for inSVG, inDOT := range map[string]string{
		`</text><x/>&lt;`:          `label="</text><x/>&amp;lt;\n`,
		`"\"]\\N\n\x00\xff\uffff"`: `label="\"\\\"]\\\\N\\n\\x00\\xff\\uffff\"\n`,
	} {
		if !slices.Contains(texts, inSVG) || !strings.Contains(p.DOT(), inDOT) {
			t.Errorf("want %s in %q\nand %s in %s", inSVG, texts, inDOT, p.DOT())
		}
	}
}

func TestAQueueIsDrawnByTheStatesOfItsJobs(t *testing.T) {
	b := newBench(t)
	var q *jobs.Queue
	fill := func() {
		b.heap.Reset()
		settings, err := jobs.Settings{}.Complete()
		b.must(err)
		b.x, err = session.Anonymous(b.heap, kinds)
		b.must(err)
		entry, err := catalog.Create(b.x, jobs.Spec("inbox", settings))
		b.must(err)
		q, err = jobs.Open(b.x, entry, jobs.System{})
		b.must(err)
		for _, delay := range []time.Duration{0, 0, 0, 0, 0, time.Hour} {
			b.must(jobs.Enqueue(b.x, &jobs.Draft{Queue: q, Body: []byte("hi"), Delay: delay}))
		}
	}
	fill()
	_, err := q.Receive(b.x, new(jobs.Lease), nil, jobs.Terms{})
	b.must(errors.Join(err, q.SetPaused(b.x, true)))
	p := b.take(1)
	var words []string
	for _, part := range p.parts {
		words = append(words, part.heading)
		for _, box := range part.boxes {
			words = append(words, box.label)
		}
	}
	want := "paused|no job is delivered|delayed: 1 job|job 6: hi|ready: 4 jobs|job 2: hi|… 2 more jobs …|job 5: hi|running: 1 job|job 1: hi"
	if got := strings.Join(words, "|"); got != want || strings.Contains(p.SVG(), fills["red"]) || strings.Contains(p.SVG(), alarm) {
		t.Errorf("got %s\nwant %s, and nothing in red:\n%s", got, want, p.SVG())
	}
	for step := 1; !strings.Contains(b.take(1).DOT(), "owner: slot 1 (importer)"); step++ {
		if fill(); !b.killAt(step, func(x *op.Client) error { return jobs.Enqueue(x, &jobs.Draft{Queue: q}) }) {
			t.Fatal("a half-finished enqueue was never seen")
		}
	}
}

func TestThePictureInTheDocsIsCurrent(t *testing.T) {
	const path = "../../docs/half-finished-push.svg"
	b := newBench(t)
	var svg string
	for step := 1; !strings.Contains(svg, "half linked"); step++ {
		b.fill(kinds[op.DequeCode], 20)
		if !b.killAt(step, func(x *op.Client) error { return b.add(x, 20) }) {
			t.Fatal("the node was never half linked")
		}
		svg = b.take(3).SVG()
	}
	if *update {
		b.must(os.WriteFile(path, []byte(svg), 0o644))
	}
	if saved, err := os.ReadFile(path); err != nil || string(saved) != svg {
		t.Errorf("%s is out of date (%v): run this package's tests with -update", path, err)
	}
}
