// Rounds with their helpers: uncontended.go, round.go, solo.go and descriptor.go, whose names the labels here have.
//
// There are two claimable cells: a NODE, whose value stays as it is and which guards a FIELD, and a WORD.
// An operation makes one attempt to flip the FIELD, the WORD or both, so values keep coming back. It must be decided
// only while it holds its cells and its plan is true, take effect once, and get the right verdict. No damage is raised,
// and no client waits for another. A helper touches only the cell that it last inherited; allocator/hazards.pml shows why that is safe.
//
// LoadCell is one load here. Paired claims, guards and maxDepth, which only fail more rounds, are left out, and so is the wrap of round numbers.
//
// The scenes. With `kill`, a client dies before any one of its writes, and a successor resumes its round.
//
//	holds both   reuse kill
//	holds both   return_trip
//	holds both   recolouring
//	holds both   bare_cas kill
//	holds both   solo kill
//	holds both   solo moving kill
//	holds amd64  three
//	ends  both   reuse
//	ends  both   solo moving
//	soak holds arm64  three
//	soak holds both   chain
//	soak holds amd64  three kill
//	soak holds amd64  fieldless
//	soak holds both   recolouring kill
//
// Planted in the descriptor:
//
//	fails both   reuse rows_before_initial
//	fails arm64  reuse plain_rows
//	fails both   reuse kill acquire_before_rows
//	fails both   reuse copy_not_checked
//	fails arm64  reuse plain_copy
//	fails both   reuse kill no_resume
//	fails both   reuse succeeded_before_release
//
// In the plan:
//
//	fails both   recolouring field_before_node
//	fails both   recolouring value_before_stamp
//	fails both   reuse unranked
//
// In the round:
//
//	fails both   return_trip state_before_stamp
//	fails both   return_trip own_stamp_acquired
//	fails both   return_trip release_clears_stamp
//	fails both   return_trip change_keeps_stamp
//	fails both   return_trip fields_not_checked
//	fails both   return_trip release_before_changes
//	fails both   reuse decide_by_store
//	fails both   reuse fail_by_store
//	fails both   reuse undo_while_applying
//	fails amd64  chain undo_without_reach
//	fails both   recolouring help_with_stale_fields
//	soak fails amd64  fieldless help_once_decided
//	loops both   reuse no_help
//	loops both   reuse no_undo
//
// In a commit by one CAS. In that scene the NODE is claimed by ClaimSolo, as a stack's top is.
//
//	fails both   solo kill cas_before_publishing
//	fails both   solo kill no_acknowledgement
//	fails both   solo acknowledge_without_changes
//	fails both   solo kill state_before_cell

#define NODE 1
#define WORD 2
#define FIELD 3
#define STATE(slot) (4 + (slot))
#define CLAIMS(slot) (7 + (slot))
#define CHANGE(slot) (10 + (slot))
#define REGISTER(n) (13 + 2 * me + (n))
#define WORDS 19

// A cell: bit 0 its value | 1 owned | 2-7 its stamp.
#define OWNED 2
#define cell(value, stamp) ((value) | (stamp) << 2)
#define value(c) ((c) & 1)
#define stamp(c) ((c) >> 2)
// A reference: bits 0-1 slot | 2-3 round. A state: bits 0-2 phase | 3-4 round.
#define slot(reference) ((reference) & 3)
#define round(reference) ((reference) >> 2)
#define state(reference, phase) (round(reference) << 3 | phase)
#define phase(s) ((s) & 7)
#define round_in(s) ((s) >> 3)
#define INITIAL 0
#define ACQUIRE 1
#define APPLY 2
#define FAILING 3 // Release, in the code
#define SUCCEEDED 4
#define CONTENDED 5
#define SOLO 6
// CLAIMS has the bits NODE and WORD, and these, and in bits 4-7 the stamp of an exact claim. CHANGE is the FIELD's memento, if the NODE is claimed.
#define WORD_FIRST 4
#define WORD_WAS_SET 8
#define BOTH (NODE | WORD)
#define BARE 4 // an operation that commits with a CAS of the WORD's value, and has no round

// What the decisions so far have done. No client reads these.
short applied // a set of references
byte field
bit flag // the WORD's value
byte running

#define written() assert(solo || mem[NODE] & OWNED || mem[FIELD] == field)
#define QUEUE 7
#define KILLS
#include "machine.pml"

// A client's chain of runs stands in for Go's stack. `met` is the cell in its way.
typedef Run { byte self, claims, change, i, at, met }

#define r runs[depth]
#define state_at STATE(slot(r.self))
#define acquiring state(r.self, ACQUIRE)
#define applying state(r.self, APPLY)
#define claim_count ((r.claims & BOTH) == BOTH -> 2 : 1)
#define claim_at ((r.claims & BOTH) != BOTH -> r.claims & BOTH : ((r.i == 0) == !(r.claims & WORD_FIRST) -> NODE : WORD))
#define old(at) (at == WORD && r.claims & WORD_WAS_SET)
#define has_change (r.claims & NODE && !fieldless)
#define matches(c) (value(c) == old(here) && (!solo || here == WORD || stamp(c) == r.claims >> 4))
#define held(at) cell(old(at) | OWNED, r.self)
#define released(at) cell(at == WORD && !old(at), (release_clears_stamp -> 0 : r.self))
#define changed cell(!value(r.change), stamp(r.change) + !change_keeps_stamp)
#define for_claims r.i = 0; do :: r.i == claim_count -> r.i = 0; break :: else -> here = claim_at;
#define next_claim ; r.i++; here = 0 od
#define touch(at) assert(depth == 0 || inherited == at)

inline forget_run() { r.self = 0; r.claims = 0; r.change = 0; r.i = 0; r.at = 0; r.met = 0; here = 0 }

inline reach(wanted) {
	if
	:: depth == 0 -> ok = true
	:: else -> inherited = 0; load(state_at); ok = got == acquiring || got == applying; inherited = (ok -> wanted : 0)
	fi
}

inline fail() {
	if
	:: fail_by_store -> store(state_at, state(r.self, FAILING))
	:: else -> cas(state_at, acquiring, state(r.self, FAILING))
	fi
}

inline check_fields() {
	ok = true
	if
	:: has_change && !fields_not_checked ->
		reach(FIELD)
		if :: ok -> load(FIELD); if :: stamp(got) != stamp(r.change) -> ok = false; fail() :: else fi :: else fi
	:: else
	fi
}

inline decide() {
	if
	:: decide_by_store -> update(state_at, 255, applying); ok = true
	:: else -> cas(state_at, acquiring, applying); ok = got == acquiring
	fi
	if
	:: ok ->
		assert(!(applied >> r.self & 1))
		applied = applied | 1 << r.self
		assert(!(r.claims & NODE) || mem[NODE] == held(NODE))
		if :: has_change -> assert(r.change == field); field = changed :: else fi
		if :: r.claims & WORD -> assert(mem[WORD] == held(WORD) && old(WORD) == flag); flag = !flag :: else fi
	:: else
	fi
}

inline apply() {
	if
	:: has_change -> reach(FIELD); if :: ok -> cas(FIELD, r.change, changed) :: else fi
	:: else
	fi
}

inline draft(row, contents) {
	if :: plain_rows -> put(row, contents) :: else -> release(row, contents) fi
}

inline copy() {
	if
	:: plain_copy -> fetch(REGISTER(0), CLAIMS(slot(r.self))); fetch(REGISTER(1), CHANGE(slot(r.self)))
	:: else -> load(CLAIMS(slot(r.self))); r.claims = got; load(CHANGE(slot(r.self))); r.change = got
	fi
	if :: copy_not_checked -> ok = true :: else -> load(state_at); ok = round_in(got) == round(r.self) fi
	if :: plain_copy -> await(); r.claims = mem[REGISTER(0)]; r.change = mem[REGISTER(1)] :: else fi
}

// View.Cell, and Plan.ReadNode.
inline read_field() {
	load(FIELD); r.change = got
	load(FIELD); r.change = (value_before_stamp -> cell(value(r.change), stamp(got)) : cell(value(got), stamp(r.change)))
}

proctype client(byte me, operation, second) {
	Run runs[4]
	byte depth, here, latest, inherited, seen[3]
	bool ok, planning, acknowledging, mortal = kill
	atomic {
		skip
plan:
		if
		:: operation == 0 -> goto done
		:: operation == BARE ->
			load(WORD)
			if :: got & OWNED -> r.at = WORD; planning = true; goto meet :: else fi
			// Only the value half is compared, so the stamp may have moved.
			r.met = value(got)
			do
			:: r.change = cell(r.met, stamp(mem[WORD]))
				cas(WORD, r.change, r.change ^ 1)
				if :: got == r.change || (got & 3) != r.met -> break :: else fi
			od
			if :: got == r.change -> assert(r.met == flag); flag = !flag :: else fi
			goto next
		:: else
		fi
		planning = true
		if
		:: operation & NODE && !(r.claims & NODE) ->
			if :: field_before_node -> read_field() :: else fi
			load(NODE); seen[NODE] = stamp(got)
			load(NODE)
			if :: got & OWNED -> r.at = NODE; goto meet :: else fi
			if
			:: solo && round(seen[NODE]) != 0 && slot(seen[NODE]) != me ->
				load(STATE(slot(seen[NODE])))
				ok = got == state(seen[NODE], SOLO) || got == state(seen[NODE], APPLY)
				if
				:: got == state(seen[NODE], SOLO) && !no_acknowledgement -> cas(STATE(slot(seen[NODE])), state(seen[NODE], SOLO), state(seen[NODE], APPLY))
				:: got == state(seen[NODE], SOLO) && no_acknowledgement && mem[FIELD] != field -> goto next
				:: else
				fi
				if :: ok && !acknowledge_without_changes -> r.at = NODE; r.met = cell(0, seen[NODE]); acknowledging = true; goto help :: else fi
			:: else
			fi
acknowledged:
			acknowledging = false; ok = true
			if :: !field_before_node && !fieldless -> read_field() :: else fi
			r.claims = NODE | (solo -> seen[NODE] << 4 : 0) | (recolouring && value(r.change) || unranked && me == 1 -> WORD_FIRST : 0)
		:: else
		fi
		if
		:: operation & WORD ->
			load(WORD)
			if :: got & OWNED -> r.at = WORD; goto meet :: else fi
			r.claims = r.claims | WORD | (value(got) -> WORD_WAS_SET : 0)
			load(WORD); seen[WORD] = stamp(got)
		:: else
		fi
		planning = false

		// initiate
		r.self = (latest + 1) << 2 | me
		if :: !rows_before_initial -> release(state_at, state(r.self, INITIAL)) :: else fi
		if :: acquire_before_rows -> release(state_at, acquiring) :: else fi
		draft(CLAIMS(me), r.claims); draft(CHANGE(me), r.change)
		if
		:: solo && operation == NODE -> // runSolo
			if :: !cas_before_publishing -> release(state_at, state(r.self, SOLO)) :: else fi
			cas(NODE, cell(0, seen[NODE]), cell(0, r.self))
			if :: got != cell(0, seen[NODE]) -> goto contended :: else fi
			assert(r.change == field)
			applied = applied | 1 << r.self; field = changed; seen[NODE] = 0
			cas(FIELD, r.change, changed)
			goto succeeded
		:: else
		fi
		release(state_at, acquiring)
		for_claims
			cas(here, cell(old(here), seen[here]), held(here))
			if :: got != cell(old(here), seen[here]) -> goto complete :: else fi
			assert(!(applied >> r.self & 1))
			seen[here] = 0
		next_claim
		decide()
		if :: !ok -> goto complete :: else fi
		if :: succeeded_before_release -> release(state_at, state(r.self, SUCCEEDED)) :: else fi
		if :: has_change -> cas(FIELD, r.change, changed); if :: got != r.change -> goto complete :: else fi :: else fi
		for_claims
			cas(here, held(here), released(here))
			if :: got != held(here) -> goto complete :: else fi
		next_claim
		goto succeeded

complete:
		seen[NODE] = 0; seen[WORD] = 0; r.i = 0
acquire:
		r.at = 0; r.met = 0; here = 0
		if :: r.i == claim_count -> r.i = 0; goto acquired :: else -> here = claim_at fi
		reach(here)
		if :: !ok -> goto not_acquired :: else fi
		if :: !state_before_stamp -> load(here); r.met = cell(old(here), stamp(got)) :: else fi
		load(state_at)
		if :: got != acquiring -> goto not_acquired :: else fi
		if :: state_before_stamp -> load(here); r.met = cell(old(here), stamp(got)) :: else fi
		if
		:: (stamp(r.met) != r.self || own_stamp_acquired) && matches(r.met) ->
			cas(here, r.met, held(here))
			if :: got == r.met -> assert(!(applied >> r.self & 1)); r.i++; goto acquire :: else fi
		:: else
		fi
		// contend
		r.met = 0
		load(here)
		if
		:: got == held(here) -> r.i++; goto acquire
		:: got != held(here) && !matches(got) -> fail(); goto acquire
		:: matches(got) && !(got & OWNED) ->
			if :: stamp(got) == r.self -> load(state_at); assert(got != acquiring) :: else fi
			goto acquire
		:: else -> r.at = here; r.met = got; here = 0
		fi
		if :: !help_with_stale_fields -> check_fields(); if :: !ok -> goto acquire :: else fi :: else fi
		if :: !help_once_decided -> load(state_at); if :: got != acquiring -> goto acquire :: else fi :: else fi
		goto help
not_acquired:
		here = 0; r.i = 0; r.met = 0
		load(state_at)
		if :: got != applying -> goto executed :: else -> goto decided fi
acquired:
		check_fields()
		if :: ok -> decide() :: else fi
		if :: !ok -> goto not_acquired :: else fi
decided:
		if :: !release_before_changes -> apply() :: else fi
		for_claims
			reach(here)
			if
			:: ok ->
				cas(here, held(here), released(here))
				if :: got != held(here) -> load(here); assert(!(got & OWNED && stamp(got) == r.self)) :: else fi
			:: else
			fi
		next_claim
		if :: release_before_changes -> apply() :: else fi
		if :: depth == 0 -> goto succeeded :: else fi
executed:
		if :: depth > 0 -> goto helped :: else fi
		for_claims
			cas(here, held(here), held(here) & ~OWNED)
		next_claim
contended:
		assert(!(applied >> r.self & 1))
		release(state_at, state(r.self, CONTENDED))
		latest++
		goto next
succeeded:
		assert(applied >> r.self & 1)
		release(state_at, state(r.self, SUCCEEDED))
		latest++
		goto next

meet: // Descriptor.read
		r.met = got; seen[r.at] = 0
help:
		load(STATE(slot(stamp(r.met))))
		assert(round(stamp(r.met)) <= round_in(got))
		if
		:: round_in(got) != round(stamp(r.met)) || phase(got) != ACQUIRE && (phase(got) != APPLY || undo_while_applying) ->
			if :: acknowledging && depth == 0 -> goto go_on :: else fi
			if :: undo_without_reach -> ok = true :: else -> reach(r.at) fi
			if :: ok && !no_undo -> touch(r.at); cas(r.at, r.met, r.met & ~OWNED) :: else fi
			goto go_on
		:: else
		fi
		if :: no_help -> goto go_on :: else fi
		// Helping never runs in a circle.
		assert(stamp(r.met) != runs[0].self && stamp(r.met) != runs[1].self && stamp(r.met) != runs[2].self)
		runs[depth + 1].self = stamp(r.met); r.met = 0
		depth++
		copy()
		if :: !ok -> goto helped :: else fi
		assert(r.claims & runs[depth - 1].at)
		goto acquire
helped:
		forget_run()
		depth--; inherited = 0
go_on:
		r.at = 0; r.met = 0; ok = true
		if
		:: depth == 0 && acknowledging -> goto acknowledged
		:: depth == 0 && !acknowledging && planning -> goto plan
		:: else -> goto acquire
		fi

killed: // Descriptor.Resume
		do :: depth > 0 -> forget_run(); depth-- :: else -> break od
		forget_run()
		planning = false; acknowledging = false; inherited = 0; seen[NODE] = 0; seen[WORD] = 0
		drain()
		r.self = round_in(mem[STATE(me)]) << 2 | me
		if
		:: phase(mem[STATE(me)]) == SOLO -> // resumeSolo
			latest = round(r.self) - 1; r.claims = mem[CLAIMS(me)]; r.change = mem[CHANGE(me)]
			load(NODE)
			if
			:: stamp(got) == r.self -> cas(state_at, state(r.self, SOLO), applying)
			:: else ->
				if :: state_before_cell -> goto contended :: else fi
				load(state_at)
				if :: got == state(r.self, SOLO) -> goto contended :: else fi
			fi
			goto complete
		:: phase(mem[STATE(me)]) >= ACQUIRE && phase(mem[STATE(me)]) <= FAILING && !no_resume ->
			latest = round(r.self) - 1; r.claims = mem[CLAIMS(me)]; r.change = mem[CHANGE(me)]
			assert(r.claims != 0)
			goto complete
		:: else -> latest = round(r.self); assert((applied >> r.self & 1) == (phase(mem[STATE(me)]) == SUCCEEDED))
		fi
next:
		forget_run()
		operation = second; second = 0; ok = true; planning = false; seen[NODE] = 0
		goto plan
done:
		drain()
		running--
		assert(running > 0 || value(mem[WORD]) == flag && mem[FIELD] == field)
	}
}

init {
	atomic {
		configure()
		kills = kill
		running = (three || chain || fieldless -> 3 : 2)
		if
		:: reuse -> run client(0, BOTH, WORD); run client(1, BOTH, 0)
		:: return_trip -> run client(0, NODE, NODE); run client(1, NODE, 0)
		:: recolouring -> run client(0, NODE, BOTH); run client(1, BOTH, 0)
		:: bare_cas -> run client(0, BOTH, 0); run client(1, BARE, BARE)
		:: solo -> run client(0, NODE, NODE); run client(1, (moving -> BOTH : NODE), 0)
		:: three -> run client(0, WORD, 0); run client(1, WORD, 0); run client(2, WORD, 0)
		:: fieldless -> run client(0, BOTH, 0); run client(1, NODE, 0); run client(2, BOTH, 0)
		:: chain -> run client(0, BOTH, 0); run client(1, NODE, 0); run client(2, WORD, 0)
		fi
	}
}
