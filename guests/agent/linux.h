/* As much of Linux's i386 system call interface as the agent needs. It has no C library. */

typedef unsigned int u32;

enum {
	SYS_EXIT = 1, SYS_FORK = 2, SYS_READ = 3, SYS_WRITE = 4, SYS_OPEN = 5, SYS_CLOSE = 6,
	SYS_WAITPID = 7, SYS_EXECVE = 11, SYS_CHDIR = 12, SYS_KILL = 37, SYS_SIGNAL = 48,
	SYS_IOCTL = 54, SYS_FCNTL = 55, SYS_DUP2 = 63, SYS_SETSID = 66, SYS_POLL = 168,
	SYS_PIPE2 = 331,
};

enum { ENOENT = 2, EINTR = 4, EAGAIN = 11, ENOTDIR = 20 };
enum { SIGINT = 2, SIGQUIT = 3, SIGPIPE = 13, SIGCHLD = 17 };
enum { SIG_DFL = 0, SIG_IGN = 1 };
enum { O_RDWR = 2, O_NONBLOCK = 04000, O_CLOEXEC = 02000000 };
enum { POLLIN = 1, POLLOUT = 4 };
enum { F_SETFL = 4, FIONREAD = 0x541b, WNOHANG = 1, PATH_MAX = 4096 };
enum { STDIN, STDOUT, STDERR };

struct pollfd {
	int fd;
	short events, revents;
};

/* Returns minus the error number on failure. A call that a signal interrupts is made again. */
static int system_call(int number, int a, int b, int c)
{
	int result;

	do
		asm volatile("int $0x80"
			     : "=a"(result) : "a"(number), "b"(a), "c"(b), "d"(c) : "memory");
	while (result == -EINTR);
	return result;
}

#define call(name, a, b, c) system_call(SYS_##name, (int)(a), (int)(b), (int)(c))

static _Noreturn void quit(int status)
{
	for (;;)
		call(EXIT, status, 0, 0);
}
