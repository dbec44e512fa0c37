/*
 * The agent in a guest that knows nothing of it. The kernel starts it as process 1, from the
 * archive that guests/carry-agent.ts adds to the initrd. It leaves a watcher behind, and then does
 * what the kernel would have done: runs the initrd's init, or mounts the root disk and runs its.
 */

#include "agent.h"

#define FOLDER "/.ringside"
#define MOUNT_POINT FOLDER "/mount"

enum {
	CONSOLE_DEVICE = 5 << 8 | 1,
	SAMPLE_MS = 100,
	/* Longer than the `sleep 1` of a script that waits for something. */
	QUIET_MS = 1500,
	/* Longer than an initrd pauses on its way to the root disk, as for `rootdelay=`. */
	INITRD_QUIET_MS = 15000,
	LONGEST_BOOT_MS = 60000,
	DISK_PATIENCE_MS = 10000,
	PORT_PATIENCE_MS = 3000,
};

/* Open folders. The second has a file for each setting of the kernel's command line. */
static int proc, settings;

/* runtime/debug/commands/missing-driver.ts reads these lines. */
static void complain(const char *problem, const char *subject)
{
	static char line[2 * PATH_MAX];
	int console = open_device(CONSOLE_DEVICE, O_WRONLY);

	append(append(append(append(line, "\nringside-agent: "), problem), subject), "\n");
	print(console, line);
	call(CLOSE, console);
}

/* Mounts a file system where only the folder that is returned can reach it. */
static int open_private(const char *type, const char *option)
{
	if (call(MOUNT, type, MOUNT_POINT, type) < 0) {
		complain("the kernel lacks ", option);
		return -ENOENT;
	}
	int folder = call(OPEN, MOUNT_POINT, O_CLOEXEC);

	call(UMOUNT2, MOUNT_POINT, MNT_DETACH);
	return folder;
}

/* The watcher */

/* The end of "0.20 0.18 0.12 1/80 1206": how many tasks can run, of how many, and the newest. */
static const char *activity(void)
{
	const char *text = read_text(proc, "loadavg");

	for (int spaces = 0; *text && spaces < 3; text++)
		spaces += *text == ' ';
	return text;
}

/* Waits until nothing has run or started for `quiet_ms`, or until `path` is gone. */
static void await_quiet(int quiet_ms, const char *path)
{
	static char last[PATH_MAX];

	for (int waited = 0, quiet = 0; quiet < quiet_ms && waited < LONGEST_BOOT_MS;) {
		if (call(ACCESS, path, 0) < 0)
			return;
		pause_for(SAMPLE_MS);
		const char *now = activity();

		waited += SAMPLE_MS;
		quiet = starts_with(now, "1/") && starts_with(now, last) ? quiet + SAMPLE_MS : 0;
		append(last, now);
	}
}

/* No init says when it is done. A guest has booted when it is on its root, and has gone quiet. */
static void await_boot(void)
{
	const char *root = read_text(settings, "root");

	if (*root && !starts_with(root, "/dev/ram"))
		await_quiet(INITRD_QUIET_MS, FOLDER);
	await_quiet(QUIET_MS, "/");
}

static void load_drivers(char **variables)
{
	static const char *const command[] = {
		"sh", "-c", "exec >/dev/null 2>&1; PATH=/sbin:/usr/sbin:/bin:/usr/bin;"
		"modprobe virtio_pci; modprobe virtio_console", 0
	};
	int pid = call(FORK, 0);

	if (pid == 0)
		quit(call(EXECVE, "/bin/sh", command, variables));
	call(WAITPID, pid, 0, 0);
}

/* The pipe closes when process 1 has become init. */
static _Noreturn void watch(int *pipe, char **variables)
{
	char nothing;

	call(SETSID, 0);
	call(CLOSE, pipe[1]);
	call(READ, pipe[0], &nothing, 1);
	await_boot();
	int port = open_port(0);

	if (port < 0) {
		load_drivers(variables);
		port = open_port(PORT_PATIENCE_MS);
	}
	if (port < 0)
		complain("no port to the host", "");
	for (;; port = open_port(LONGEST_BOOT_MS)) {
		if (port < 0)
			continue;
		int pid = call(CLONE, CLONE_FS | SIGCHLD);

		if (pid == 0)
			serve(port);
		call(CLOSE, port);
		call(WAITPID, pid, 0, 0);
	}
}

/* The root disk */

/* Makes the node of a disk such as /dev/vda1, which the kernel may take a moment to find. */
static int make_disk_node(const char *root)
{
	static char path[2 * PATH_MAX];

	append(append(append(path, "class/block/"), root + length_of("/dev/")), "/dev");
	for (int waited = 0; waited < DISK_PATIENCE_MS; waited += SAMPLE_MS) {
		int number = device_number(read_text(sys, path));

		if (number) {
			call(MKNOD, root, S_IFBLK | OWNER_ONLY, number);
			return 1;
		}
		pause_for(SAMPLE_MS);
	}
	return 0;
}

/* Tries each word of `types`. Like the kernel, it settles for reading a disk that is read-only. */
static int mount_as_any(const char *root, const char *types, int flags, const char *options)
{
	static char type[PATH_MAX];

	while (*types) {
		char *end = type;

		while (*types > ' ' && *types != ',')
			*end++ = *types++;
		*end = 0;
		int result = *type ? call(MOUNT, root, MOUNT_POINT, type, flags, options) : -ENOENT;

		if (result == -EACCES)
			result = call(MOUNT, root, MOUNT_POINT, type, flags | MS_RDONLY, options);
		if (result == 0)
			return 1;
		types += *types != 0;
	}
	return 0;
}

/* The lines of /proc/filesystems that do not start with "nodev". */
static void list_disk_types(char *list)
{
	int keep = 0;

	for (const char *text = read_text(proc, "filesystems"), *at = text; *at; at++) {
		if (at == text || at[-1] == '\n')
			keep = *at == '\t';
		if (keep)
			*list++ = *at;
	}
	*list = 0;
}

static _Noreturn void give_up(const char *problem, const char *subject)
{
	complain(problem, subject);
	quit(1);
}

static void enter_root_disk(void)
{
	static char root[PATH_MAX], types[PATH_MAX];
	int flags = MS_SILENT | (*read_text(settings, "rw") ? 0 : MS_RDONLY);

	if (append(root, read_text(settings, "root")) == root)
		give_up("the initrd has no init, and the command line has no root=", "");
	if (starts_with(root, "/dev/") && !make_disk_node(root))
		give_up("a root disk needs CONFIG_VIRTIO_BLK=y, and the kernel has no ", root);
	if (append(types, read_text(settings, "rootfstype")) == types)
		list_disk_types(types);
	if (!mount_as_any(root, types, flags, read_text(settings, "rootflags")))
		give_up("the kernel has no file system that can mount ", root);
	call(CHDIR, MOUNT_POINT);
	call(MOUNT, "devtmpfs", "dev", "devtmpfs");
	call(MOUNT, ".", "/", 0, MS_MOVE);
	call(CHROOT, ".");
}

static void try_init(const char *path, char **arguments, char **variables)
{
	arguments[0] = (char *)path;
	call(EXECVE, path, arguments, variables);
}

void be_first(char **arguments, char **variables)
{
	static const char *const usual[] = { "/sbin/init", "/etc/init", "/bin/init", "/bin/sh", 0 };
	int pipe[2];

	settings = call(OPEN, FOLDER, O_CLOEXEC);
	dev = open_private("ramfs", "CONFIG_RAMFS");
	sys = open_private("sysfs", "CONFIG_SYSFS");
	proc = open_private("proc", "CONFIG_PROC_FS");
	call(PIPE2, pipe, O_CLOEXEC);
	/*
	 * The watcher shares init's root folder, so it follows init onto a disk. It sends no signal
	 * when it ends, so init does not wait for it. systemd spares a name that starts with "@".
	 */
	if (call(CLONE, CLONE_FS) == 0) {
		arguments[0][0] = '@';
		watch(pipe, variables);
	}
	try_init(read_text(settings, "rdinit"), arguments, variables);
	if (call(ACCESS, arguments[0], 0) < 0)
		enter_root_disk();
	try_init(read_text(settings, "init"), arguments, variables);
	if (*arguments[0])
		give_up("cannot run ", arguments[0]);
	for (const char *const *path = usual; *path; path++)
		try_init(*path, arguments, variables);
	give_up("the guest has no init that can be run", "");
}
