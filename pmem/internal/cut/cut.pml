// The cut of cut.go, against the writes of pmem/memory.go and the adoption of pmem/slots.go.
//
// A checkpointer commits cuts without end while clients write. What it commits must be the heap as it was at one
// instant of its last pass. When AllDurable says yes, the last commit must be the heap at an instant of that call.
// The heap has one chunk with one page of three lines. A line is one word, and digests never collide.
// The gate is left out, since nothing rests on it. So are a core's loads of words that only it writes, which only add order.
//
// The scenes. With `kill` a client dies before any one of its writes, and with `kill_cut` the checkpointer does.
//
//	holds both   lines kill
//	holds amd64  lines kill_cut
//	holds both   own_page kill
//	holds both   block kill
//	holds amd64  undoing
//	holds both   newcomer
//	holds both   onlooker
//	soak holds arm64  lines kill_cut
//	soak holds arm64  undoing
//	soak holds amd64  undoing goes_on
//	soak holds both   own_page kill_cut
//	soak holds both   block kill_cut
//
// Planted in a client's write to a line:
//
//	fails both   lines look_before_write
//	fails amd64  lines unfenced_write
//	fails arm64  lines plain_look
//	fails both   lines no_announcement
//	fails arm64  lines plain_announcement
//	fails both   lines chunk_before_line
//	fails amd64  block kill look_at_line_only
//
// In its other writes, and in adoption:
//
//	fails both   own_page no_odd_count
//	fails arm64  own_page plain_own
//	fails both   block no_fence
//	fails both   block publish_before_fence
//	fails both   lines kill adopter_does_not_mark
//	fails both   own_page kill count_resets
//	fails both   own_page kill count_stays_odd
//
// In the cut:
//
//	fails both   lines no_second_collect
//	fails both   lines no_line_digest
//	fails both   own_page no_page_digest
//	fails both   own_page odd_page_not_copied
//	fails both   lines announced_not_copied
//	fails amd64  undoing goes_on digest_excuses_copy
//	fails amd64  undoing no_shared_copy
//	fails amd64  undoing shared_copy_unchecked
//	fails both   newcomer slots_counted_once
//	fails arm64  lines no_barrier
//	fails both   lines copy_before_clear
//	fails arm64  lines no_load_after_clear
//	fails both   lines lines_before_chunk
//	fails amd64  lines kill_cut clear_before_taken
//	fails amd64  lines kill_cut chunk_cleared_before_taken
//	fails amd64  lines kill_cut chunk_not_put_back
//	fails amd64  lines kill_cut retire_before_commit
//	fails amd64  onlooker taken_ignored
//	fails amd64  onlooker taken_before_dirty
//
// The order of At and Count, and the offset in a line's digest, each make the other needless:
//
//	holds both   lines digest_without_offset
//	fails both   lines digest_without_offset count_before_at
//	fails both   lines digest_without_offset at_before_count

// The heap. A slot's page has a head, which SetOwn writes, and a draft, which counts only while the head is 1.
#define A 1
#define B 2
#define BLOCK 3 // counts only once B points to it
#define HEAD 4
#define DRAFT 5
#define SLOTS 6
#define SINK(at) (6 + (at))
// The control file.
#define DIRTY 13
#define TAKEN 14
#define DIRTY_CHUNK 15
#define TAKEN_CHUNK 16
#define COUNT(slot) (17 + (slot))
#define AT(slot) (19 + (slot))
#define DURABLE_COUNT(slot) (21 + (slot))
#define DURABLE_DIGEST(slot) (23 + (slot))
#define EXTENT 25
#define LOOK 26 // a register
#define WORDS 27

#define QUEUE 9
#define KILLS

byte disk[SLOTS + 1]
byte instants[4] // the set of the heap's states since watch(), or empty

#define state(m, base) (m[base + A] | m[base + B] << 1 | (block && m[base + B] && m[base + BLOCK]) << 2 | \
	m[base + HEAD] << 3 | (m[base + HEAD] && m[base + DRAFT]) << 4)
#define note(when) instants[state(mem, 0) / 8] = instants[state(mem, 0) / 8] | (when) << state(mem, 0) % 8
#define written() note(instants[0] || instants[1] || instants[2] || instants[3])
#define was_instant(s) (instants[s / 8] >> s % 8 & 1)

#include "machine.pml"

// Nobody but a living checkpointer reads the taken marks, the durable states and the disk. It then need not keep them during a cut.
#define alone (!kill_cut && !onlooker)

inline unwatch() { instants[0] = 0; instants[1] = 0; instants[2] = 0; instants[3] = 0 }

inline watch() { unwatch(); note(1) }

// Clients

inline set_bit(set, bits) {
	load(set)
	if :: !(got & bits) -> update(set, bits, bits) :: else fi
}

// Memory.mark, which looks at each bit before it sets it. Memory.marked only looks at both once more, beforehand.
inline mark(line) {
	if :: chunk_before_line -> set_bit(DIRTY_CHUNK, 1) :: else fi
	if :: plain_look -> fetch(LOOK, DIRTY); await(); got = mem[LOOK]; mem[LOOK] = 0 :: else -> load(DIRTY) fi
	if :: !(got >> line & 1) -> update(DIRTY, 1 << line, 1 << line) :: else fi
	if :: !chunk_before_line && !(look_at_line_only && got >> line & 1) -> set_bit(DIRTY_CHUNK, 1) :: else fi
}

inline announce(line) {
	if
	:: no_announcement
	:: count_before_at -> release(COUNT(me), count + 2); count = count + 2; release(AT(me), line); at = line
	:: plain_announcement -> put(AT(me), line); at = line; put(COUNT(me), count + 2); count = count + 2
	:: else -> release(AT(me), line); at = line; release(COUNT(me), count + 2); count = count + 2
	fi
}

// Memory.CAS, CASCell, Add, and the assembly of SwapRows. Each write flips its word, so that one can undo another.
inline write(line) {
	announce(line)
	if :: look_before_write -> load(DIRTY); marked = got >> line & 1; load(DIRTY_CHUNK); marked = marked && got :: else fi
	if :: unfenced_write -> release(line, !mem[line]) :: else -> update(line, 0, 1) fi
	if :: !marked -> mark(line) :: else -> marked = false fi
}

inline set_own() {
	release(DRAFT, 1)
	if :: no_odd_count -> count++ :: else -> release(COUNT(me), count + 1); count++ fi
	if :: plain_own -> put(HEAD, !head) :: else -> release(HEAD, !head) fi
	head = !head
	release(COUNT(me), count + 1); count++
}

// Memory.Fence after a Flush.
inline flush() {
	if :: !no_fence -> fence() :: else fi
	mark(BLOCK)
}

mtype = { WRITE_A, WRITE_B, SET_OWN, PUBLISH }

proctype client(byte me, step, second) {
	byte count, at, line
	bool head, marked, mortal = kill
	atomic {
		if :: newcomer -> cas(SLOTS, 0, 1) :: else fi
next:
		if
		:: step == 0 -> goto done
		:: step == SET_OWN -> set_own()
		:: else ->
			if
			:: step == PUBLISH -> put(BLOCK, 1); if :: !publish_before_fence -> flush() :: else fi
			:: else
			fi
			line = (step == WRITE_A -> A : B)
			write(line)
			if :: step == PUBLISH && publish_before_fence -> flush() :: else fi
		fi
		step = second; second = 0; line = 0
		goto next
killed:
		// Heap.Take, which goes on with the next step.
		step = second; second = 0; line = 0; marked = false
		drain()
		if :: at != 0 && !adopter_does_not_mark -> mark(at) :: else fi
		line = (count_resets -> 0 : (count_stays_odd -> count : (count + 1) & ~1))
		release(COUNT(me), line); count = line; line = 0
		goto next
done:
		count = 0; at = 0; got = 0
	}
}

// Checkpointers

typedef SlotState { byte count, digest, at }

#define differ(p, q) (p.count != q.count || p.digest != q.digest)
#define assign(p, q) p.count = q.count; p.digest = q.digest; p.at = q.at
#define forget(p) p.count = 0; p.digest = 0; p.at = 0

// Only slot 0 writes its page.
inline observe() {
	if :: at_before_count -> load(AT(slot)); now.at = got :: else fi
	load(COUNT(slot)); now.count = got
	if
	:: now.count % 2 == 1 ->
		now.at = 0
		if :: !no_page_digest -> load(HEAD); now.digest = 1 + got :: else fi
	:: else ->
		if :: !at_before_count -> load(AT(slot)); now.at = got :: else fi
		if :: now.at != 0 && !no_line_digest -> load(now.at); now.digest = (digest_without_offset -> 1 : now.at) << 2 | got :: else fi
	fi
}

inline count_slots() {
	if :: newcomer -> load(SLOTS); slots = got :: else -> slots = mem[SLOTS] fi
}

// Only the holder of the checkpoint lock writes the taken marks and the durable states, so it reads them from mem.
inline peek(word) {
	if :: me == 2 -> got = mem[word] :: else -> load(word) fi
}

inline all_durable() {
	yes = true
	count_slots()
	for (slot : 0 .. slots - 1) {
		observe()
		peek(DURABLE_COUNT(slot)); yes = got == now.count
		peek(DURABLE_DIGEST(slot)); yes = yes && got == now.digest
		forget(now)
		if :: !yes -> break :: else fi
	}
	slot = 0; slots = 0
	if :: yes && taken_before_dirty -> peek(TAKEN_CHUNK); yes = !got :: else fi
	if :: yes -> load(DIRTY_CHUNK); yes = !got :: else fi
	if :: yes && !taken_before_dirty && !taken_ignored -> peek(TAKEN_CHUNK); yes = !got :: else fi
}

inline copy(line) { fetch(SINK(line), line) }

inline copy_marked() {
	for (slot : A .. BLOCK) {
		if :: marks >> slot & 1 -> copy(slot) :: else fi
	}
	slot = 0
}

inline begin() {
	d_step {
		for (slot : A .. DRAFT) { mem[SINK(slot)] = disk[slot]; disk[slot] = (alone -> 0 : disk[slot]) }
		for (slot : 0 .. 1) {
			copied[slot].count = mem[DURABLE_COUNT(slot)]; copied[slot].digest = mem[DURABLE_DIGEST(slot)]
			if :: alone -> mem[DURABLE_COUNT(slot)] = 0; mem[DURABLE_DIGEST(slot)] = 0 :: else fi
		}
		slot = 0
	}
	if
	:: mem[TAKEN_CHUNK] ->
		if :: !chunk_not_put_back -> set_bit(DIRTY_CHUNK, 1) :: else fi
		if :: mem[TAKEN] -> update(DIRTY, mem[TAKEN], mem[TAKEN]); set_bit(DIRTY_CHUNK, 1) :: else fi
	:: else
	fi
}

inline copy_unmarked() {
	for (slot : 0 .. slots - 1) {
		if
		:: slot == 0 && differ(before[0], copied[0]) && (before[0].count != copied[0].count || before[0].count % 2 && !odd_page_not_copied) ->
			copy(DRAFT); copy(HEAD)
		:: else
		fi
		if
		:: before[slot].at != 0 && !announced_not_copied && (!digest_excuses_copy || differ(before[slot], copied[slot])) -> copy(before[slot].at)
		:: else
		fi
		assign(copied[slot], before[slot])
	}
	slot = 0
}

inline take() {
	if :: chunk_cleared_before_taken -> update(DIRTY_CHUNK, 1, 0) :: else fi
	if :: !mem[TAKEN_CHUNK] && !alone -> update(TAKEN_CHUNK, 1, 1) :: else fi
	if :: !chunk_cleared_before_taken && !lines_before_chunk -> update(DIRTY_CHUNK, 1, 0) :: else fi
	load(DIRTY); marks = got
	if
	:: marks ->
		if :: copy_before_clear -> copy_marked() :: else fi
		if :: !clear_before_taken && !alone -> release(TAKEN, mem[TAKEN] | marks) :: else fi
		update(DIRTY, marks, 0)
		if :: clear_before_taken -> release(TAKEN, mem[TAKEN] | marks) :: else fi
		if :: !no_load_after_clear -> load(EXTENT) :: else fi // in Readable
		if :: !copy_before_clear -> copy_marked() :: else fi
		marks = 0
	:: else
	fi
	if :: lines_before_chunk -> update(DIRTY_CHUNK, 1, 0) :: else fi
}

inline copy_shared() {
	copy(before[0].at); await()
	yes = shared_copy_unchecked || before[1].digest == (before[1].at << 2 | mem[SINK(before[1].at)])
}

inline pass() {
	count_slots()
	for (slot : 0 .. slots - 1) { observe(); assign(before[slot], now); forget(now) }
	copy_unmarked()
	load(DIRTY_CHUNK)
	if :: got -> take() :: else fi
	yes = true
	if :: slots == 2 && before[0].at != 0 && before[0].at == before[1].at && !no_shared_copy -> copy_shared() :: else fi
	if :: !no_barrier -> fence() :: else fi
	if :: newcomer && !slots_counted_once -> load(SLOTS); yes = got == slots :: else fi
	for (slot : 0 .. slots - 1) {
		if :: yes && !no_second_collect -> observe(); yes = !differ(now, before[slot]); forget(now) :: else fi
		forget(before[slot])
	}
	slot = 0; slots = 0
	if :: no_barrier -> await() :: else fi
}

// The write to the journal, and its sync.
inline commit() {
	may_die
	skip
	d_step {
		assert(onlooker || was_instant(state(mem, SINK(0))))
		for (slot : A .. DRAFT) { disk[slot] = mem[SINK(slot)] }
		slot = 0
		if :: !onlooker -> unwatch() :: else fi
	}
}

inline retire() {
	if :: mem[TAKEN_CHUNK] -> release(TAKEN, 0); update(TAKEN_CHUNK, 1, 0) :: else fi
	for (slot : 0 .. 1) {
		if
		:: alone -> mem[DURABLE_DIGEST(slot)] = copied[slot].digest; mem[DURABLE_COUNT(slot)] = copied[slot].count
		:: !alone && (copied[slot].count != mem[DURABLE_COUNT(slot)] || copied[slot].digest != mem[DURABLE_DIGEST(slot)]) ->
			release(DURABLE_DIGEST(slot), copied[slot].digest); release(DURABLE_COUNT(slot), copied[slot].count)
		:: else
		fi
	}
	slot = 0
}

proctype checkpointer(byte me) {
	SlotState now, before[2], copied[2]
	byte slot, slots, marks
	bool yes, mortal = kill_cut
	atomic {
		skip
again:
		if :: !onlooker -> watch() :: else fi
		all_durable()
		if :: yes -> assert(onlooker || was_instant(state(disk, 0))); goto again :: else fi
		begin()
		do
		:: yes -> yes = false; break
		:: else -> if :: !onlooker -> watch() :: else fi; pass()
		od
		if :: retire_before_commit -> retire(); commit() :: else -> commit(); retire() fi
killed:
		forget(before[0]); forget(before[1]); forget(copied[0]); forget(copied[1]); slot = 0; slots = 0; marks = 0
		if :: !onlooker -> unwatch() :: else fi
		if :: !alone -> drain() :: else fi
		d_step { for (slot : A .. DRAFT) { mem[SINK(slot)] = 0 }; slot = 0 }
		goto again
	}
}

// Sync asks AllDurable with no lock.
proctype syncer(byte me) {
	SlotState now
	byte slot, slots
	bool yes
	atomic {
		drain()
		watch()
		all_durable()
		assert(!yes || was_instant(state(disk, 0)))
		unwatch(); got = 0
	}
}

init {
	atomic {
		configure()
		kills = kill || kill_cut
		mem[SLOTS] = (undoing -> 2 : !newcomer)
		// Marks may be there already, for a write to find, from Region.MarkLines.
		if :: mem[A] = 1; mem[DIRTY] = 1 << A | 1 << B | 1 << BLOCK; mem[DIRTY_CHUNK] = 1 :: true fi
		run checkpointer(2)
		if
		:: lines || newcomer -> run client(0, WRITE_A, WRITE_B)
		:: own_page -> run client(0, SET_OWN, SET_OWN)
		:: block -> run client(0, PUBLISH, (kill -> PUBLISH : 0))
		:: undoing -> run client(0, WRITE_A, (goes_on -> WRITE_B : 0)); run client(1, WRITE_A, 0)
		:: onlooker -> run client(0, WRITE_B, 0); run syncer(1)
		fi
	}
}
