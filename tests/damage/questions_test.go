package damage

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

// The first keys differ in the eight bytes that order most keys, and the rest only after them.
var (
	smallKeys  = []string{"b", "d", "f", "long key 2", "long key 4", "long key 6"}
	absentKeys = []string{"a", "c", "g", "long key 3", "long key 7"}
)

// fillSmall gives a store a few values of each kind, and returns the list's nodes.
// It removes some too, so that the heap has stale nodes for a damaged link to find.
func fillSmall(t *testing.T, st *nvstore.Store) (nodes []nvstore.Node) {
	producer, consumer, loser := get(st.Client("producer")), get(st.Client("consumer")), get(st.Client("loser"))
	get(st.Client("idle"))
	get(st.Deque("map")) // its entry stays in the heap, under the name of a later container
	must(t, st.Drop("map"))
	deque, list, priority := get(st.Deque("deque")), get(st.List("list")), get(st.Priority("priority"))
	fifo, stack, ring := get(st.FIFO("fifo")), get(st.Stack("stack")), get(st.Ring("ring", 6))
	table, sorted, set := get(st.Map("map")), get(st.Sorted("sorted")), get(st.Set("set"))
	multiset, cells, jobs := get(st.Multiset("multiset")), get(st.Cells("cells", 2)), get(queue.Open(st, "queue", nil))
	empty := get(st.Deque("empty"))
	for i := range 4 {
		value := fmt.Append(nil, "value ", i)
		nodes = append(nodes, get(list.PushBack(value)))
		must(t, errors.Join(
			producer.Bookmark(fmt.Append(nil, "line ", i)), deque.As(producer).PushBack(value),
			priority.Push(int64(i%3), value), fifo.Push(value), stack.Push(value), ring.PushBack(value), cells.Store(i%2, uint64(i)),
		))
		get(jobs.Enqueue(t.Context(), value, [][]queue.Option{nil, nil, {queue.Priority(3)}, {queue.Key("key")}}[i]...))
	}
	must(t, fifo.Push(make([]byte, 2000)))
	for i, key := range append([]string{"c"}, smallKeys...) {
		must(t, errors.Join(table.Put([]byte(key), []byte{byte(i)}), sorted.Put([]byte(key), []byte{byte(i)}), set.Add([]byte(key))))
		get(multiset.Add([]byte(key), uint64(1+i)))
	}
	// Passing keys give the map buckets, and the sorted map towers.
	for _, keyed := range []keyed{table, sorted} {
		for i := range 24 {
			must(t, keyed.Put(fmt.Append(nil, "c", i), nil))
		}
		for _, key := range smallKeys {
			must(t, keyed.Put([]byte(key), []byte(key)))
		}
		for i := range 24 {
			must(t, keyed.Delete(fmt.Append(nil, "c", i)))
		}
	}
	for _, end := range []nvstore.End{list.Front(), priority.Back(), fifo.Front(), stack.Top(), ring.Front(), table.Key([]byte("c")), sorted.Key([]byte("c")), set.Key([]byte("c"))} {
		get(end.Pop(nil))
	}
	must(t, errors.Join(multiset.Delete([]byte("c")), consumer.Bookmark([]byte("one")), loser.Bookmark([]byte("kept"))))
	get(deque.As(consumer).PopFront())
	get(cells.As(loser).Add(0, 1))
	if _, err := empty.As(loser).PopFront(); !errors.Is(err, nvstore.ErrEmpty) {
		t.Fatal(err)
	}
	return nodes
}

// answer is what one call returned.
type answer struct {
	call    string
	results []string
	err     error
	writes  bool
}

func (a answer) String() string { return fmt.Sprintf("%s gives %.200q, %v", a.call, a.results, a.err) }

// transcript has the answers to each series of calls. No series depends on another.
type transcript [][]answer

// errKeyLapsed stands for an exception in the README: a queue takes a damaged key as lapsed.
var errKeyLapsed = errors.New("the duplicate was accepted")

// wrongAnswer describes the first answer that is neither right nor ErrCorrupt. Noticed is Check's finding.
func (t transcript) wrongAnswer(right transcript, noticed bool) string {
	for i, series := range t {
		for j, a := range series {
			want := right[i][j]
			damaged := errors.Is(a.err, nvstore.ErrCorrupt) || noticed && errors.Is(a.err, errKeyLapsed)
			if damaged && len(a.results) < len(want.results) {
				want.results = want.results[:len(a.results)]
			}
			if !slices.Equal(a.results, want.results) || !damaged && fmt.Sprint(a.err) != fmt.Sprint(want.err) {
				return fmt.Sprintf("%v; right is %.200q, %v", a, right[i][j].results, want.err)
			}
			if damaged && a.writes {
				break // the later answers are for another state
			}
		}
	}
	return ""
}

// series records the calls on one container or client.
type series struct {
	name    string
	answers []answer
}

func (s *series) note(call string, writes bool, err error, results ...any) {
	a := answer{call: s.name + ": " + call, err: err, writes: writes}
	for _, result := range results {
		if err == nil {
			a.results = append(a.results, fmt.Sprint(result))
		}
	}
	s.answers = append(s.answers, a)
}

func (s *series) read(call string) func(any, error) {
	return func(result any, err error) { s.note(call, false, err, result) }
}

func (s *series) write(call string) func(any, error) {
	return func(result any, err error) { s.note(call, true, err, result) }
}

// ok notes a call that later ones depend on.
func (s *series) ok(call string, err error) bool {
	s.note(call, true, err)
	return err == nil
}

func walk[T any](s *series, all iter.Seq2[T, error]) {
	a := answer{call: s.name + ": walk"}
	for item, err := range all {
		if a.err = err; err != nil || len(a.results) == 100 {
			break
		}
		a.results = append(a.results, fmt.Sprint(item))
	}
	s.answers = append(s.answers, a)
}

// ends reads a container, adds to it and drains it.
func (s *series) ends(length func() (int, error), in, out []nvstore.End) {
	s.read("len")(length())
	for _, end := range out {
		s.read("peek")(end.Peek(nil))
	}
	for i, end := range in {
		s.ok("push", end.Push(fmt.Append(nil, "added ", i)))
	}
	s.read("len after pushes")(length())
	for i := range 5 + len(in) {
		s.write("pop")(out[i%len(out)].Pop(nil))
		s.read("len after a pop")(length())
	}
	for i := range 8 { // a ring goes once around
		s.ok("push again", in[0].Push([]byte{byte(i)}))
		s.write("pop again")(out[0].Pop(nil))
	}
}

type keyed interface {
	Get(key []byte) ([]byte, error)
	Put(key, value []byte) error
	PutIfAbsent(key, value []byte) error
	Delete(key []byte) error
	Len() (int, error)
	Key(key []byte) nvstore.End
}

// keys looks every key up, adds it, and removes it in one of two ways.
func (s *series) keys(length func() (int, error), find func([]byte) (any, error), add, remove func([]byte) error, at func([]byte) nvstore.End) {
	all := slices.Concat(smallKeys, absentKeys)
	s.read("len")(length())
	for _, key := range all {
		s.read("find " + key)(find([]byte(key)))
		s.read("peek at " + key)(at([]byte(key)).Peek(nil))
	}
	for _, key := range all {
		s.ok("add "+key, add([]byte(key)))
	}
	s.read("len after adding")(length())
	for i, key := range all {
		if i%2 == 0 {
			s.ok("remove "+key, remove([]byte(key)))
		} else {
			s.write("pop " + key)(at([]byte(key)).Pop(nil))
		}
	}
	s.read("len after removing")(length())
}

func (s *series) table(k keyed) {
	s.keys(k.Len, func(key []byte) (any, error) { return k.Get(key) }, func(key []byte) error { return k.PutIfAbsent(key, nil) }, k.Delete, k.Key)
}

func (s *series) outcome(call string, o nvstore.Outcome) {
	s.note(call, false, o.Err, o.Sequence, o.Operation, o.Container, o.TookEffect, o.Bookmark, o.Key, o.Value, o.Number())
}

func (s *series) client(st *nvstore.Store) {
	c, err := st.Client(s.name)
	if !s.ok("open", err) {
		return
	}
	s.outcome("last", c.Last())
	interrupted, was := c.Interrupted()
	s.note("interrupted", false, interrupted.Err, was)
	if d, err := st.Deque("scratch"); s.ok("create", err) {
		s.ok("push", d.As(c).PushBack([]byte(s.name)))
		s.outcome("last after a push", c.Last())
	}
}

func (s *series) queue(q *queue.Queue) {
	stats, err := q.Stats()
	s.note("stats", false, err, stats.Ready, stats.Delayed, stats.Running, stats.Dead)
	s.read("len")(q.Len())
	_, err = q.Enqueue(context.Background(), []byte("again"), queue.Key("key"), queue.NoWait())
	if errors.Is(err, queue.ErrDuplicate) {
		err = queue.ErrDuplicate
	} else if err == nil {
		err = errKeyLapsed
	}
	s.ok("enqueue a duplicate", err)
	for range 5 {
		if job, err := q.TryReceive(); s.ok("receive", err) {
			s.note("the job", false, nil, job.ID, job.Body, job.Key, job.Priority)
			s.ok("ack", job.Ack())
		} else {
			return
		}
	}
}

// question makes the same calls on any copy of the small store.
func question(st *nvstore.Store, nodes []nvstore.Node) (t transcript) {
	var s *series
	begin := func(name string) string {
		if s != nil {
			t = append(t, s.answers)
		}
		s = &series{name: name}
		return name
	}
	begin("store")
	s.read("containers")(st.Containers())
	if d, err := st.Deque(begin("deque")); s.ok("open", err) {
		walk(s, d.All())
		s.ends(d.Len, []nvstore.End{d.Back(), d.Front()}, []nvstore.End{d.Front(), d.Back()})
	}
	if d, err := st.Deque(begin("empty")); s.ok("open", err) {
		s.ends(d.Len, []nvstore.End{d.Back()}, []nvstore.End{d.Front(), d.Back()})
	}
	if l, err := st.List(begin("list")); s.ok("open", err) {
		walk(s, l.All())
		walk(s, l.Backward())
		for _, n := range nodes {
			s.read("get")(l.Get(n))
		}
		s.ends(l.Len, []nvstore.End{l.Back(), l.After(nodes[2])}, []nvstore.End{l.Front(), l.Back()})
	}
	if p, err := st.Priority(begin("priority")); s.ok("open", err) {
		walk(s, p.All())
		s.ends(p.Len, []nvstore.End{p.At(0), p.At(1), p.At(-1), p.At(5)}, []nvstore.End{p.Front(), p.Front(), p.Back()})
	}
	if f, err := st.FIFO(begin("fifo")); s.ok("open", err) {
		walk(s, f.All())
		s.ends(f.Len, []nvstore.End{f.Back()}, []nvstore.End{f.Front()})
	}
	if k, err := st.Stack(begin("stack")); s.ok("open", err) {
		walk(s, k.All())
		s.ends(k.Len, []nvstore.End{k.Top()}, []nvstore.End{k.Top()})
	}
	if r, err := st.Ring(begin("ring"), 6); s.ok("open", err) {
		walk(s, r.All())
		s.ends(r.Len, []nvstore.End{r.Back(), r.Front(), r.Back(), r.Back()}, []nvstore.End{r.Front(), r.Back()})
	}
	if m, err := st.Map(begin("map")); s.ok("open", err) {
		walk(s, m.All())
		s.table(m)
	}
	if m, err := st.Sorted(begin("sorted")); s.ok("open", err) {
		walk(s, m.All())
		walk(s, m.Range([]byte("d"), []byte("long key 5")))
		s.read("first")(m.First())
		s.read("last")(m.Last())
		s.table(m)
	}
	if m, err := st.Set(begin("set")); s.ok("open", err) {
		walk(s, m.All())
		s.keys(m.Len, func(key []byte) (any, error) { return m.Contains(key) }, m.Add, m.Delete, m.Key)
	}
	if m, err := st.Multiset(begin("multiset")); s.ok("open", err) {
		walk(s, m.All())
		add := func(key []byte) error { _, err := m.Add(key, 1); return err }
		s.keys(m.Len, func(key []byte) (any, error) { return m.Count(key) }, add, m.Delete, m.Key)
	}
	if c, err := st.Cells(begin("cells"), 2); s.ok("open", err) {
		s.read("snapshot")(c.Snapshot(0, 1))
		s.write("add")(c.Add(1, 1))
	}
	if q, err := queue.Open(st, begin("queue"), nil); s.ok("open", err) {
		s.queue(q)
	}
	// The clients come last, so that the blocks of their results have had a chance to be reused.
	for name := range strings.FieldsSeq("producer consumer loser idle") {
		begin(name)
		s.client(st)
	}
	return append(t, s.answers)
}
