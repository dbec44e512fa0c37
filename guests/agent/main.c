/* The Linux guest's init runs the agent. In any other guest, the agent is what runs init. */

#include "agent.h"

enum { PATIENCE_MS = 60000 };

/* Linux leaves argc on the stack, and above it the arguments and the variables. */
asm(".globl _start; _start: push %esp; call run");

_Noreturn void run(int *stack)
{
	char **arguments = (char **)stack + 1;

	if (call(GETPID, 0) == 1)
		be_first(arguments, arguments + stack[0] + 1);
	sys = call(OPEN, "/sys", O_CLOEXEC);
	dev = call(OPEN, "/dev", O_CLOEXEC);
	int port = open_port(PATIENCE_MS);

	if (port < 0)
		quit(1);
	serve(port);
}
