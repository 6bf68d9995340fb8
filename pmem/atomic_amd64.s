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

// func swapMarkedCells(m *Memory, swaps []Swap) (done int, unmarked bool)
TEXT ·swapMarkedCells(SB), NOSPLIT, $0-41
	MOVQ m+0(FP), R8
	MOVQ swaps_base+8(FP), SI
	MOVQ Memory_self(R8), R10
	MOVQ Memory_base(R8), R11
	MOVQ Memory_lines(R8), R12
	MOVQ Memory_shared(R8), R13
	XORL R9, R9
	MOVB R9, unmarked+40(FP)

next:
	CMPQ R9, swaps_len+16(FP)
	JEQ  stop
	MOVQ Swap_At(SI), DI
	CMPQ DI, Memory_limit(R8)
	JAE  stop

	// 1. Announce.
	MOVQ DI, const_slotAt(R10)
	ADDQ $2, const_slotCount(R10)

	// 2. Write.
	MOVQ (Swap_Old+Cell_Value)(SI), AX
	MOVQ (Swap_Old+Cell_Stamp)(SI), DX
	MOVQ (Swap_New+Cell_Value)(SI), BX
	MOVQ (Swap_New+Cell_Stamp)(SI), CX
	LOCK
	CMPXCHG16B (R11)(DI*1)
	JNE  stop
	INCQ R9
	ADDQ $Swap__size, SI

	// 3. Test the line's mark, then the chunk's. BTQ takes its bit modulo 64.
	MOVQ DI, AX
	SHRQ $12, AX
	SHLQ $4, AX
	MOVQ (R12)(AX*1), DX
	SHRQ $6, DI
	BTQ  DI, DX
	JCC  mark
	SHRQ $16, AX
	MOVQ const_dirtyChunks(R13)(AX*8), DX
	SHRQ $12, DI
	BTQ  DI, DX
	JCS  next

mark:
	MOVB $1, unmarked+40(FP)

stop:
	MOVQ R9, done+32(FP)
	RET

// func prefetchLines(at uintptr)
TEXT ·prefetchLines(SB), NOSPLIT, $0-8
	MOVQ at+0(FP), AX
	PREFETCHT0 (AX)
	PREFETCHT0 64(AX)
	PREFETCHT0 128(AX)
	RET
