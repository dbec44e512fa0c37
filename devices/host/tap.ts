/** Makes a tap device, and sets the host's end of it up. */

import { cString, viewOf } from "../../runtime/bytes.ts";
import { check, libc, O_CLOEXEC, O_NONBLOCK, O_RDWR } from "./libc.ts";

const TUNSETIFF = 0x400454can;
const TUNSETOFFLOAD = 0x400454d0n;
const TUNSETVNETHDRSZ = 0x400454d8n;
const SIOCGIFFLAGS = 0x8913n;
const SIOCSIFFLAGS = 0x8914n;
const SIOCSIFADDR = 0x8916n;
const SIOCSIFNETMASK = 0x891cn;
const SIOCSIFMTU = 0x8922n;
const SIOCGIFINDEX = 0x8933n;
const SIOCBRADDIF = 0x89a2n;
const IFF = { UP: 1, TAP: 2, NO_PI: 0x1000, VNET_HDR: 0x4000 };
/** Checksums, and TCP segmentation for IPv4 and IPv6, with ECN. */
const ALL_OFFLOADS = 0xfn;
const AF_INET = 2;
const SOCK_DGRAM = 2;

/** `struct ifreq` is a name and then a value. */
const NAME_SIZE = 16;
const REQUEST_SIZE = 40;
const PRIVILEGE = "that takes root or CAP_NET_ADMIN, or a tap device that root has made for you";

export interface TapSetup {
  /** By default the kernel picks one. A device that exists already is attached to. */
  readonly name?: string;
  /** The size of the virtio header that goes before each frame. */
  readonly headerSize: number;
  readonly offloads: boolean;
  readonly mtu?: number;
  readonly address?: Uint8Array;
  /** By default, that of the address's class. */
  readonly prefix?: number;
  readonly bridge?: string;
}

/** The descriptor does not block. Closing it removes a device that was made here. */
export function openTap(setup: TapSetup): { fd: number; name: string } {
  const c = libc("a tap device");
  const flags = O_RDWR | O_NONBLOCK | O_CLOEXEC;
  const fd = check(c.open(cString("/dev/net/tun"), flags), "open /dev/net/tun", PRIVILEGE);
  try {
    const request = requestFor(setup.name ?? "tap%d", IFF.TAP | IFF.NO_PI | IFF.VNET_HDR);
    const action = `make the tap device ${setup.name ?? ""}`.trim();
    check(c.ioctl(fd, TUNSETIFF, request), action, PRIVILEGE);
    const name = new TextDecoder().decode(request.subarray(0, request.indexOf(0)));
    check(c.ioctl(fd, TUNSETVNETHDRSZ, Int32Array.of(setup.headerSize)), action);
    check(c.ioctlValue(fd, TUNSETOFFLOAD, setup.offloads ? ALL_OFFLOADS : 0n), action);
    configure(name, setup);
    return { fd, name };
  } catch (error) {
    c.close(fd);
    throw error;
  }
}

function configure(name: string, { mtu, address, prefix, bridge }: TapSetup): void {
  const c = libc();
  // Interfaces are set up through a socket, and any will do.
  const socket = check(c.socket(AF_INET, SOCK_DGRAM | O_CLOEXEC, 0), "make a socket");
  const control = (code: bigint, request: Uint8Array<ArrayBuffer>, action: string): number => {
    check(c.ioctl(socket, code, request), action, PRIVILEGE);
    return viewOf(request).getInt32(NAME_SIZE, true);
  };
  try {
    if (mtu) control(SIOCSIFMTU, requestFor(name, mtu), `give ${name} the MTU ${mtu}`);
    if (address) {
      const action = `give ${name} the address ${address.join(".")}`;
      control(SIOCSIFADDR, addressRequest(name, viewOf(address).getUint32(0)), action);
      if (prefix) control(SIOCSIFNETMASK, addressRequest(name, -1 << 32 - prefix), action);
    }
    if (bridge) {
      const action = `add ${name} to the bridge ${bridge}`;
      const index = control(SIOCGIFINDEX, requestFor(name), action);
      control(SIOCBRADDIF, requestFor(bridge, index), action);
    }
    const flags = control(SIOCGIFFLAGS, requestFor(name), `look at ${name}`);
    if (!(flags & IFF.UP)) {
      control(SIOCSIFFLAGS, requestFor(name, flags | IFF.UP), `bring ${name} up`);
    }
  } finally {
    c.close(socket);
  }
}

function requestFor(name: string, value = 0): Uint8Array<ArrayBuffer> {
  const request = new Uint8Array(REQUEST_SIZE);
  new TextEncoder().encodeInto(name, request.subarray(0, NAME_SIZE - 1));
  viewOf(request).setInt32(NAME_SIZE, value, true);
  return request;
}

/** The value is a `struct sockaddr_in`. */
function addressRequest(name: string, address: number): Uint8Array<ArrayBuffer> {
  const request = requestFor(name, AF_INET);
  viewOf(request).setUint32(NAME_SIZE + 4, address);
  return request;
}
