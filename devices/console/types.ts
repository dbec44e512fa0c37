/** What scripts give to a virtio console, and what they get from it. */

import type { Machine } from "../../runtime/machine.ts";
import type { VirtioOptions } from "../virtio/definition.ts";

/** The options of `virtioConsole`. */
export interface ConsoleOptions extends VirtioOptions, Omit<PortOptions, "name" | "console"> {
  /**
   * Whether port 0, Linux's `hvc0`, is there and takes the input of `vm.console`. By default it is
   * there, and takes that input unless the kernel's command line picks another console. The other
   * options of a port, given here, are port 0's.
   */
  console?: boolean;
  /** Ports 1 and up. A name stands for `{ name }`. */
  ports?: readonly (string | PortOptions)[];
  /** Room for ports, port 0 included: by default 8, or as many as are given. 1 turns MULTIPORT off. */
  maxPorts?: number;
}

/** A port. Without `input`, `output`, `socket` or `connect`, the script uses its streams. */
export interface PortOptions {
  /** Linux shows it in `/sys/class/virtio-ports/vportNpM/name`. */
  name?: string;
  /** Makes it a terminal, `hvcN`: always open, with its output logged in `vm.console`. */
  console?: boolean;
  /** A terminal's size. */
  columns?: number;
  rows?: number;
  /** A file or stream for the guest to read. */
  input?: string | URL | ReadableStream<Uint8Array>;
  /** A file or stream for what the guest writes. A file is appended to. */
  output?: string | URL | WritableStream<Uint8Array>;
  /** The path of a Unix socket to listen on, for one client at a time. */
  socket?: string;
  /** Makes the host's end out of callbacks, which run at the same instruction in every run. */
  connect?(link: PortLink, vm: Machine): PortEnd;
}

/** The way to the guest, for the host's end of a port. */
export interface PortLink {
  /** Queues bytes, which go to the guest while it has the port open. */
  send(bytes: Uint8Array): void;
  /** How many bytes are queued. */
  readonly pending: number;
  /** Opens or closes the host's end, which starts open. The guest gets what is queued first. */
  setOpen(open: boolean): void;
  /** While paused, the guest does not get its buffers back, and so soon stops writing. */
  setPaused(paused: boolean): void;
}

/** The host's end of a port. */
export interface PortEnd {
  receive(bytes: Uint8Array): void;
  /** The guest has opened or closed the port. */
  opened?(open: boolean): void;
  /** The guest has taken all that was queued. */
  drained?(): void;
  /** The port is unplugged, or the machine has stopped. */
  dispose?(): void | Promise<void>;
}

/** A port, as a script holds it. */
export interface Port {
  readonly id: number;
  readonly name: string | undefined;
  /** Whether the guest has it open. */
  readonly isOpen: boolean;
  /** What the guest writes. It ends when the port is unplugged or the machine stops. */
  readonly readable: ReadableStream<Uint8Array>;
  /** Closing it gives the guest an end of file. After that, this is a new stream. */
  readonly writable: WritableStream<Uint8Array>;
  /** Hears of the guest opening or closing the port. */
  on(event: "open" | "close", listener: () => void): Disposable;
  resize(columns: number, rows: number): void;
  /** Unplugs it. */
  remove(): Promise<void>;
}

/** What `vm.device("console0")` has besides what every device has. */
export interface ConsoleControls {
  readonly ports: readonly Port[];
  /** By name or number. */
  port(which: string | number): Port;
  /** Plugs a port in, whether or not the guest is running. */
  addPort(port: string | PortOptions): Promise<Port>;
}
