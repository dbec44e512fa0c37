/* What all drivers share: the handshake with a device, and the driver's side of a virtqueue. */
#include "virtio.h"

/* The steps of the handshake, each a bit of the status register. */
#define ACKNOWLEDGE	1
#define DRIVER		2
#define FEATURES_OK	8
#define DRIVER_OK	4

/* Feature 32, so bit 0 of the second word: we speak virtio 1.0, not its forerunner. */
#define VERSION_1	1

static void virtio_interrupt(void *argument)
{
	struct virtio_device *device = argument;

	/* Reading this clears it. It is zero if the device did not call. */
	if (!*device->interrupt_status)
		return;
	for (u32 i = 0; i < device->queue_count; i++)
		device->queues[i].announced = device->queues[i].used.index;
	if (device->on_interrupt)
		device->on_interrupt();
}

static u32 negotiate(volatile struct common_registers *common, u32 wanted)
{
	common->device_feature_select = 0;
	u32 agreed = common->device_features & wanted;

	common->driver_feature_select = 0;
	common->driver_features = agreed;
	common->driver_feature_select = 1;
	common->driver_features = VERSION_1;
	return agreed;
}

static void start_queue(struct virtio_device *device, u16 number)
{
	volatile struct common_registers *common = device->common;
	struct virtqueue *queue = memset(&device->queues[number], 0, sizeof(*queue));

	queue->number = number;
	queue->free_count = QUEUE_SIZE;
	for (u32 i = 0; i < QUEUE_SIZE; i++)
		queue->descriptors[i].next = (i + 1) % QUEUE_SIZE;

	common->queue_select = number;
	common->queue_size = QUEUE_SIZE;
	common->queue_descriptors.low = to_physical(queue->descriptors);
	common->queue_available.low = to_physical(&queue->available);
	common->queue_used.low = to_physical(&queue->used);
	common->queue_enable = 1;
	queue->doorbell = (u16 *)(device->doorbells +
				  common->queue_notify_offset * device->doorbell_spacing);
}

/* Resets a device and brings it up. Returns the wanted features that it has. */
u32 virtio_start(struct virtio_device *device, u32 wanted_features)
{
	volatile struct common_registers *common = device->common;

	common->status = 0;
	while (common->status != 0)
		;
	common->status |= ACKNOWLEDGE;
	common->status |= DRIVER;

	u32 features = negotiate(common, wanted_features);
	common->status |= FEATURES_OK;
	if (!(common->status & FEATURES_OK))
		panic("the device on IRQ %u refused our features", device->irq);

	for (u32 i = 0; i < device->queue_count; i++)
		start_queue(device, i);
	irq_attach(device->irq, virtio_interrupt, device);
	common->status |= DRIVER_OK;
	return features;
}

/* Sending a request takes three steps. First, describe its buffers. Returns the chain's head. */
u16 virtqueue_chain(struct virtqueue *queue, const struct buffer *buffers, u32 count)
{
	u16 head = queue->first_free;

	if (count > queue->free_count)
		panic("queue %u is out of descriptors", queue->number);
	queue->free_count -= count;
	for (u32 i = 0; i < count; i++) {
		struct descriptor *descriptor = &queue->descriptors[queue->first_free];

		descriptor->address = to_physical(buffers[i].data);
		descriptor->length = buffers[i].length;
		descriptor->flags = buffers[i].flags | (i + 1 < count ? DESCRIPTOR_NEXT : 0);
		queue->first_free = descriptor->next;
	}
	return head;
}

/* Second, publish it. The index moves last: the device may look at any moment. */
void virtqueue_offer(struct virtqueue *queue, u16 head)
{
	queue->available.heads[queue->available.index % QUEUE_SIZE] = head;
	barrier();
	queue->available.index++;
}

/* Third, ring the bell. That costs a trip to the Host, so the device may ask us not to. */
void virtqueue_notify(struct virtqueue *queue)
{
	if (!(queue->used.flags & USED_NO_NOTIFY))
		*queue->doorbell = queue->number;
}

/* All three, for a chain of one buffer. */
void virtqueue_send(struct virtqueue *queue, void *data, u32 length, u16 flags)
{
	struct buffer buffer = { data, length, flags };

	virtqueue_offer(queue, virtqueue_chain(queue, &buffer, 1));
	virtqueue_notify(queue);
}

static void free_chain(struct virtqueue *queue, u16 head)
{
	struct descriptor *last = &queue->descriptors[head];

	for (queue->free_count++; last->flags & DESCRIPTOR_NEXT; queue->free_count++)
		last = &queue->descriptors[last->next];
	last->next = queue->first_free;
	queue->first_free = head;
}

/*
 * Takes back a chain that the device is done with, and returns its first buffer, or NULL. We go by
 * what interrupts have announced, so a lost interrupt stalls us as it would a real driver.
 */
void *virtqueue_take(struct virtqueue *queue, u32 *written)
{
	if (queue->taken == queue->announced)
		return NULL;

	u32 slot = queue->taken++ % QUEUE_SIZE;
	u16 head = queue->used.chains[slot].head;

	*written = queue->used.chains[slot].written;
	free_chain(queue, head);
	return to_virtual(queue->descriptors[head].address);
}

/* Sleeps until a chain comes back. Returns how many bytes the device wrote. */
u32 virtqueue_wait(struct virtqueue *queue)
{
	u32 written;

	irq_disable();
	while (!virtqueue_take(queue, &written))
		halt();
	irq_enable();
	return written;
}
