/* The console: one queue brings what is typed, and another takes what we print. */
#include "virtio.h"

#define CTRL_C	0x03
#define DELETE	0x7f

enum { RECEIVE, TRANSMIT };

static struct virtqueue queues[2];
static struct virtio_device console = { queues, COUNT_OF(queues) };

static char input[64], output[256];

/* A device can tell us nothing unless we have lent it a buffer to say it in. */
static void lend_input(void)
{
	virtqueue_send(&queues[RECEIVE], input, sizeof(input), DESCRIPTOR_WRITE);
}

void console_init(void)
{
	if (!pci_find(&console, VIRTIO_CONSOLE))
		panic("there is no console");
	virtio_start(&console, 0);
	lend_input();
}

/* The text is copied, as it may lie in a process, and as a terminal wants \r before each \n. */
void console_write(const char *text, u32 length)
{
	const char *end = text + length;

	while (text < end) {
		u32 filled = 0;

		while (text < end && filled < sizeof(output) - 1) {
			if (*text == '\n')
				output[filled++] = '\r';
			output[filled++] = *text++;
		}
		virtqueue_send(&queues[TRANSMIT], output, filled, 0);
		virtqueue_wait(&queues[TRANSMIT]);
	}
}

void print(const char *format, ...)
{
	char text[192];
	va_list args;

	va_start(args, format);
	console_write(text, format_text(text, sizeof(text), format, args));
	va_end(args);
}

static char read_key(void)
{
	static u32 next, end;

	while (next == end) {
		next = 0;
		end = virtqueue_wait(&queues[RECEIVE]);
		if (end > sizeof(input))
			panic("the console claims to have written %u bytes", end);
		if (end == 0)
			lend_input();
	}

	char key = input[next++];
	if (next == end)
		lend_input();
	return key;
}

void read_line(char *line, u32 size)
{
	u32 length = 0;

	for (char key; (key = read_key()) != '\r' && key != '\n';) {
		if (key == CTRL_C) {
			print("^C");
			length = 0;
			break;
		}
		if (key == DELETE || key == '\b') {
			if (length > 0) {
				length--;
				print("\b \b");
			}
		} else if ((u8)key >= ' ' && length < size - 1) {
			line[length++] = key;
			console_write(&key, 1);
		}
	}
	line[length] = '\0';
	print("\n");
}
