// The processors that every model runs on. litmus.pml tests them, and scripts/models runs the models.
//
// A core issues accesses into its queue, and the machine performs any that no earlier one is ordered
// before. Both architectures show a write to all other cores at once, so there is one memory.
//
//	access   in Go                      amd64          arm64
//	fetch    a plain load               MOV            LDR
//	put      a plain store              MOV            STR
//	load     atomic.Load                MOV            LDAR
//	release  system.StoreRelease        MOV            STLR
//	store    atomic.Store               XCHG           STLR
//	update   atomic.Add, And, Or        LOCK ...       LDAXR, STLXR
//	cas      CompareAndSwap, casCell    LOCK CMPXCHG   LDAXR, STLXR; LDAXP, STLXP
//
// On amd64 a read may pass an earlier MOV to memory. On arm64 anything may pass anything, except that
// nothing passes an acquire, a release passes nothing, and an acquire does not pass a release: the relation
// "barrier-ordered-before" of Arm's formal model. Go emits no DMB. It uses CASAL and its kin where the processor
// has them, but the pairs of ARMv8.0 order less, and are modelled: a later plain access may pass their store.
// A cas that fails only acquires.
//
// A model defines WORDS and QUEUE, and may define written(), which runs after each write to memory.
// Each process has a core `me`, and one atomic block for its body, which it leaves only to wait for an access.

#include "switches.pml"

#define CORES 3
#ifndef written
#define written() skip
#endif

mtype = { FETCH, PUT, LOAD, RELEASE, STORE, UPDATE, CAS, EXCLUSIVE, AWAIT, DRAIN }

typedef Access { mtype kind; byte at, x, y }
typedef Core { byte length, result; Access queue[QUEUE] }

byte mem[WORDS]
Core core[CORES]
chan wake = [0] of { byte }

#define got core[me].result // what the last load, update or cas found
#define tail core[me].queue[core[me].length]

inline issue(what, where, first, second) {
	skip
	d_step {
		assert(core[me].length < QUEUE)
		tail.kind = what; tail.at = where; tail.x = first; tail.y = second
		core[me].length++
	}
}

inline issue_and_wait(what, where, first, second) {
	issue(what, where, first, second)
	got = 0
	wake?eval(me)
}

// A mortal process may be killed before any write. It goes on, as its own successor, from its label `killed`.
#ifdef KILLS
byte kills
#define may_die if :: mortal && kills > 0 -> kills--; goto killed :: true fi
#else
#define may_die skip
#endif

// A fetch copies into a word that is private to the core. It is there after await(), or any access that waits for all.
inline fetch(into, from) { issue(FETCH, from, into, 0) }
inline await() { issue_and_wait(AWAIT, 0, 0, 0) }
inline put(to, word) { may_die; issue(PUT, to, word, 0) }
inline load(from) { issue_and_wait(LOAD, from, 0, 0) }
inline release(to, word) { may_die; issue(RELEASE, to, word, 0) }
inline store(to, word) { may_die; issue(STORE, to, word, 0) }
inline update(to, cleared, flipped) { may_die; issue_and_wait(UPDATE, to, cleared, flipped) }
inline cas(to, expected, word) { may_die; issue_and_wait(CAS, to, expected, word) }
// The kernel does this for a process that it has killed.
inline drain() { issue_and_wait(DRAIN, 0, 0, 0) }

// Word 0 is the barrier of Memory.Fence and of a cut.
inline fence() { update(0, 0, 0) }

#define is_read(k) (k == FETCH || k == LOAD)
#define is_write(k) (k == PUT || k == RELEASE || k == STORE || k == EXCLUSIVE)
#define is_release(k) (k != FETCH && k != PUT && k != LOAD && k != AWAIT)
#define earlier core[c].queue[j]
#define later core[c].queue[i]

// Whether `later`, which acts as kind k, waits for `earlier`. Acquires need no rule, as their core waits for them.
#define ordered(k) (k == AWAIT -> earlier.kind == FETCH : (arm64 -> ordered_on_arm64(k) : ordered_on_amd64(k)))
#define ordered_on_amd64(k) !(is_read(k) && (earlier.kind == PUT || earlier.kind == RELEASE))
#define ordered_on_arm64(k) (is_release(k) || k == LOAD && is_release(earlier.kind) || \
	earlier.at == later.at && !(is_read(k) && is_write(earlier.kind)) || \
	k == FETCH && earlier.kind == FETCH && earlier.x == later.x)

// These live within one d_step.
hidden byte j, acts_as, found, peer

// A core reads its own latest write, even if no other can yet.
inline find() {
	found = mem[later.at]
	for (j : 0 .. i - 1) {
		if :: is_write(earlier.kind) && earlier.at == later.at -> found = earlier.x :: else fi
	}
}

inline list_ready() {
	for (i : 0 .. core[c].length - 1) {
		acts_as = later.kind
		if :: arm64 && acts_as == CAS -> find(); acts_as = (found == later.x -> CAS : LOAD) :: else fi
		ready = ready | 1 << i
		for (j : 0 .. i - 1) {
			if :: ordered(acts_as) -> ready = ready & ~(1 << i) :: else fi
		}
	}
}

inline remove(owner, index) {
	core[owner].length--
	for (j : index .. core[owner].length - 1) {
		core[owner].queue[j].kind = core[owner].queue[j + 1].kind; core[owner].queue[j].at = core[owner].queue[j + 1].at
		core[owner].queue[j].x = core[owner].queue[j + 1].x; core[owner].queue[j].y = core[owner].queue[j + 1].y
	}
	core[owner].queue[j].kind = 0; core[owner].queue[j].at = 0; core[owner].queue[j].x = 0; core[owner].queue[j].y = 0
}

// No write comes between the two halves of another core's pair.
inline finish_pairs() {
	for (peer : 0 .. CORES - 1) {
		if
		:: peer != c && core[peer].queue[0].kind == EXCLUSIVE && core[peer].queue[0].at == later.at ->
			mem[later.at] = core[peer].queue[0].x; written(); remove(peer, 0)
		:: else
		fi
	}
}

inline perform() {
	find()
	acts_as = (later.kind == CAS && found != later.x -> LOAD : later.kind)
	if :: is_write(acts_as) || acts_as == UPDATE || acts_as == CAS -> finish_pairs(); find() :: else fi
	printf("core %d: ", c); printm(later.kind); printf(" word %d (%d, %d) finds %d\n", later.at, later.x, later.y, found)
	if
	:: acts_as == FETCH -> mem[later.x] = found
	:: is_write(acts_as) -> mem[later.at] = later.x; written()
	:: else -> core[c].result = found; woken = c + 1
	fi
	if
	:: acts_as == UPDATE || acts_as == CAS && found == later.x ->
		later.x = (acts_as == CAS -> later.y : (found & ~later.x) ^ later.y)
		later.kind = EXCLUSIVE; later.y = 0
		if :: !arm64 -> mem[later.at] = later.x; written(); remove(c, i) :: else fi
	:: else -> remove(c, i)
	fi
}

#define choose(n) :: ready & 1 << n -> i = n

active proctype machine() {
	byte c, i, woken
	short ready
end:
	do
	:: atomic {
		if
		:: core[0].length > 0 -> c = 0
		:: core[1].length > 0 -> c = 1
		:: core[2].length > 0 -> c = 2
		fi
		d_step { list_ready(); skip }
		if
		choose(0) choose(1) choose(2) choose(3) choose(4) choose(5) choose(6) choose(7) choose(8) choose(9) choose(10) choose(11)
		fi
		d_step { perform(); c = 0; i = 0; ready = 0 }
		if
		:: woken == 1 -> woken = 0; wake!0
		:: woken == 2 -> woken = 0; wake!1
		:: woken == 3 -> woken = 0; wake!2
		:: else
		fi
	}
	od
}
