/* As much of Linux's i386 system call interface as the agent needs. It has no C library. */

typedef unsigned int u32;

enum {
	SYS_EXIT = 1, SYS_FORK = 2, SYS_READ = 3, SYS_WRITE = 4, SYS_OPEN = 5, SYS_CLOSE = 6,
	SYS_WAITPID = 7, SYS_EXECVE = 11, SYS_CHDIR = 12, SYS_MKNOD = 14, SYS_GETPID = 20,
	SYS_MOUNT = 21, SYS_ACCESS = 33, SYS_KILL = 37, SYS_SIGNAL = 48, SYS_UMOUNT2 = 52,
	SYS_IOCTL = 54, SYS_FCNTL = 55, SYS_UMASK = 60, SYS_CHROOT = 61, SYS_DUP2 = 63,
	SYS_SETSID = 66, SYS_CLONE = 120, SYS_POLL = 168, SYS_GETDENTS64 = 220, SYS_OPENAT = 295,
	SYS_MKNODAT = 297, SYS_UNLINKAT = 301, SYS_PIPE2 = 331,
};

enum {
	ENOENT = 2, EINTR = 4, E2BIG = 7, ENOEXEC = 8, EAGAIN = 11, EACCES = 13, ENOTDIR = 20,
	ELIBACC = 79,
};
enum { SIGINT = 2, SIGQUIT = 3, SIGPIPE = 13, SIGCHLD = 17 };
enum { SIG_DFL = 0, SIG_IGN = 1 };
enum { O_WRONLY = 1, O_RDWR = 2, O_NOCTTY = 0400, O_NONBLOCK = 04000, O_CLOEXEC = 02000000 };
enum { S_IFCHR = 0020000, S_IFBLK = 0060000, OWNER_ONLY = 0600 };
enum { MS_RDONLY = 1, MS_MOVE = 0x2000, MS_SILENT = 0x8000, MNT_DETACH = 2 };
enum { POLLIN = 1, POLLOUT = 4 };
enum { F_SETFL = 4, FIONREAD = 0x541b, WNOHANG = 1, PATH_MAX = 4096, CLONE_FS = 0x200 };
enum { STDIN, STDOUT, STDERR };

struct pollfd {
	int fd;
	short events, revents;
};

struct dirent {
	u32 inode_and_offset[4];
	unsigned short length;
	char type, name[];
};

/* Returns minus the error number on failure. A call that a signal interrupts is made again. */
int system_call(int number, int a, int b, int c, int d, int e);

#define call_with(number, a, b, c, d, e, ...) \
	system_call(number, (int)(a), (int)(b), (int)(c), (int)(d), (int)(e))
#define call(name, ...) call_with(SYS_##name, __VA_ARGS__, 0, 0, 0, 0, 0)
