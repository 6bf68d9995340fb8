package sim

// This file is the rules of a job's whole life, as the manual gives them. A ledger is one
// state of two queues and a map. Each method is one atomic step, and says whether it is legal.
// queue_search_test.go holds a history against them, and queue_calls_test.go draws the calls.

import (
	"math/bits"

	"github.com/nvstore/nvstore/internal/jobs"
)

const (
	maxJobs  = 12
	lastHour = 3
	// The deliveries that an hour allows, if there is a rate.
	queueBurst, groupBurst = 2, 1
)

// hour is a reading of the clock, which moves an hour at a time. Every delay, lease and window is shorter.
type hour uint8

// timer goes off in the hour after the one in which it was set, which is known only to lie in a range.
type timer struct{ first, last hour }

// jobSet has a bit for each job of a trial.
type jobSet uint16

const everyJob jobSet = 1<<maxJobs - 1

func (s jobSet) has(i int) bool { return s>>i&1 != 0 }

func (s jobSet) all(yield func(int) bool) {
	for ; s != 0 && yield(bits.TrailingZeros16(uint16(s))); s &= s - 1 {
	}
}

type standing uint8

const (
	isAbsent standing = iota
	isBoxed           // its body is in the map
	isStaged          // its batch has committed, and its key is yet to be looked at
	isBlocked
	isDelayed
	isReady
	isRunning
	isAcking // its lease is in an ending
	isReleasing
	isDead
	isCompleted
	isCancelled
	wasCompleted // and is not kept
	wasCancelled
)

func (s standing) waiting() bool    { return isBlocked <= s && s <= isReady }
func (s standing) running() bool    { return isRunning <= s && s <= isReleasing }
func (s standing) unfinished() bool { return isStaged <= s && s < isDead }
func (s standing) kept() bool       { return s == isCompleted || s == isCancelled }

type jobEntry struct {
	standing standing
	attempts uint8
	timer    timer
	// The calls that enqueued it, that last moved it, and that last received it.
	born, moved, received callNumber

	wasOut, aborted, detached, revived, hasResult bool
	// unique says that it is to hold its key until it finishes.
	unique bool
	// doomed says that a job which it waits for was cancelled after its enqueue had returned.
	doomed bool
}

type keyEntry struct {
	// covers is empty if the key is free. Holders is empty if it is taken for a window.
	covers, holders jobSet
	window          timer
}

type rateEntry struct {
	in   hour
	used uint8
}

type ledger struct {
	jobs [maxJobs]jobEntry
	// Keys and groups are numbered from 1. The rate of group 0 is the queue's.
	keys  [3]keyEntry
	rates [3]rateEntry

	configured callNumber
	// loose says that groups need not be in strict order any more.
	loose    bool
	nextTick hour // or 0 with no schedule
}

// rules changes a ledger, as a call or a chore does.
type rules struct {
	*lifeDriver
	ledger
	by *lifeCall
	// seen are the first queue's settings as the step saw them.
	seen *jobs.Settings
	*choices
}

func (r *rules) settingsOf(i int) *jobs.Settings {
	if r.plans[i].queue != 0 {
		return &r.otherSettings
	}
	return r.seen
}

func (r *rules) where(test func(i int, j *jobEntry) bool) (set jobSet) {
	for i := range r.plans {
		if test(i, &r.jobs[i]) {
			set |= 1 << i
		}
	}
	return set
}

func (s jobSet) count() int { return bits.OnesCount16(uint16(s)) }

// precedes reports whether one job was enqueued before another. Calls that overlap have no order.
func (r *rules) precedes(first, second int) bool {
	a, b := r.jobs[first].born, r.jobs[second].born
	return a == b && first < second || r.calls[a].endsBefore(r.calls[b])
}

// stayed reports whether a job has been as it is since before a call began.
func (r *rules) stayed(i int, c *lifeCall) bool { return r.calls[r.jobs[i].moved].endsBefore(c) }

func (r *rules) move(i int, to standing) {
	j := &r.jobs[i]
	if j.standing, j.moved, j.timer = to, r.by.number, (timer{}); to == isDelayed || to == isRunning || to.kept() {
		j.timer = r.by.hours()
	}
}

// overfull reports whether the first queue has no room for more jobs.
func (r *rules) overfull(more int) bool {
	return r.seen.Capacity != jobs.Unlimited &&
		r.where(func(i int, j *jobEntry) bool { return r.plans[i].queue == 0 && j.standing.unfinished() }).count()+more > r.seen.Capacity
}

// admit gives a job that has been born its first state.
func (r *rules) admit(i int) {
	if r.plans[i].after != 0 {
		r.move(i, isBlocked)
	} else {
		r.unblock(i)
	}
}

func (r *rules) unblock(i int) {
	if r.move(i, isReady); r.plans[i].Delay != 0 {
		r.jobs[i].standing, r.jobs[i].timer = isDelayed, r.calls[r.jobs[i].born].hours()
	}
}

// takeKey reports whether a job is no duplicate.
func (r *rules) takeKey(i int) bool {
	p := &r.plans[i]
	if p.key == 0 {
		return true
	}
	if owners := r.keys[p.key].covers; owners != 0 {
		earlier := bits.TrailingZeros16(uint16(owners))
		if !p.More.Replace || owners.count() > 1 || !r.jobs[earlier].standing.waiting() {
			return false
		}
		r.finish(earlier, isCancelled, true)
	}
	r.jobs[i].unique = p.More.Unique
	r.ownKey(1 << i)
	return true
}

// ownKey gives some jobs their key, on the terms of the first.
func (r *rules) ownKey(owners jobSet) {
	first := bits.TrailingZeros16(uint16(owners))
	p := &r.plans[first]
	if r.keys[p.key] = (keyEntry{covers: owners, window: r.by.hours()}); r.jobs[first].unique {
		r.keys[p.key] = keyEntry{covers: owners, holders: owners}
	}
}

func (r *rules) freeKey(i int) {
	if key := &r.keys[r.plans[i].key]; key.holders == 1<<i {
		*key = keyEntry{}
	} else {
		key.holders &^= 1 << i
	}
}

// finish completes or cancels a job. With keep, it stays if its queue has a retention.
func (r *rules) finish(i int, as standing, keep bool) {
	r.freeKey(i)
	if r.move(i, as); !r.jobs[i].hasResult && (!keep || r.settingsOf(i).Retention == 0) {
		r.forget(i)
	}
	for waiter := range r.plans {
		if j := &r.jobs[waiter]; as == isCancelled && j.standing == isBlocked && r.plans[waiter].after.has(i) {
			j.doomed = j.doomed || r.calls[j.born].returned && r.calls[j.born].endsBefore(r.by)
		}
	}
}

func (r *rules) forget(i int) {
	r.jobs[i] = jobEntry{standing: r.jobs[i].standing + wasCompleted - isCompleted}
}

func (r *rules) bury(i int) {
	r.freeKey(i)
	r.move(i, isDead)
}

// giveBack ends a lease that was not acked.
func (r *rules) giveBack(i int, to standing) {
	if r.jobs[i].detached = false; r.jobs[i].aborted {
		r.finish(i, isCancelled, true)
	} else if to == isDead {
		r.bury(i)
	} else {
		r.move(i, to)
	}
}

func (r *rules) release(i int, to standing) {
	r.jobs[i].attempts--
	r.giveBack(i, to)
}

func (r *rules) fail(i int, to standing) {
	if limit := r.settingsOf(i).MaxAttempts; limit != jobs.Unlimited && int(r.jobs[i].attempts) >= limit {
		to = isDead
	}
	r.giveBack(i, to)
}

func (r *rules) abort(i int, keep bool) {
	if j := &r.jobs[i]; j.standing.running() && !j.detached {
		j.aborted = true
	} else {
		r.finish(i, isCancelled, keep)
	}
}

func (r *rules) retry(i int) {
	j, p := &r.jobs[i], &r.plans[i]
	if j.standing == isDead {
		j.attempts, j.revived, r.loose = 0, true, r.loose || p.group != 0
		if j.unique {
			// It looks at the key a moment before it commits, when a rival may still have had it.
			rivals := r.where(func(k int, _ *jobEntry) bool { return k != i && r.plans[k].key == p.key })
			if j.unique = r.keys[p.key].covers == 0 && (rivals == 0 || r.choose(2) == 0); j.unique {
				r.ownKey(1 << i)
			}
		}
	}
	if j.standing != isReady {
		r.move(i, isReady)
	}
}

// expires reports whether a job may not wait beyond the hour of its enqueue.
func (r *rules) expires(i int) bool {
	return r.plans[i].More.ExpireAfter != 0 && !r.jobs[i].revived || r.settingsOf(i).MaxAge != 0
}

func (r *rules) inGroup(group int, test func(*jobEntry) bool) jobSet {
	return r.where(func(i int, j *jobEntry) bool { return r.plans[i].group == group && test(j) })
}

func (r *rules) runningIn(group int) int {
	return r.inGroup(group, func(j *jobEntry) bool { return j.standing.running() }).count()
}

// groupLimit, unlike the other settings, holds from the instant that it changes.
func (r *rules) groupLimit() int { return max(1, r.current(&r.ledger).GroupLimit) }

// spend counts a delivery, in any hour that the call lasted.
func (r *rules) spend(rate *rateEntry, burst uint8) bool {
	hours := r.by.hours()
	in := hours.first + hour(r.choose(int(hours.last-hours.first)+1))
	if in > rate.in {
		*rate = rateEntry{in: in}
	}
	rate.used++
	return in == rate.in && rate.used <= burst
}

// overtakes reports whether a job would be received out of its order.
func (r *rules) overtakes(i int) bool {
	p := &r.plans[i]
	return r.where(func(k int, j *jobEntry) bool {
		switch other := &r.plans[k]; {
		case k == i || other.queue != p.queue || other.group != p.group:
			return false
		case p.group == 0:
			// Where groups take turns, they are served by time, and so disturb the order of the rest.
			return !r.has(withGroups) && j.standing == isReady && r.stayed(k, r.by) &&
				(other.Priority > p.Priority || other.Priority == p.Priority && r.precedes(k, i))
		case r.loose || !j.standing.waiting() && j.standing != isStaged:
			return false
		default:
			return j.wasOut || other.Delay == 0 && other.after == 0 && r.precedes(k, i)
		}
	}) != 0
}

// deliver leases a job. A follower goes whatever its group's limit.
func (r *rules) deliver(i int, detached, follower bool) bool {
	j, p, s := &r.jobs[i], &r.plans[i], r.settingsOf(i)
	switch {
	case j.standing != isReady || r.expires(i) && r.by.hours().first > r.calls[j.born].hours().last || r.overtakes(i):
		return false
	case p.group != 0 && !follower && r.runningIn(p.group) >= r.groupLimit():
		return false
	case s.Rate.Count != 0 && !r.spend(&r.rates[0], queueBurst):
		return false
	case p.group != 0 && s.GroupRate.Count != 0 && !r.spend(&r.rates[p.group], groupBurst):
		return false
	}
	r.move(i, isRunning)
	j.attempts, j.received, j.wasOut, j.detached, r.loose = j.attempts+1, r.by.number, true, detached, r.loose || follower
	return true
}

// rested reports whether a job may be among the timers, waiting for its group's rate.
func (r *rules) rested(i int) bool {
	group := r.plans[i].group
	return r.jobs[i].standing == isReady && group != 0 && r.rates[group].used != 0
}

// hasNothing reports whether a receive may come back empty.
func (r *rules) hasNothing(queue int) bool {
	if rate := r.rates[0]; queue == 0 && rate.used == queueBurst && rate.in >= r.by.hours().first {
		return true
	}
	return r.where(func(i int, j *jobEntry) bool {
		p := &r.plans[i]
		if j.standing != isReady || p.queue != queue || p.group == 0 {
			return j.standing == isReady && p.queue == queue
		}
		running := r.runningIn(p.group)
		retrying := r.inGroup(p.group, func(j *jobEntry) bool { return j.standing == isDelayed && j.wasOut })
		return running < r.groupLimit() && retrying == 0 && !r.rested(i) && (running == 0 || !r.changing(&r.ledger, r.by))
	}) == 0
}

// shows reports whether users may see a job in a state.
func (r *rules) shows(i int, state jobs.State) bool {
	p, s := &r.plans[i], r.jobs[i].standing
	switch {
	case s == isStaged && p.after != 0, s == isBlocked:
		return state == jobs.Blocked
	case s == isStaged && p.Delay != 0, s == isDelayed:
		return state == jobs.Delayed
	case s == isStaged, s == isReady:
		return state == jobs.Ready || state == jobs.Delayed && r.rested(i)
	case s.running():
		return state == jobs.Running
	}
	return s == isDead && state == jobs.Dead || s == isCompleted && state == jobs.Completed || s == isCancelled && state == jobs.Cancelled
}

// offer is told of a chore that may be done, and whether it must have been.
type offer func(must bool, do func(*rules))

// chores offers what time, deaths and unfinished work may have done to a job by the end of a call.
func (r *rules) chores(i int, c *lifeCall, offer offer) {
	j, p := r.jobs[i], &r.plans[i]
	stayed := r.stayed(i, c)
	tended := c.final || stayed && c.queue == p.queue && c.keepsUp
	owed := tended || stayed && (c.queue == p.queue && c.files || r.calls[j.moved].returned)
	timed := func(t timer, must bool, do func(*rules)) {
		if c.now() > t.first {
			offer(must && c.hours().first > t.last, do)
		}
	}
	if key := r.keys[p.key]; key.covers.has(i) && key.holders == 0 && r.keysLapse {
		timed(key.window, true, func(r *rules) { r.keys[p.key] = keyEntry{} })
	}
	switch {
	case j.standing == isAbsent && r.nextTick != 0 && p.tick <= c.now() && (p.tick == r.nextTick || p.tick > r.nextTick && r.catchUp == 1):
		offer(c.final && !r.overfull(1), func(r *rules) {
			if r.nextTick = p.tick + 1; r.takeKey(i) {
				r.admit(i)
			}
		})
	case j.standing == isStaged:
		// A receive that its rate holds back files nothing.
		offer(owed && (c.final || c.thorough || !c.keepsUp || r.calls[j.moved].returned), func(r *rules) {
			if r.takeKey(i) {
				r.admit(i)
			} else {
				r.finish(i, isCancelled, false)
			}
		})
	case j.standing == isBlocked:
		r.dependencies(i, c, offer)
	case j.standing == isDelayed:
		timed(j.timer, tended, func(r *rules) { r.move(i, isReady) })
	case j.standing == isRunning && j.detached:
		timed(j.timer, tended, func(r *rules) { r.fail(i, isReady) })
	case j.standing == isRunning && (c.now() > j.timer.first || c.outlives(r.calls[j.received])):
		offer(c.final || tended && c.thorough && c.follows(r.calls[j.received]), func(r *rules) { r.fail(i, isReady) })
	case j.standing == isAcking:
		offer(owed, func(r *rules) { r.finish(i, isCompleted, true) })
	case j.standing == isReleasing:
		offer(owed, func(r *rules) { r.release(i, isReady) })
	case j.standing.kept():
		s, forget := r.settingsOf(i), func(r *rules) { r.forget(i) }
		if s.Retention != keptForEver {
			timed(j.timer, c.final, forget)
		}
		if s.MaxRetained != 0 && r.where(func(k int, j *jobEntry) bool { return r.plans[k].queue == 0 && j.standing.kept() }).count() > s.MaxRetained {
			offer(c.final, forget)
		}
	}
	if !j.standing.waiting() {
		return
	}
	cancel := func(r *rules) { r.finish(i, isCancelled, true) }
	if r.expires(i) {
		// A job's own timer is spent if it goes off while that is running. Only a receive then notices.
		timed(r.calls[j.born].hours(), c.final && (!j.wasOut || r.settingsOf(i).MaxAge != 0), cancel)
	}
	if p.queue == 0 && r.overfull(0) && r.mayBeOldest(i) {
		offer(c.final, cancel)
	}
}

// mayBeOldest leaves out the jobs that a search may have missed, as they were running or dead.
func (r *rules) mayBeOldest(i int) bool {
	return r.where(func(k int, j *jobEntry) bool {
		return k != i && r.plans[k].queue == 0 && j.standing.waiting() && !j.wasOut && !j.revived && r.precedes(k, i)
	}) == 0
}

func (r *rules) dependencies(i int, c *lifeCall, offer offer) {
	among := func(standings ...standing) (set jobSet) {
		for _, s := range standings {
			set |= r.plans[i].after & r.where(func(_ int, j *jobEntry) bool { return j.standing == s })
		}
		return set
	}
	doomed := r.jobs[i].doomed || among(isCancelled) != 0
	if among(isCancelled, wasCancelled) != 0 {
		offer(c.final && doomed, func(r *rules) { r.bury(i) })
	}
	// A job of which nothing was left when the enqueue looked for it counts as completed.
	if !doomed && among(isCompleted, wasCompleted, wasCancelled) == r.plans[i].after {
		offer(c.final, func(r *rules) { r.unblock(i) })
	}
}
