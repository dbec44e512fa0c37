/* The disk. A request is a chain of three buffers: what to do, the data, and how it went. */
#include "virtio.h"

#define PATIENCE_MS 2000

enum { READ, WRITE };

static struct virtqueue queue;
static struct virtio_device disk = { &queue, 1 };
static bool present, stuck;

/* Not on the stack: the device may still use these after we have given up on it. */
static struct { u32 type, priority; u64 sector; } header;
static volatile u8 status;

void block_init(void)
{
	present = pci_find(&disk, VIRTIO_BLOCK);
	if (!present)
		return;
	virtio_start(&disk, 0);

	volatile u32 *sectors = disk.config;
	print("disk: %u sectors, IRQ %u\n", *sectors, disk.irq);
}

/* Sends a chain: properly, or with one of the mistakes that the shell's bug command offers. */
static void submit(u16 head, enum driver_bug bug)
{
	struct descriptor *first = &queue.descriptors[head];

	if (bug == BUG_LOOP)
		first->next = head;
	if (bug == BUG_ADDRESS)
		first->address = (u32)&header;		/* virtual, where physical is due */
	if (bug == BUG_DEAF)
		queue.available.flags = AVAILABLE_NO_INTERRUPT;

	virtqueue_offer(&queue, head);
	if (bug != BUG_SILENT)
		virtqueue_notify(&queue);
}

static bool wait_for_answer(void)
{
	u32 deadline = deadline_in(PATIENCE_MS), written;
	void *answered;

	irq_disable();
	while (!(answered = virtqueue_take(&queue, &written)) && !has_passed(deadline))
		halt();
	irq_enable();
	return answered;
}

/* Returns what went wrong, or NULL. */
static const char *request(u32 type, u32 sector, void *data, enum driver_bug bug)
{
	struct buffer buffers[] = {
		{ &header, sizeof(header), 0 },
		{ data, SECTOR_SIZE, type == READ ? DESCRIPTOR_WRITE : 0 },
		{ (void *)&status, sizeof(status), DESCRIPTOR_WRITE },
	};

	if (!present)
		return "there is no disk";

	/* The reset waits until now, which leaves a stuck ring as it was for you to look at. */
	if (stuck)
		virtio_start(&disk, 0);

	header.type = type;
	header.sector = sector;
	submit(virtqueue_chain(&queue, buffers, COUNT_OF(buffers)), bug);
	stuck = !wait_for_answer();
	if (stuck)
		return "the disk does not answer";
	return status ? "the disk reports an error" : NULL;
}

const char *block_read(u32 sector, void *data, enum driver_bug bug)
{
	return request(READ, sector, data, bug);
}

const char *block_write(u32 sector, void *data)
{
	return request(WRITE, sector, data, NO_BUG);
}
