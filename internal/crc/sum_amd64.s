#include "textflag.h"

// func sumShort(b []byte) uint32
TEXT ·sumShort(SB), NOSPLIT, $0-28
	MOVQ b_base+0(FP), SI
	MOVQ b_len+8(FP), CX
	MOVL $-1, AX
	SUBQ $32, CX
	JB   words

fours:
	CRC32Q (SI), AX
	CRC32Q 8(SI), AX
	CRC32Q 16(SI), AX
	CRC32Q 24(SI), AX
	ADDQ   $32, SI
	SUBQ   $32, CX
	JAE    fours

words:
	ANDL $31, CX
	JZ   done

word:
	CMPL   CX, $8
	JB     byte
	CRC32Q (SI), AX
	ADDQ   $8, SI
	SUBL   $8, CX
	JNZ    word
	JMP    done

byte:
	CRC32B (SI), AX
	INCQ   SI
	DECL   CX
	JNZ    byte

done:
	NOTL AX
	MOVL AX, ret+24(FP)
	RET
