/** A frame with the work still to be done on it, and the virtio header that says so. */

/** Nobody changes a packet, so one can go to many receivers. */
export interface Packet {
  readonly frame: Uint8Array;
  /** The sum of all from `start` on has yet to be stored at `offset` from there. */
  readonly checksum?: { readonly start: number; readonly offset: number };
  /** It stands for several TCP segments, each with `size` bytes after the same `headers`. */
  readonly segments?: Segments;
  /** Its checksums are known to be right. */
  readonly verified?: boolean;
}

export interface Segments {
  readonly version: 4 | 6;
  readonly ecn: boolean;
  readonly size: number;
  readonly headers: number;
}

/** `struct virtio_net_hdr`. */
export const HEADER = {
  FLAGS: 0,
  GSO_TYPE: 1,
  HDR_LEN: 2,
  GSO_SIZE: 4,
  CSUM_START: 6,
  CSUM_OFFSET: 8,
  NUM_BUFFERS: 10,
};
export const HEADER_SIZE = 12;
/** A legacy driver has no `num_buffers` unless it merges buffers. */
export const SHORT_HEADER_SIZE = 10;
export const HEADER_FLAG = { NEEDS_CSUM: 1, DATA_VALID: 2, RSC_INFO: 4 };
export const GSO = { NONE: 0, TCPV4: 1, TCPV6: 4, ECN: 0x80 };

/** One of a header's 16-bit fields. */
export function headerField(header: Uint8Array, offset: number): number {
  return header[offset] | header[offset + 1] << 8;
}

/** Takes a header at its word. */
export function decodePacket(bytes: Uint8Array, headerSize: number): Packet {
  const field = (offset: number): number => headerField(bytes, offset);
  const flags = bytes[HEADER.FLAGS];
  const type = bytes[HEADER.GSO_TYPE] & ~GSO.ECN;
  return {
    frame: bytes.subarray(headerSize),
    checksum: flags & HEADER_FLAG.NEEDS_CSUM
      ? { start: field(HEADER.CSUM_START), offset: field(HEADER.CSUM_OFFSET) }
      : undefined,
    segments: type === GSO.NONE ? undefined : {
      version: type === GSO.TCPV6 ? 6 : 4,
      ecn: (bytes[HEADER.GSO_TYPE] & GSO.ECN) !== 0,
      size: field(HEADER.GSO_SIZE),
      headers: field(HEADER.HDR_LEN),
    },
    verified: (flags & HEADER_FLAG.DATA_VALID) !== 0,
  };
}

/** A whole header, of which a legacy driver may get the first part only. */
export function encodeHeader({ checksum, segments, verified }: Packet, buffers = 0): Uint8Array {
  const header = new Uint8Array(HEADER_SIZE);
  // A DataView would move the array off the heap, which costs more than all the rest.
  const set = (offset: number, value: number): void => {
    header[offset] = value;
    header[offset + 1] = value >> 8;
  };
  if (checksum) {
    header[HEADER.FLAGS] = HEADER_FLAG.NEEDS_CSUM;
    set(HEADER.CSUM_START, checksum.start);
    set(HEADER.CSUM_OFFSET, checksum.offset);
  } else if (verified) header[HEADER.FLAGS] = HEADER_FLAG.DATA_VALID;
  if (segments) {
    const type = segments.version === 4 ? GSO.TCPV4 : GSO.TCPV6;
    header[HEADER.GSO_TYPE] = type | (segments.ecn ? GSO.ECN : 0);
    set(HEADER.HDR_LEN, segments.headers);
    set(HEADER.GSO_SIZE, segments.size);
  }
  set(HEADER.NUM_BUFFERS, buffers);
  return header;
}
