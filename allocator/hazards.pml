// Hazard pointers: pmem/hazard.go, the scan of hazards.go, and the ways in which protection is handed on.
//
// There is one block. A remover takes it out of its container, scans, and writes over it if nobody
// protects it. Nobody else may then touch it, and nobody may read it before its maker has filled it.
//
// The scenes. With `kill`, a client dies before any one of its writes, and a successor recovers its slot.
//
//	holds both   reading kill
//	holds both   making kill
//	holds both   pinning kill
//	holds both   helping kill
//	holds both   helping kill owner_reuses
//	holds both   closing kill
//
// Planted in those who protect:
//
//	fails amd64  reading unfenced_hazard
//	fails arm64  reading plain_hazard
//	fails both   reading no_validation
//	fails both   reading used_after_validation
//	fails arm64  reading plain_clear
//	fails both   making draft_after_publishing
//	fails arm64  making plain_publishing
//	fails both   pinning clear_before_pin
//	fails both   helping check_before_hazard
//	fails amd64  helping unfenced_hazard
//	fails both   helping clear_before_final
//	fails both   helping kill recovery_clears_first
//	fails both   closing check_before_hazard
//	fails both   closing clear_before_tags
//
// In the scan:
//
//	fails both   reading scan_before_unlinking
//	fails both   pinning pins_first
//	fails both   helping one_pass
//	fails amd64  helping owner_reuses no_fence_before_scan
//	fails both   closing empty_before_scan

#define LINK 1 // 1 while the container has the block
#define BLOCK 2
#define STATE 3 // of the round that removes it
#define CHUNK 4
#define TAGS 5
#define PIN 6 // slot 0's
#define USED(slot) (7 + (slot))
#define HAZARD(slot) (10 + (slot))
#define REGISTER(slot) (13 + (slot))
#define WORDS 16

#define QUEUE 9
#define KILLS
#include "machine.pml"

mtype = { FILLED, REUSED, APPLY, SUCCEEDED, SMALL, CLOSING, SPARE }

// Memory.SetHazard. HazardsUsed is 0 before it, and each slot has one hazard pointer.
inline set_hazard() {
	if :: !used_after_validation -> release(USED(me), 1) :: else fi
	if
	:: unfenced_hazard -> release(HAZARD(me), 1)
	:: plain_hazard -> put(HAZARD(me), 1)
	:: else -> store(HAZARD(me), 1)
	fi
}

inline draft_hazard() { release(USED(me), 1); release(HAZARD(me), 1) }

inline clear_hazards() {
	if :: plain_clear -> put(HAZARD(me), 0) :: else -> release(HAZARD(me), 0) fi
	release(USED(me), 0)
}

inline read_block() { fetch(REGISTER(me), BLOCK) }

inline expect_filled() { await(); assert(mem[REGISTER(me)] == FILLED) }

inline append_hazards() {
	load(USED(slot))
	if :: got -> load(HAZARD(slot)); protected = protected || got :: else fi
}

inline scan() {
	if :: !no_fence_before_scan -> fence() :: else fi
	if :: pins_first -> load(PIN); protected = got :: else fi
	for (slot : 0 .. 1) {
		if :: !one_pass -> append_hazards() :: else fi
	}
	for (slot : 0 .. 1) {
		append_hazards()
		if :: slot == 0 && !pins_first -> load(PIN); protected = protected || got :: else fi
	}
}

inline reuse() {
	if :: !protected -> put(BLOCK, REUSED) :: else fi
}

// Reader.Protect, as protectPointee uses it; and for a pin, Record.SetItem.
proctype reader(byte me) {
	bool mortal = true, pinned
	atomic {
		load(LINK)
		if :: !got -> goto killed :: else fi
		set_hazard()
		if :: !no_validation -> load(LINK) :: else fi
		if :: used_after_validation -> release(USED(me), 1) :: else fi
		if :: !got -> goto killed :: else fi
		read_block()
		if :: clear_before_pin -> clear_hazards() :: else fi
		if :: pinning && me == 0 -> release(PIN, 1); pinned = true :: else fi
		clear_hazards()
		expect_filled()
killed:
		drain()
		clear_hazards()
		if :: pinned -> read_block(); expect_filled() :: else fi
	}
}

// An insertion that goes on using its node once others can see it.
proctype maker(byte me) {
	bool mortal = true
	atomic {
		put(BLOCK, FILLED)
		if :: !draft_after_publishing -> draft_hazard() :: else fi
		if :: plain_publishing -> put(LINK, 1) :: else -> cas(LINK, 0, 1) fi
		if :: draft_after_publishing -> draft_hazard() :: else fi
		read_block()
		clear_hazards()
		expect_filled()
killed:
		drain()
		clear_hazards()
	}
}

proctype remover(byte me) {
	byte slot
	bool mortal, protected
	atomic {
		if :: scan_before_unlinking -> scan() :: else fi
		cas(LINK, 1, 0)
		if :: got && !scan_before_unlinking -> scan(); reuse() :: got && scan_before_unlinking -> reuse() :: else fi
killed:
		skip
	}
}

// The owner of a round that has been decided, and removes the block. It protects the block for its helpers until the round is final.
proctype owner(byte me) {
	byte slot
	bool mortal = true, protected
	atomic {
		if :: clear_before_final -> clear_hazards() :: else fi
		release(STATE, SUCCEEDED)
		clear_hazards()
		goto settled
killed:
		drain()
		if :: recovery_clears_first -> clear_hazards() :: else fi
		release(STATE, SUCCEEDED)
		clear_hazards()
settled:
		mortal = false
		if :: owner_reuses -> scan(); reuse() :: else fi
	}
}

// run.inherit, and then a CAS of one of the round's cells.
proctype helper(byte me) {
	bool mortal = true
	atomic {
		if :: check_before_hazard -> load(STATE); set_hazard() :: else -> set_hazard(); load(STATE) fi
		if :: got == APPLY -> cas(BLOCK, FILLED, FILLED); assert(got == FILLED) :: else fi
killed:
		drain()
		clear_hazards()
	}
}

// Arena.takeBlocks, which protects a chunk's tags.
proctype taker(byte me) {
	bool mortal = true
	atomic {
		if :: check_before_hazard -> load(CHUNK); set_hazard() :: else -> set_hazard(); load(CHUNK) fi
		if :: clear_before_tags -> release(HAZARD(me), 0) :: else fi
		if :: got == SMALL -> cas(TAGS, 0, 1) :: else fi
		release(HAZARD(me), 0)
killed:
		drain()
		assert(!mem[TAGS] || mem[CHUNK] != SPARE)
	}
}

// Arena.close
proctype closer(byte me) {
	byte slot
	bool mortal, protected
	atomic {
		cas(CHUNK, SMALL, CLOSING)
		if :: empty_before_scan -> fetch(REGISTER(me), TAGS); scan() :: else -> scan(); fetch(REGISTER(me), TAGS) fi
		await()
		store(CHUNK, (protected || mem[REGISTER(me)] -> SMALL : SPARE))
killed:
		drain()
		assert(!mem[TAGS] || mem[CHUNK] != SPARE)
	}
}

init {
	atomic {
		configure()
		kills = kill
		mem[CHUNK] = SMALL
		if :: !making -> mem[LINK] = 1; mem[BLOCK] = FILLED :: else fi
		if :: helping -> mem[STATE] = APPLY; mem[USED(1)] = 1; mem[HAZARD(1)] = 1 :: else fi
		if
		:: reading || pinning -> run reader(0); run reader(1); run remover(2)
		:: making -> run reader(0); run maker(1); run remover(2)
		:: helping -> run helper(0); run owner(1); if :: !owner_reuses -> run remover(2) :: else fi
		:: closing -> run taker(0); run taker(1); run closer(2)
		fi
	}
}
