#include "textflag.h"

// func extendedFeatures() uint32
TEXT ·extendedFeatures(SB), NOSPLIT, $0-4
	MOVL $0, ret+0(FP)
	XORL AX, AX
	CPUID
	CMPL AX, $7
	JCS  done
	MOVL $7, AX
	XORL CX, CX
	CPUID
	MOVL BX, ret+0(FP)

done:
	RET

// func clwb(line unsafe.Pointer)
TEXT ·clwb(SB), NOSPLIT, $0-8
	MOVQ line+0(FP), AX
	CLWB (AX)
	RET

// func clflushopt(line unsafe.Pointer)
TEXT ·clflushopt(SB), NOSPLIT, $0-8
	MOVQ       line+0(FP), AX
	CLFLUSHOPT (AX)
	RET

// func clflush(line unsafe.Pointer)
TEXT ·clflush(SB), NOSPLIT, $0-8
	MOVQ    line+0(FP), AX
	CLFLUSH (AX)
	RET

// func sfence()
TEXT ·sfence(SB), NOSPLIT, $0-0
	SFENCE
	RET
