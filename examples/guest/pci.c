/* Finding a virtio device on the PCI bus. Each in and out faults, and the Host plays the bus. */
#include "virtio.h"

#define ADDRESS_PORT	0xcf8
#define DATA_PORT	0xcfc
#define ADDRESS_ENABLE	0x80000000
#define SLOTS		32

/* Offsets in a slot's configuration space. */
#define PCI_ID			0x00
#define PCI_COMMAND		0x04
#define PCI_BARS		0x10
#define PCI_CAPABILITIES	0x34
#define PCI_IRQ			0x3c

#define COMMAND_MEMORY		2	/* the device may answer at its addresses */
#define COMMAND_BUS_MASTER	4	/* it may read and write our memory */
#define BAR_FLAGS		0xf

#define VIRTIO_ID(type)		((0x1040 + (type)) << 16 | 0x1af4)
#define VIRTIO_CAPABILITY	9

/* A virtio capability says where one group of registers is. */
enum { COMMON = 1, DOORBELLS, INTERRUPT_STATUS, DEVICE_CONFIG };
struct capability {
	u8 id, next, length, group;
	u8 bar, padding[3];
	u32 offset, size;
	u32 doorbell_spacing;		/* for DOORBELLS only */
};

static void pci_select(u32 slot, u32 offset)
{
	u32 address = ADDRESS_ENABLE | slot << 11 | offset;

	asm volatile("outl %0, %w1" : : "a"(address), "d"(ADDRESS_PORT));
}

static u32 pci_read(u32 slot, u32 offset)
{
	u32 value;

	pci_select(slot, offset);
	asm volatile("inl %w1, %0" : "=a"(value) : "d"(DATA_PORT));
	return value;
}

static void pci_command(u32 slot, u16 command)
{
	pci_select(slot, PCI_COMMAND);
	asm volatile("outw %0, %w1" : : "a"(command), "d"(DATA_PORT));
}

static struct capability read_capability(u32 slot, u32 offset)
{
	union {
		struct capability capability;
		u32 words[sizeof(struct capability) / 4];
	} as;

	for (u32 i = 0; i < COUNT_OF(as.words); i++)
		as.words[i] = pci_read(slot, offset + 4 * i);
	return as.capability;
}

static void map_group(struct virtio_device *device, u32 slot, struct capability *capability)
{
	u32 bar = pci_read(slot, PCI_BARS + 4 * capability->bar) & ~BAR_FLAGS;
	u32 address = bar + capability->offset;

	switch (capability->group) {
	case COMMON:
		device->common = map_device(address);
		break;
	case DOORBELLS:
		device->doorbells = map_device(address);
		device->doorbell_spacing = capability->doorbell_spacing;
		break;
	case INTERRUPT_STATUS:
		device->interrupt_status = map_device(address);
		break;
	case DEVICE_CONFIG:
		device->config = map_device(address);
		break;
	}
}

/* Maps the registers of the first device of a type. Returns false if there is none. */
bool pci_find(struct virtio_device *device, u32 type)
{
	u32 slot = 0;

	while (pci_read(slot, PCI_ID) != VIRTIO_ID(type))
		if (++slot == SLOTS)
			return false;

	pci_command(slot, COMMAND_MEMORY | COMMAND_BUS_MASTER);
	device->irq = (u8)pci_read(slot, PCI_IRQ);
	for (u8 offset = pci_read(slot, PCI_CAPABILITIES); offset;) {
		struct capability capability = read_capability(slot, offset);

		if (capability.id == VIRTIO_CAPABILITY)
			map_group(device, slot, &capability);
		offset = capability.next;
	}
	return true;
}
