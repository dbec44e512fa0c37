/*
 * Virtio 1.0. A driver and a device pass buffers to each other through a virtqueue, which is three
 * arrays in our memory:
 *
 *   descriptors  each names one buffer; a request is a chain of them
 *   available    the heads of the chains that we have offered; we write it
 *   used         the heads of the chains that the device is done with; it writes it
 *
 * The last two are rings. Their indices count up for ever, and are taken modulo the size.
 */
#pragma once

#include "kernel.h"

enum { VIRTIO_NET = 1, VIRTIO_BLOCK = 2, VIRTIO_CONSOLE = 3 };

/* Small enough to see whole, with the prompt's ring command. */
#define QUEUE_SIZE 8

#define DESCRIPTOR_NEXT		1	/* the chain goes on */
#define DESCRIPTOR_WRITE	2	/* the device writes this buffer; otherwise it reads it */
#define AVAILABLE_NO_INTERRUPT	1
#define USED_NO_NOTIFY		1

struct virtqueue {
	struct descriptor {
		u64 address;
		u32 length;
		u16 flags, next;
	} descriptors[QUEUE_SIZE] ALIGNED(16);
	volatile struct {
		u16 flags, index;
		u16 heads[QUEUE_SIZE];
		u16 used_event;		/* for a feature that we do not ask for */
	} available;
	volatile struct {
		u16 flags, index;
		struct { u32 head, written; } chains[QUEUE_SIZE];
		u16 available_event;	/* likewise */
	} used;

	/* The rest is our own book-keeping. */
	u16 number;
	volatile u16 *doorbell;
	u16 first_free, free_count;	/* the free descriptors are a list, through next */
	volatile u16 announced;		/* used.index as of the last interrupt */
	u16 taken;			/* how far we have read the used ring */
};

struct buffer {
	void *data;
	u32 length;
	u16 flags;			/* DESCRIPTOR_WRITE, or 0 */
};

/* The registers that every device has. Those from queue_size on belong to the selected queue. */
struct common_registers {
	u32 device_feature_select, device_features;
	u32 driver_feature_select, driver_features;
	u16 config_vector, queue_count;
	u8 status, config_generation;
	u16 queue_select, queue_size, queue_vector, queue_enable, queue_notify_offset;
	struct { u32 low, high; } queue_descriptors, queue_available, queue_used;
};

struct virtio_device {
	/* The driver fills these in. */
	struct virtqueue *queues;
	u32 queue_count;
	void (*on_interrupt)(void);	/* optional */

	/* pci_find fills these in. */
	volatile struct common_registers *common;
	volatile u8 *interrupt_status;
	volatile void *config;		/* each type of device has its own */
	volatile char *doorbells;
	u32 doorbell_spacing;
	u32 irq;
};

/* pci.c */
bool pci_find(struct virtio_device *device, u32 type);

/* virtio.c */
u32 virtio_start(struct virtio_device *device, u32 wanted_features);
u16 virtqueue_chain(struct virtqueue *queue, const struct buffer *buffers, u32 count);
void virtqueue_offer(struct virtqueue *queue, u16 head);
void virtqueue_notify(struct virtqueue *queue);
void virtqueue_send(struct virtqueue *queue, void *data, u32 length, u16 flags);
void *virtqueue_take(struct virtqueue *queue, u32 *written);
u32 virtqueue_wait(struct virtqueue *queue);
