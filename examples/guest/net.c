/* The network card, and just enough of ARP, IP and ICMP to ping and be pinged. */
#include "virtio.h"

#define FEATURE_MAC	(1 << 5)
#define LONGEST_FRAME	1514
#define PATIENCE_MS	1000

/* The wire has the high byte first, and x86 the low. */
#define SWAP16(value)	__builtin_bswap16(value)

#define TYPE_IP		SWAP16(0x0800)
#define TYPE_ARP	SWAP16(0x0806)
#define ARP_ETHERNET	SWAP16(1)
#define ARP_REQUEST	SWAP16(1)
#define ARP_REPLY	SWAP16(2)
#define IP_VERSION_4	0x45		/* with a header of five words */
#define IP_ICMP		1
#define ECHO_REPLY	0
#define ECHO_REQUEST	8

struct mac { u8 bytes[6]; };

struct PACKED arp {
	u16 hardware, protocol;
	u8 hardware_length, protocol_length;
	u16 operation;
	struct mac sender_mac;
	u32 sender_ip;
	struct mac target_mac;
	u32 target_ip;
};

struct PACKED ip {
	u8 version, service;
	u16 length, id, fragment;
	u8 hops, protocol;
	u16 checksum;
	u32 from, to;
};

struct PACKED echo {
	u8 type, code;
	u16 checksum, id, sequence;
};

struct PACKED packet {
	u8 virtio_header[12];		/* for offloads; we use none, so it stays zero */
	struct mac to, from;
	u16 type;
	union {
		struct arp arp;
		struct PACKED { struct ip ip; struct echo echo; };
		u8 payload[LONGEST_FRAME - 14];
	};
};

#define HEADERS		offsetof(struct packet, payload)
#define SHORTEST_ECHO	(sizeof(struct ip) + sizeof(struct echo))

enum { RECEIVE, TRANSMIT };

static void net_interrupt(void);
static struct virtqueue queues[2];
static struct virtio_device card = { queues, COUNT_OF(queues), net_interrupt };
static bool present;

static struct packet incoming[QUEUE_SIZE / 2], outgoing[QUEUE_SIZE];

static const struct mac everyone = { { 0xff, 0xff, 0xff, 0xff, 0xff, 0xff } };
static struct mac our_mac = { { 0x02, 0, 0, 0, 0, 1 } };
u32 our_ip = IP(10, 0, 2, 15);

/* The ping in progress. The interrupt handler fills in what it learns. */
static struct {
	u32 ip;
	struct mac mac;
	u16 sequence;
	volatile bool found, answered;
} peer;

/* Call it with interrupts off, as the handler sends too. A full queue drops the packet. */
static void transmit(struct mac to, u16 type, const void *payload, u32 length)
{
	struct virtqueue *queue = &queues[TRANSMIT];

	if (queue->free_count == 0)
		return;

	/* Each descriptor has a buffer of its own. */
	struct packet *packet = &outgoing[queue->first_free];
	packet->to = to;
	packet->from = our_mac;
	packet->type = type;
	memcpy(packet->payload, payload, length);
	virtqueue_send(queue, packet, HEADERS + length, 0);
}

static void send_arp(u16 operation, struct mac mac, u32 ip)
{
	struct arp arp = {
		ARP_ETHERNET, TYPE_IP, sizeof(mac), sizeof(ip), operation, our_mac, our_ip, mac, ip,
	};

	transmit(mac, TYPE_ARP, &arp, sizeof(arp));
}

static u16 checksum(const void *data, u32 length)
{
	const u8 *bytes = data;
	u32 sum = 0;

	for (u32 i = 0; i < length; i++)
		sum += i % 2 ? bytes[i] << 8 : bytes[i];
	while (sum >> 16)
		sum = (sum & 0xffff) + (sum >> 16);
	return ~sum;
}

/* Sends the echo in a packet, which is length bytes with its IP header. */
static void send_echo(struct packet *packet, u32 length, u8 type, struct mac mac, u32 ip)
{
	packet->ip = (struct ip){
		.version = IP_VERSION_4, .length = SWAP16(length), .hops = 64,
		.protocol = IP_ICMP, .from = our_ip, .to = ip,
	};
	packet->ip.checksum = checksum(&packet->ip, sizeof(struct ip));
	packet->echo.type = type;
	packet->echo.checksum = 0;
	packet->echo.checksum = checksum(&packet->echo, length - sizeof(struct ip));
	transmit(mac, TYPE_IP, packet->payload, length);
}

static void receive_arp(struct arp *arp)
{
	if (arp->target_ip != our_ip)
		return;
	if (arp->operation == ARP_REQUEST)
		send_arp(ARP_REPLY, arp->sender_mac, arp->sender_ip);
	if (arp->sender_ip == peer.ip) {
		peer.mac = arp->sender_mac;
		peer.found = true;
	}
}

static void receive_ip(struct packet *packet, u32 received)
{
	struct ip *ip = &packet->ip;
	u32 length = SWAP16(ip->length);

	if (ip->version != IP_VERSION_4 || ip->protocol != IP_ICMP || ip->to != our_ip)
		return;
	if (length < SHORTEST_ECHO || length > received)
		return;
	if (packet->echo.type == ECHO_REQUEST)
		send_echo(packet, length, ECHO_REPLY, packet->from, ip->from);
	else if (packet->echo.type == ECHO_REPLY && packet->echo.sequence == SWAP16(peer.sequence))
		peer.answered = true;
}

static void lend(struct packet *packet)
{
	virtqueue_send(&queues[RECEIVE], packet, sizeof(*packet), DESCRIPTOR_WRITE);
}

static void net_interrupt(void)
{
	struct packet *packet;
	u32 written;

	while (virtqueue_take(&queues[TRANSMIT], &written))
		;
	while ((packet = virtqueue_take(&queues[RECEIVE], &written))) {
		/* Nothing that we understand is shorter than ARP. */
		if (written >= HEADERS + sizeof(struct arp) && written <= sizeof(*packet)) {
			if (packet->type == TYPE_ARP)
				receive_arp(&packet->arp);
			else if (packet->type == TYPE_IP)
				receive_ip(packet, written - HEADERS);
		}
		lend(packet);
	}
}

void net_init(void)
{
	present = pci_find(&card, VIRTIO_NET);
	if (!present)
		return;

	irq_disable();
	if (virtio_start(&card, FEATURE_MAC))
		for (u32 i = 0; i < sizeof(our_mac); i++)
			our_mac.bytes[i] = ((volatile u8 *)card.config)[i];
	for (u32 i = 0; i < COUNT_OF(incoming); i++)
		lend(&incoming[i]);
	irq_enable();
	print("net: %a, IRQ %u\n", our_ip, card.irq);
}

static bool wait_for(volatile bool *event)
{
	u32 deadline = deadline_in(PATIENCE_MS);

	while (!*event && !has_passed(deadline))
		halt();
	return *event;
}

/* Asks who has the address, and then pings them. Returns what went wrong, or NULL. */
const char *ping(u32 ip)
{
	static struct packet packet;

	if (!present)
		return "there is no network card";

	irq_disable();
	peer.ip = ip;
	peer.found = peer.answered = false;
	send_arp(ARP_REQUEST, everyone, ip);
	if (wait_for(&peer.found)) {
		packet.echo.sequence = SWAP16(++peer.sequence);
		send_echo(&packet, SHORTEST_ECHO, ECHO_REQUEST, peer.mac, ip);
		wait_for(&peer.answered);
	}
	irq_enable();

	if (!peer.found)
		return "nobody has that address";
	return peer.answered ? NULL : "no reply";
}
