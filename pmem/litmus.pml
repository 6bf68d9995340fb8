// The litmus tests of machine.pml. Each asserts that the outcome which no interleaving
// gives is never seen, so it "fails" where the architecture allows that outcome.
//
// Store buffering: each core writes one word and reads the other.
//
//	fails both   sb
//	fails amd64  sb releases loads
//	holds arm64  sb releases loads
//	fails amd64  sb releases loads read_back
//	holds both   sb stores loads
//	holds amd64  sb stores
//	fails arm64  sb stores
//	holds both   sb swaps loads
//	holds amd64  sb swaps
//	fails arm64  sb swaps
//	holds both   sb fences loads
//	holds amd64  sb failed_swaps loads
//	fails arm64  sb failed_swaps loads
//
// Message passing, which needs both the stores and the loads kept in order.
//
//	holds amd64  mp
//	fails arm64  mp releases
//	fails arm64  mp loads
//	holds both   mp releases loads
//
// Load buffering: each core reads one word and writes the other.
//
//	holds amd64  lb
//	fails arm64  lb
//	holds both   lb releases
//	holds both   lb loads
//
// Two reads of one word keep their order, and no update is lost.
//
//	holds both   coherence
//	holds both   atomicity

#define WORDS 7
#define QUEUE 4
#include "machine.pml"

#define X 1
#define Y 2
#define R(n) (3 + (n))
#define SPARE(n) (5 + (n))

byte finished

inline write_one(address) {
	if
	:: releases -> release(address, 1)
	:: stores -> store(address, 1)
	:: swaps -> cas(address, 0, 1)
	:: else -> put(address, 1)
	fi
	if
	:: fences -> fence()
	:: failed_swaps -> cas(SPARE(me), 1, 1)
	:: read_back -> load(address); assert(got == 1)
	:: else
	fi
}

inline read_one(n, address) {
	if
	:: loads -> load(address); mem[R(n)] = got
	:: else -> fetch(R(n), address)
	fi
}

proctype thread(byte me) {
	atomic {
		if
		:: sb -> write_one(X + me); read_one(me, Y - me)
		:: lb -> read_one(me, X + me); write_one(Y - me)
		:: (mp || coherence) && me == 0 -> write_one(X); write_one(Y)
		:: mp && me == 1 -> read_one(0, Y); read_one(1, X)
		:: coherence && me == 1 -> read_one(0, X); read_one(1, X)
		:: atomicity -> update(X, 0, 1 << me)
		fi
		drain()
		finished++
	}
}

init {
	atomic { configure(); run thread(0); run thread(1) }
	finished == 2
	if
	:: sb -> assert(mem[R(0)] || mem[R(1)])
	:: lb -> assert(!mem[R(0)] || !mem[R(1)])
	:: mp || coherence -> assert(!mem[R(0)] || mem[R(1)])
	:: atomicity -> assert(mem[X] == 3)
	fi
}
