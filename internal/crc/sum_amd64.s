#include "textflag.h"

// func sumShort(b []byte, shifts *[16]uint64) uint32
TEXT ·sumShort(SB), NOSPLIT, $0-36
	MOVQ b_base+0(FP), SI
	MOVQ b_len+8(FP), CX
	MOVL $-1, AX

	// The bytes that fill no lane come first, and join the first lane's chain.
	TESTL $31, CX
	JZ    lanes

byte:
	TESTL  $7, CX
	JZ     word
	CRC32B (SI), AX
	INCQ   SI
	DECL   CX
	JMP    byte

word:
	TESTL  $31, CX
	JZ     lanes
	CRC32Q (SI), AX
	ADDQ   $8, SI
	SUBL   $8, CX
	JMP    word

lanes:
	SHRL $5, CX
	JZ   done
	MOVQ shifts+24(FP), DI
	PXOR X0, X0

lane:
	CRC32Q    (SI), AX
	CRC32Q    8(SI), AX
	CRC32Q    16(SI), AX
	DECL      CX
	JZ        last
	CRC32Q    24(SI), AX
	MOVQ      AX, X1
	MOVQ      -8(DI)(CX*8), X2
	PCLMULQDQ $0, X2, X1
	PXOR      X1, X0
	XORL      AX, AX
	ADDQ      $32, SI
	JMP       lane

last:
	MOVQ   X0, DX
	XORQ   24(SI), DX
	CRC32Q DX, AX

done:
	NOTL AX
	MOVL AX, ret+32(FP)
	RET
