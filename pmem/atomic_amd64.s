#include "go_asm.h"
#include "textflag.h"

// func casCell(cell *uint64, oldValue, oldStamp, value, stamp uint64) bool
TEXT ·casCell(SB), NOSPLIT, $0-41
	MOVQ cell+0(FP), DI
	MOVQ oldValue+8(FP), AX
	MOVQ oldStamp+16(FP), DX
	MOVQ value+24(FP), BX
	MOVQ stamp+32(FP), CX
	LOCK
	CMPXCHG16B (DI)
	SETEQ ret+40(FP)
	RET

// MARK sets a bit of a word, unless it is set, and counts the lines that are fresh. BTQ and SHLQ take CX modulo 64.
#define MARK(word, fresh, done) \
	MOVQ word, DX; \
	BTQ  CX, DX; \
	JCS  done; \
	MOVL $1, DX; \
	SHLQ CX, DX; \
	LOCK; \
	ORQ  DX, word; \
	ADDQ $fresh, Memory_fresh(R8); \
done:

// SWAP is CASCell at DI, from DX:AX to CX:BX: announce, write, and then mark the line and its chunk.
#define SWAP(line, chunk) \
	CMPQ DI, Memory_limit(R8); \
	JAE  stop; \
	MOVQ DI, const_slotAt(R10); \
	ADDQ $2, const_slotCount(R10); \
	LOCK; \
	CMPXCHG16B (R11)(DI*1); \
	JNE  stop; \
	MOVQ DI, CX; \
	SHRQ $6, CX; \
	SHRQ $12, DI; \
	SHLQ $4, DI; \
	MARK((R12)(DI*1), 1, line) \
	SHRQ $12, CX; \
	SHRQ $16, DI; \
	MARK(const_dirtyChunks(R13)(DI*8), 0, chunk)

// func sweep(m *Memory, rows *uint64, claims, changes, stamp uint64, decision *Swap) bool
TEXT ·sweep(SB), NOSPLIT, $0-49
	MOVQ m+0(FP), R8
	MOVQ Memory_self(R8), R10
	MOVQ Memory_base(R8), R11
	MOVQ Memory_lines(R8), R12
	MOVQ Memory_shared(R8), R13
	MOVQ rows+8(FP), SI
	MOVQ claims+16(FP), R9

acquire:
	DECQ R9
	JS   decide
	MOVQ (SI), DI
	ANDQ $~const_rowFlags, DI
	MOVQ 8(SI), AX
	MOVQ 24(SI), DX
	MOVQ AX, BX
	BTSQ $63, BX
	MOVQ stamp+32(FP), CX
	ADDQ $32, SI
	SWAP(acquiredLine, acquiredChunk)
	JMP  acquire

decide:
	MOVQ decision+40(FP), R9
	MOVQ Swap_At(R9), DI
	MOVQ (Swap_Old+Cell_Value)(R9), AX
	MOVQ (Swap_Old+Cell_Stamp)(R9), DX
	MOVQ (Swap_New+Cell_Value)(R9), BX
	MOVQ (Swap_New+Cell_Stamp)(R9), CX
	SWAP(decidedLine, decidedChunk)
	MOVQ changes+24(FP), R9

apply:
	DECQ  R9
	JS    applied
	MOVQ  (SI), DI
	MOVQ  8(SI), AX
	MOVQ  16(SI), BX
	MOVQ  24(SI), DX
	ADDQ  $32, SI
	TESTQ $const_rowGuard, DI
	JNZ   apply
	ANDQ  $~const_rowFlags, DI
	LEAQ  1(DX), CX
	SWAP(appliedLine, appliedChunk)
	JMP   apply

applied:
	MOVQ rows+8(FP), SI
	MOVQ claims+16(FP), R9

release:
	DECQ R9
	JS   released
	MOVQ (SI), DI
	ANDQ $~const_rowFlags, DI
	MOVQ 8(SI), AX
	BTSQ $63, AX
	MOVQ 16(SI), BX
	MOVQ stamp+32(FP), CX
	MOVQ CX, DX
	ADDQ $32, SI
	SWAP(releasedLine, releasedChunk)
	JMP  release

released:
	MOVB $1, ret+48(FP)
	RET

stop:
	MOVB $0, ret+48(FP)
	RET

// func prefetchLines(at uintptr)
TEXT ·prefetchLines(SB), NOSPLIT, $0-8
	MOVQ at+0(FP), AX
	PREFETCHT0 (AX)
	PREFETCHT0 64(AX)
	PREFETCHT0 128(AX)
	RET
