package main

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// rate is a number of operations a second.
type rate float64

func rateOf(count int, elapsed time.Duration) rate { return rate(float64(count) / elapsed.Seconds()) }

func median[T ~float64 | ~int64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

// calm keeps one store's garbage and dirty pages from slowing the next.
func calm() {
	runtime.GC()
	syscall.Sync()
}

// sample returns the median of several runs.
func sample(run func() rate) rate {
	rates := make([]rate, *samples)
	for i := range rates {
		rates[i] = run()
	}
	return median(rates)
}

// repeat runs a step in each of some goroutines for the sample's duration.
func repeat(goroutines int, newStep func() func()) rate {
	var stop atomic.Bool
	var total atomic.Int64
	var group sync.WaitGroup
	start := time.Now()
	for range goroutines {
		step := newStep()
		group.Go(func() {
			count := int64(0)
			for ; !stop.Load(); count++ {
				step()
			}
			total.Add(count)
		})
	}
	time.Sleep(*duration)
	stop.Store(true)
	group.Wait()
	return rateOf(int(total.Load()), time.Since(start))
}

// upTo runs a step count times, or until a time limit, and returns how many it ran.
func upTo(count int, limit time.Duration, step func(i int)) int {
	var late atomic.Bool
	defer time.AfterFunc(limit, func() { late.Store(true) }).Stop()
	i := 0
	for ; i < count && !late.Load(); i++ {
		step(i)
	}
	return i
}

// histogram counts durations exactly up to 100 µs, in steps of 10 ns, and keeps the longer ones.
type histogram struct {
	short [10000]int
	long  []time.Duration
	count int
}

const histogramStep = 10 * time.Nanosecond

func (h *histogram) time(step func()) {
	start := time.Now()
	step()
	if d := time.Since(start); int(d/histogramStep) < len(h.short) {
		h.short[d/histogramStep]++
	} else {
		h.long = append(h.long, d)
	}
	h.count++
}

func (h *histogram) quantile(q float64) time.Duration {
	rank := int(q * float64(h.count-1))
	for i, count := range h.short {
		if rank -= count; rank < 0 {
			return time.Duration(i+1) * histogramStep
		}
	}
	slices.Sort(h.long)
	return h.long[rank]
}
