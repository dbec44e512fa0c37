/* The ways into the kernel and out of it. */
#include "layout.h"
#include "lguest.h"

#define IRQ_ENABLED	lguest_data	/* the first field */

/* Where struct trap_frame keeps eip. */
#define FRAME_EIP	40

/*
 * The CPU does not say which vector brought it here, so each has a stub that does. A few faults
 * push an error code; the other stubs push a zero, so that all frames look alike.
 */
.macro stub vector
	.if !(\vector == 8 || (\vector >= 10 && \vector <= 14) || \vector == 17)
	push $0
	.endif
	push $\vector
	jmp trap_entry
.endm

	.section .rodata
	.globl trap_stubs
trap_stubs:				/* the address of each stub, by vector */

	.text
	.type trap_stub, @function
trap_stub:
	.set .Lvector, 0
	.rept FIRST_IRQ_VECTOR + IRQ_COUNT
1:	stub .Lvector
	.pushsection .rodata
	.long 1b
	.popsection
	.set .Lvector, .Lvector + 1
	.endr
	.size trap_stub, . - trap_stub

	.globl syscall_stub
	.type syscall_stub, @function
syscall_stub:
	stub SYSCALL_VECTOR
	.size syscall_stub, . - syscall_stub

	.globl noirq_iret
	.type trap_entry, @function
trap_entry:
	pusha				/* completes the struct trap_frame */
	cld
	mov %esp, %ebx

	/* Pose as a function that the interrupted code called, so that backtraces go through. */
	push FRAME_EIP(%ebx)
	push %ebp
	mov %esp, %ebp

	push %ebx
	call handle_trap
	mov %ebx, %esp
	popa
	add $8, %esp			/* the vector and the error code */

	/*
	 * At ring 1, iret cannot restore the interrupt flag, so we copy the saved eflags to where
	 * the Host looks. That opens a gap of one instruction in which another interrupt could pile
	 * onto this stack, and another onto that. So the Host is told to keep off noirq_iret.
	 */
	push 8(%esp)
	pop IRQ_ENABLED
noirq_iret:
	iret
	.size trap_entry, . - trap_entry

/* int enter_user(void *eip, u32 esp): runs a process, and returns what it gives leave_user. */
	.globl enter_user
	.type enter_user, @function
enter_user:
	mov 4(%esp), %eax
	mov 8(%esp), %edx
	pusha
	mov %esp, waiting_stack
	xor %ebp, %ebp

	/* The only way down to ring 3 is to return there, so forge the frame of a trap. */
	push $USER_DS
	push %edx
	push $EFLAGS_IF
	push $USER_CS
	push %eax
	iret
	.size enter_user, . - enter_user

/* void leave_user(int status): drops the process's stacks, and returns from enter_user. */
	.globl leave_user
	.type leave_user, @function
leave_user:
	mov 4(%esp), %eax
	mov waiting_stack, %esp
	mov %eax, 28(%esp)		/* where popa will find eax */
	popa
	ret
	.size leave_user, . - leave_user

	.lcomm waiting_stack, 4
