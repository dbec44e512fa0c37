/* Finds the host's port among the virtio ports, and opens it. That takes sysfs, and no udev. */

#include "agent.h"

#define PORT_NAME "org.ringside.agent\n"
#define NODE ".ringside"

enum { FIRST_DELAY_MS = 2, LONGEST_DELAY_MS = 2000 };

int sys, dev;

/* Opens a character device, through a node that is gone at once. */
int open_device(int number, int flags)
{
	call(MKNODAT, dev, NODE, S_IFCHR | OWNER_ONLY, number);
	int fd = call(OPENAT, dev, NODE, flags | O_NOCTTY | O_CLOEXEC);

	call(UNLINKAT, dev, NODE, 0);
	return fd;
}

static int open_if_ours(int ports, const char *name)
{
	int folder = open_in(ports, name), port = -ENOENT;

	if (starts_with(read_text(folder, "name"), PORT_NAME))
		port = open_device(device_number(read_text(folder, "dev")), O_RDWR);
	call(CLOSE, folder);
	return port;
}

static int search(void)
{
	static char entries[PATH_MAX] __attribute__((aligned(8)));
	int ports = open_in(sys, "class/virtio-ports"), port = -ENOENT, size;

	while (port < 0 && (size = call(GETDENTS64, ports, entries, sizeof(entries))) > 0)
		for (int at = 0; port < 0 && at < size;) {
			struct dirent *entry = (void *)(entries + at);

			port = open_if_ours(ports, entry->name);
			at += entry->length;
		}
	call(CLOSE, ports);
	return port;
}

/* A port gets its name a moment after its driver has loaded. Negative if patience runs out. */
int open_port(int patience_ms)
{
	int port, waited = 0;

	while ((port = search()) < 0 && waited < patience_ms) {
		int delay = FIRST_DELAY_MS + waited / 4;

		if (delay > LONGEST_DELAY_MS)
			delay = LONGEST_DELAY_MS;
		pause_for(delay);
		waited += delay;
	}
	return port;
}
