/** The host's side of a vsock device: it sorts the driver's packets by connection. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine, WaitOptions } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { u32, u64 } from "../bytes.ts";
import type {
  Chain,
  ChainReader,
  Problem,
  Supply,
  VirtioBehavior,
  VirtioContext,
} from "../virtio/definition.ts";
import { Connection, type ConnectionOwner, type VsockConnection } from "./connection.ts";
import { Listener, type VsockListener } from "./listener.ts";
import {
  bareHeader,
  decodeHeader,
  encodeHeader,
  type Header,
  HEADER_SIZE,
  HOST_CID,
  OP,
  STREAM,
  summarizePacket,
} from "./packet.ts";
import type { Report } from "./rules.ts";

const RECEIVE = 0;
const TRANSMIT = 1;
const EVENT = 2;
const TRANSPORT_RESET = u32(0);
/** Each may hold its whole credit in unread bytes. */
const MOST_CONNECTIONS = 1024;
/** With this many unsent, the device takes nothing more until the driver gives it buffers. */
const MOST_REFUSALS = 1024;
/** The host's own ports start well above those that people choose. */
const FIRST_PORT = 2 ** 30;
/** The next number means "any". */
const LAST_PORT = 0xfffffffe;

const STATE = saved.object({
  nextPort: saved.int(FIRST_PORT, LAST_PORT),
  resetDue: saved.flag,
  refusals: saved.list(saved.bytes(HEADER_SIZE), 0, MOST_REFUSALS),
});

/** Serves a connection to a port with no listener. It is refused if this rejects. */
export type Fallback = (port: number) => Promise<(connection: VsockConnection) => void>;

export class Sockets implements VirtioBehavior {
  readonly features = { STREAM: 0 };
  readonly configFields = [{ name: "guest_cid", offset: 0, size: 8 }];
  fallback: Fallback | undefined;
  readonly #vm: Machine;
  readonly #device: VirtioContext;
  readonly #owner: ConnectionOwner;
  readonly #connections = new Map<string, Connection>();
  /** Those with a packet for the guest. They take turns. */
  readonly #speakers = new Set<Connection>();
  readonly #listeners = new Map<number, Listener>();
  /** Resets for packets that belong to no connection. */
  #refusals: Uint8Array[] = [];
  #nextPort = FIRST_PORT;
  /** The driver has yet to hear that its connections are gone. */
  #resetDue = false;

  constructor(vm: Machine, device: VirtioContext, readonly cid: number) {
    this.#vm = vm;
    this.#device = device;
    this.#owner = {
      cid,
      report: (rule, what) => device.report(rule, what, TRANSMIT),
      wake: (connection) => {
        if (connection.nextOp === undefined) return;
        this.#speakers.add(connection);
        device.wake(RECEIVE);
      },
      forget: (connection) => {
        this.#connections.delete(keyOf(connection.hostPort, connection.guestPort));
        this.#speakers.delete(connection);
      },
    };
  }

  async connect(port: number, options?: WaitOptions): Promise<VsockConnection> {
    checkPort(port);
    do {
      this.#nextPort = this.#nextPort === LAST_PORT ? FIRST_PORT : this.#nextPort + 1;
    } while (this.#connections.has(keyOf(this.#nextPort, port)));
    const connection = this.#add(this.#nextPort, port);
    this.#owner.wake(connection);
    try {
      await this.#vm.until(connection.opened.promise, `the guest's vsock port ${port}`, options);
    } catch (error) {
      connection.reset(error as Error);
      throw error;
    }
    return connection.streams;
  }

  listen(port: number): VsockListener {
    checkPort(port);
    if (this.#listeners.has(port)) {
      throw new InputError(`${this.#device.name} has a listener on port ${port} already`);
    }
    const listener = new Listener(this.#vm, port, () => this.#listeners.delete(port));
    this.#listeners.set(port, listener);
    if (this.#vm.state === "stopped") listener.stop();
    return listener;
  }

  config(): Uint8Array {
    return u64(this.cid);
  }

  available(supply: Supply): void {
    if (supply.queue === RECEIVE) this.#deliver(supply);
    else if (supply.queue === EVENT) this.#tellOfReset(supply);
    else {
      for (let chain; this.#refusals.length < MOST_REFUSALS && (chain = supply.take());) {
        this.#take(chain);
        chain.use();
      }
    }
  }

  reset(): void {
    this.#refusals = [];
    this.#resetDue = false;
    // A connection that was asked for during the boot waits for the driver.
    this.#loseConnections("the guest has reset the device", ({ isNew }) => !isNew);
  }

  /** The machine has stopped. */
  stop(): void {
    this.#loseConnections("the guest has stopped");
    for (const listener of this.#listeners.values()) listener.stop();
  }

  summarize(chain: ChainReader, answer?: Uint8Array): string {
    if (chain.queue === TRANSMIT) return summarizePacket(chain.read(HEADER_SIZE));
    if (!answer?.length) return `room for ${chain.writableLength} bytes`;
    return chain.queue === EVENT ? "transport reset" : summarizePacket(answer);
  }

  diagnose(): Problem[] {
    const problems: Problem[] = [];
    for (const { hostPort, guestPort, stall } of this.#connections.values()) {
      const message = `between the guest's port ${guestPort} and the host's ${hostPort}, ${stall}`;
      if (stall) problems.push({ rule: "vsock-no-credit", message });
    }
    if (this.#hasPackets && this.#device.waiting(RECEIVE) === 0) {
      const message = "packets wait for the guest, and the driver has offered no buffer for them";
      problems.push({ rule: "no-receive-buffers", message, queue: RECEIVE });
    }
    return problems;
  }

  describe(): object {
    const connections = [...this.#connections.values()]
      .map(({ hostPort, guestPort }) => ({ hostPort, guestPort }));
    return { cid: this.cid, listening: [...this.#listeners.keys()], connections };
  }

  /** The host's ends cannot be saved, so a restored guest is told that its connections are gone. */
  save(): unknown {
    const resetDue = this.#resetDue || [...this.#connections.values()].some(({ isNew }) => !isNew);
    return { nextPort: this.#nextPort, resetDue, refusals: structuredClone(this.#refusals) };
  }

  restore(state: unknown): void {
    const { nextPort, resetDue, refusals } = STATE(state);
    this.#loseConnections("the machine has been restored");
    this.#nextPort = nextPort;
    this.#resetDue = resetDue;
    this.#refusals = refusals;
  }

  get #hasPackets(): boolean {
    return this.#refusals.length > 0 || [...this.#speakers].some(({ nextOp }) => nextOp);
  }

  #add(hostPort: number, guestPort: number, request?: Header): Connection {
    const connection = new Connection(this.#owner, hostPort, guestPort, request);
    this.#connections.set(keyOf(hostPort, guestPort), connection);
    return connection;
  }

  #loseConnections(why: string, picks = (_: Connection): boolean => true): void {
    for (const connection of [...this.#connections.values()].filter(picks)) {
      connection.lose(new Deno.errors.ConnectionReset(why));
    }
  }

  #take(chain: Chain): void {
    const { report } = this.#owner;
    const size = chain.readableLength;
    if (size < HEADER_SIZE) return report("vsock-short-packet", `a packet has ${size} bytes`);
    const header = decodeHeader(chain.read(HEADER_SIZE));
    if (header.sourceCid !== this.cid) {
      return report("vsock-source-cid", `src_cid is ${header.sourceCid}, not ${this.cid}`);
    }
    const isOurs = header.targetCid === HOST_CID && header.type === STREAM;
    const key = keyOf(header.targetPort, header.sourcePort);
    const connection = isOurs ? this.#connections.get(key) : undefined;
    const isSound = checkHeader(header, size - HEADER_SIZE, report);
    if (isSound && isOurs && header.op === OP.REQUEST) {
      connection?.lose(new Deno.errors.ConnectionReset("the guest has used the port again"));
      this.#answer(header);
    } else if (!connection) this.#refuse(header);
    else if (isSound) connection.receive(header, () => chain.read(header.length));
    else connection.reset(new Deno.errors.ConnectionReset("the guest sent a malformed packet"));
  }

  #answer(request: Header): void {
    const { targetPort, sourcePort } = request;
    const listener = this.#listeners.get(targetPort);
    const hasTaker = listener ? !listener.isFull : this.fallback;
    if (!hasTaker || this.#connections.size >= MOST_CONNECTIONS) return this.#refuse(request);
    const connection = this.#add(targetPort, sourcePort, request);
    const open = (serve: (streams: VsockConnection) => void): void => {
      serve(connection.streams);
      connection.accept();
    };
    if (listener) open((streams) => listener.offer(streams));
    else this.fallback!(targetPort).then(open, (error) => connection.reset(error));
  }

  #refuse({ op, type, targetCid, targetPort, sourcePort }: Header): void {
    if (op === OP.RST) return;
    const reset = bareHeader(this.cid, targetPort, sourcePort, OP.RST);
    this.#refusals.push(encodeHeader({ ...reset, type, sourceCid: targetCid }));
    this.#device.wake(RECEIVE);
  }

  #deliver(supply: Supply): void {
    if (this.#refusals.length >= MOST_REFUSALS) this.#device.wake(TRANSMIT);
    for (let chain; this.#refusals.length > 0 && (chain = this.#buffer(supply, HEADER_SIZE));) {
      chain.write(this.#refusals.shift()!);
      chain.use();
    }
    // One that is added again goes to the back, and so comes round once more in this loop.
    for (const connection of this.#speakers) {
      const op = connection.nextOp;
      if (op !== undefined) {
        const chain = this.#buffer(supply, HEADER_SIZE + (op === OP.RW ? 1 : 0));
        if (!chain) return;
        const { header, data } = connection.nextPacket(chain.writableLength - HEADER_SIZE);
        chain.write(encodeHeader(header));
        if (data) chain.write(data);
        chain.use();
      }
      this.#speakers.delete(connection);
      if (connection.nextOp !== undefined) this.#speakers.add(connection);
    }
  }

  #tellOfReset(supply: Supply): void {
    const chain = this.#resetDue && this.#buffer(supply, TRANSPORT_RESET.length);
    if (!chain) return;
    chain.write(TRANSPORT_RESET);
    chain.use();
    this.#resetDue = false;
  }

  /** The next chain with room for `size` bytes. Smaller ones go back empty. */
  #buffer(supply: Supply, size: number): Chain | undefined {
    for (let chain; (chain = supply.take());) {
      if (chain.writableLength >= size) return chain;
      const what = `a chain has room for ${chain.writableLength} bytes`;
      this.#device.report("vsock-small-buffer", what, supply.queue);
      chain.use();
    }
  }
}

function keyOf(hostPort: number, guestPort: number): string {
  return `${hostPort} ${guestPort}`;
}

function checkPort(port: number): void {
  if (Number.isInteger(port) && port >= 0 && port <= LAST_PORT) return;
  throw new InputError(
    `a vsock port is a number from 0 to ${LAST_PORT}, not ${Deno.inspect(port)}`,
  );
}

function checkHeader({ op, length }: Header, dataSize: number, report: Report): boolean {
  if (op < OP.REQUEST || op > OP.CREDIT_REQUEST) report("vsock-unknown-op", `op is ${op}`);
  else if (length > dataSize) {
    report("vsock-short-packet", `len is ${length}, and ${dataSize} bytes follow the header`);
  } else return true;
  return false;
}
