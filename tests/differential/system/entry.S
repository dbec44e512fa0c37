/* The way into the kernel, into a case, and back from the case's first trap. */

#define DATA0 0x10
#define FLAG_VM 0x20000
/* Offsets in struct cpu. */
#define CS 60
#define EFLAGS 64
#define ESP 68
#define SS 72
#define WORDS 23

	.text
	.long 0x1badb002, 0, -0x1badb002

	.globl _start
_start:	mov $kernel_stack_top, %esp
	call main

	.globl enter_case
enter_case:
	pusha
	mov %esp, kernel_esp
	mov $cpu, %esp
	/* An iret that stays at ring 0 takes no stack, so the frame moves to the case's own. */
	testl $FLAG_VM, EFLAGS(%esp)
	jnz 1f
	testl $3, CS(%esp)
	jnz 1f
	mov ESP(%esp), %edi
	sub $ESP, %edi
	mov %esp, %esi
	mov %edi, %esp
	mov $ESP / 4, %ecx
	rep movsl
1:	pop %gs
	pop %fs
	pop %es
	pop %ds
	popa
	add $8, %esp
	iret

	/* 16 bytes for each vector. */
	.balign 16
	.globl handlers
handlers:
	.set vector, 0
	.rept 64
	.if !(vector == 8 || (vector >= 10 && vector <= 14) || vector == 17)
	push $0
	.endif
	push $vector
	jmp leave_case
	.balign 16
	.set vector, vector + 1
	.endr

leave_case:
	pusha
	push %ds
	push %es
	push %fs
	push %gs
	push $0
	popf
	mov $DATA0, %eax
	mov %eax, %ds
	mov %eax, %es
	mov %esp, %esi
	mov $cpu, %edi
	mov $WORDS, %ecx
	rep movsl
	testl $FLAG_VM, cpu + EFLAGS
	jnz 1f
	testl $3, cpu + CS
	jnz 1f
	add $ESP, %esp
	mov %esp, cpu + ESP
	mov %ss, cpu + SS
1:	mov %eax, %ss
	mov kernel_esp, %esp
	popa
	ret

	.bss
kernel_esp:
	.skip 4
	.skip 8192
kernel_stack_top:

	.section .note.GNU-stack, "", @progbits
