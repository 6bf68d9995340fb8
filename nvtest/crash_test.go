package nvtest_test

import (
	"context"
	"errors"
	"math"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/nvtest"
	"github.com/nvstore/nvstore/pmem"
	"github.com/nvstore/nvstore/queue"
)

func fromInbox(t testing.TB, work func(context.Context, *nvstore.Store) error) nvtest.Crash {
	return nvtest.Crash{
		Setup: func(st *nvstore.Store) {
			must(queue.Open(st, "orders", nil))
			check(must(st.Deque("inbox")).Back().PushAll([][]byte{[]byte("tea"), []byte("milk")}))
		},
		Work: work,
		Check: func(st *nvstore.Store) {
			nvtest.WantJobs(t, must(queue.Open(st, "orders", nil)), "tea", "milk")
		},
	}
}

func TestPopThenPushIsCaughtAndReplayed(t *testing.T) {
	runs := 0
	test := func(t testing.TB) {
		fromInbox(t, func(ctx context.Context, st *nvstore.Store) error { runs++; return popThenPush(ctx, st) }).Run(t)
	}
	output := wantFailure(t, test, `has the jobs ["milk"]`, "Run 1 was killed", "inside nvstore.(*Deque).PopFront",
		"example_test.go:", "popThenPush", "go test -run '^"+t.Name()+"$'")
	t.Log(output)

	t.Setenv("NVTEST_REPLAY", regexp.MustCompile(`NVTEST_REPLAY=(\S+)`).FindStringSubmatch(output)[1])
	runs = 0
	replayed := wantFailure(t, test, "Run 1")
	want(t, "the replay's report", replayed, output)
	want(t, "the replay's runs", runs, 2)

	for _, bad := range []string{"7", "kill0", "kill7after2", "power3after4", "kill1,"} {
		t.Setenv("NVTEST_REPLAY", bad)
		wantFailure(t, test, "is not a list of crashes")
	}
}

func TestOneStepInsteadPasses(t *testing.T) {
	test := fromInbox(t, func(ctx context.Context, st *nvstore.Store) (err error) {
		inbox, orders := must(st.Deque("inbox")), must(queue.Open(st, "orders", nil))
		for err == nil {
			_, err = orders.EnqueueFrom(ctx, inbox.Front())
		}
		if errors.Is(err, nvstore.ErrEmpty) {
			return nil
		}
		return err
	})
	test.Search = nvtest.Search{Sample: 30, Seed: 7}
	test.Run(t)
}

// A producer that tells its source to forget a line must first make the job durable.
func TestPowerCutsLoseWhatWasNotSynced(t *testing.T) {
	producer := func(t testing.TB, sync bool) nvtest.Crash {
		var source []string
		return nvtest.Crash{
			Setup: func(st *nvstore.Store) { source = []string{"tea"}; must(queue.Open(st, "orders", nil)) },
			Work: func(ctx context.Context, st *nvstore.Store) error {
				for q := must(queue.Open(st, "orders", nil)); len(source) > 0; source = source[1:] {
					if _, err := q.Enqueue(ctx, []byte(source[0]), queue.Key(source[0])); !errors.Is(err, queue.ErrDuplicate) {
						check(err)
					}
					if sync {
						check(st.Sync(ctx))
					}
				}
				return nil
			},
			Check:  func(st *nvstore.Store) { nvtest.WantJobs(t, must(queue.Open(st, "orders", nil)), "tea") },
			Search: nvtest.Search{SecondCrashes: -1},
		}
	}
	wantFailure(t, func(t testing.TB) { producer(t, false).Run(t) }, "lost power", "all since the last Sync", "after the work had returned")
	producer(t, true).Run(t)
	always, killed := producer(t, false), producer(t, false)
	always.Options.AlwaysSync, killed.Search.NoPowerCuts = true, true
	always.Run(t)
	killed.Run(t)
}

// The workers' jobs wait out a backoff after a failure or a crash, which takes no real time.
func TestWorkersForwardExactlyOnce(t *testing.T) {
	for name, work := range map[string]func(context.Context, *nvstore.Store, *queue.Queue, queue.Handler) error{
		"drain": nvtest.Drain,
		"pool": func(ctx context.Context, _ *nvstore.Store, q *queue.Queue, handler queue.Handler) error {
			ctx, stop := context.WithCancel(ctx)
			go func() {
				defer stop()
				_ = q.WaitDrained(ctx)
			}()
			return q.Work(ctx, 3, handler)
		},
	} {
		t.Run(name, func(t *testing.T) {
			nvtest.Crash{
				Setup: func(st *nvstore.Store) {
					must(must(queue.Open(st, "in", nil)).EnqueueAll(t.Context(), [][]byte{{'a'}, {'a'}, {'a'}}))
				},
				Work: func(ctx context.Context, st *nvstore.Store) error {
					out := must(queue.Open(st, "out", nil))
					return work(ctx, st, must(queue.Open(st, "in", nil)), func(ctx context.Context, job *queue.Job) error {
						if job.Attempts == 1 {
							return errors.New("busy")
						}
						return job.Forward(ctx, out.Draft(job.Body))
					})
				},
				Check: func(st *nvstore.Store) {
					nvtest.WantJobs(t, must(queue.Open(st, "out", nil)), "a", "a", "a")
					check(st.Check(t.Context()))
				},
				Search: nvtest.Search{Sample: 15},
			}.Run(t)
		})
	}
}

func TestAMissingFlushIsCaught(t *testing.T) {
	const text = "hello"
	publisher := func(t testing.TB, flush bool) nvtest.HeapCrash {
		return nvtest.HeapCrash{
			Recover: func(*pmem.Heap) error { return nil },
			Work: func(_ context.Context, heap *pmem.Heap) error {
				if m := must(heap.TakeNew()); m.Load(pmem.Root(0)) == 0 {
					if copy(m.Bytes(pmem.DataStart, 5), text); flush {
						m.Flush(pmem.DataStart, 5)
					}
					m.Fence()
					m.Store(pmem.Root(0), uint64(pmem.DataStart))
				}
				return nil
			},
			Check: func(heap *pmem.Heap) {
				m := must(heap.TakeNew())
				want(t, "the text", string(m.Bytes(pmem.Offset(m.Load(pmem.Root(0))), 5)), text)
			},
		}
	}
	wantFailure(t, func(t testing.TB) { publisher(t, false).Run(t) }, "lost power", "background checkpoint")
	publisher(t, true).Run(t)
}

// The work moves a token from one word to another. Only a second crash shows that recovery, which restores a lost one, is not atomic.
func TestACrashInRecoveryIsTried(t *testing.T) {
	from, to := pmem.Root(0), pmem.Root(1)
	test := func(t testing.TB, secondCrashes int) {
		nvtest.HeapCrash{
			Setup: func(heap *pmem.Heap) {
				m := must(heap.TakeNew())
				m.Store(from, 1)
				m.Store(to, 0)
			},
			Recover: func(heap *pmem.Heap) error {
				if m := must(heap.TakeNew()); m.Load(from)+m.Load(to) == 0 {
					m.Store(to, 2)
					m.Store(to, 1)
				}
				return nil
			},
			Work: func(_ context.Context, heap *pmem.Heap) error {
				if m := must(heap.TakeNew()); m.CAS(from, 1, 0) {
					m.Store(to, 1)
				}
				return nil
			},
			Check:  func(heap *pmem.Heap) { want(t, "the sum", heap.Load(from)+heap.Load(to), 1) },
			Search: nvtest.Search{SecondCrashes: secondCrashes},
		}.Run(t)
	}
	test(t, -1)
	wantFailure(t, func(t testing.TB) { test(t, math.MaxInt) }, "the sum is 2", "Run 2 ")
}

func TestASecondCrashFallsInTheStoresRecovery(t *testing.T) {
	t.Setenv("NVTEST_REPLAY", "kill10,kill2")
	wantFailure(t, func(t testing.TB) {
		test := fromInbox(t, popThenPush)
		test.Check = func(*nvstore.Store) { t.Errorf("to see the report") }
		test.Run(t)
	}, "Run 2 was killed at crash point 2,\n  while the store recovered")
}

func TestASeedPicksTheSameSample(t *testing.T) {
	failure := func(seed uint64) string {
		output := wantFailure(t, func(t testing.TB) {
			test := fromInbox(t, popThenPush)
			test.Search = nvtest.Search{Sample: 5, Seed: seed}
			test.Run(t)
		}, "NVTEST_REPLAY")
		return output[strings.Index(output, "NVTEST_REPLAY"):]
	}
	want(t, "the second failure", failure(1), failure(1))
	want(t, "all seeds agree", failure(1) == failure(2) && failure(2) == failure(3), false)
}

func TestWorkThatGoesWrongIsReported(t *testing.T) {
	var forever sync.WaitGroup
	forever.Add(1)
	defer forever.Done()
	for phrase, work := range map[string]func(context.Context, *nvstore.Store) error{
		"the work failed: no":   func(context.Context, *nvstore.Store) error { return errors.New("no") },
		"panic: no":             func(context.Context, *nvstore.Store) error { panic("no") },
		"must heed its context": func(context.Context, *nvstore.Store) error { forever.Wait(); return nil },
		"has not ended in time": func(ctx context.Context, st *nvstore.Store) error {
			_, err := must(queue.Open(st, "orders", nil)).Receive(ctx)
			return err
		},
	} {
		wantFailure(t, func(t testing.TB) {
			test := fromInbox(t, work)
			if !strings.HasSuffix(phrase, ": no") {
				test.Search.Timeout = 50 * time.Millisecond
			}
			test.Run(t)
		}, phrase, "with no crash", "NVTEST_REPLAY=none")
	}
}
