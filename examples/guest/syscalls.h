/* A system call is int 0x80, with its number in eax, arguments in ebx and ecx, result in eax. */
#pragma once

enum {
	SYS_EXIT,	/* status */
	SYS_WRITE,	/* text, length */
	SYS_FAULTS,	/* returns how many pages the process has been given so far */
};

/* What the shell's run command can ask of the user program. */
enum task { TASK_HELLO, TASK_HEAP, TASK_PRIMES, TASK_PEEK, TASK_HYPERCALL };

void user_main(enum task task);
