/** The console device on one machine: its ports, and the control queues that manage them. */

import { InputError } from "../../runtime/errors.ts";
import type { ConsolePort, Machine, Timer } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { pack, u16, u32, zeros } from "../bytes.ts";
import type {
  Chain,
  Problem,
  Supply,
  VirtioBehavior,
  VirtioContext,
} from "../virtio/definition.ts";
import { wrongFraming } from "../virtio/framing.ts";
import { Line, type LineIdentity, SAVED_LINE } from "./line.ts";
import { checkPort } from "./options.ts";
import { HostPort } from "./port.ts";
import {
  CONTROL_RECEIVE,
  CONTROL_SIZE,
  CONTROL_TRANSMIT,
  decodeControl,
  encodeControl,
  portOfQueue,
  receiveQueue,
  summarize,
} from "./protocol.ts";
import type { ConsoleControls, Port, PortOptions } from "./types.ts";

const FEATURE = { SIZE: 0, EMERG_WRITE: 2 };
const EMERGENCY_WRITE = 8;
/**
 * Without MULTIPORT nothing says when the driver is listening, and Linux drops what comes while it
 * sets up. So input waits for the driver's first output, or for this many nanoseconds.
 */
const SETTLING_TIME = 250e6;

/** What the outside hears of, in a replay too. */
type Announcement =
  | { port: number; bytes: Uint8Array; emergency?: boolean }
  | { port: number; open: boolean };

const STATE = saved.object({
  driverIsReady: saved.flag,
  removals: saved.list(saved.u32),
  everAdded: saved.list(saved.u32),
  settling: saved.deadline,
  lines: saved.list(SAVED_LINE),
});

export class PortBus implements VirtioBehavior {
  readonly features: Readonly<Record<string, number>>;
  readonly configFields = [
    { name: "cols", offset: 0, size: 2 },
    { name: "rows", offset: 2, size: 2 },
    { name: "max_nr_ports", offset: 4, size: 4 },
    { name: "emerg_wr", offset: EMERGENCY_WRITE, size: 4, writable: true, early: true },
  ];
  readonly summarize = summarize;
  readonly controls: ConsoleControls;
  readonly #plugged = new Map<number, { line: Line; port: HostPort }>();
  readonly #log: ConsolePort;
  readonly #settling: Timer;
  #driverIsReady = false;
  /** The machine is going over its history, whose bytes the streams have had already. */
  #isInThePast = false;
  /** Ports that are gone, of which the driver has yet to be told. */
  #removals: number[] = [];
  /** The driver may speak of a port for a while after its removal. */
  #everAdded = new Set<number>();

  constructor(
    private readonly vm: Machine,
    private readonly device: VirtioContext,
    private readonly maxPorts: number,
    private readonly typing: "none" | "shared" | "exclusive",
  ) {
    this.features = maxPorts > 1 ? { ...FEATURE, MULTIPORT: 1 } : FEATURE;
    const onInput = typing === "none" ? undefined : () => this.#line(0)?.wake();
    this.#log = vm.console.connect(onInput, { exclusive: typing === "exclusive" });
    this.#settling = vm.clock.timer(() => this.#setGuestOpen(this.#line(0), true));
    vm.on("restored", ({ purpose }) => this.#isInThePast = purpose === "history");
    vm.on("live", () => this.#isInThePast = false);
    const ports = (): Port[] => [...this.#plugged.values()].map(({ port }) => port);
    this.controls = {
      get ports(): Port[] {
        return ports();
      },
      port: (which) => findPort(device.name, ports(), which),
      addPort: async (port) => await this.add(checkPort(port)),
    };
  }

  /** Port 0 is only for a terminal, as drivers without MULTIPORT take it for one. */
  async add(options: PortOptions, id: number = this.#freeId()): Promise<Port> {
    const { name, console: isConsole = false, columns, rows } = options;
    if (name !== undefined && this.#lines().some((line) => line.name === name)) {
      throw new InputError(`${this.device.name} has a port ${JSON.stringify(name)} already`);
    }
    const { line, port } = this.#plug({ id, name, isConsole });
    if (columns && rows) line.size = [columns, rows];
    try {
      await port.connect(this.vm, options);
    } catch (error) {
      await port.remove();
      throw error;
    }
    return port;
  }

  config(): Uint8Array {
    const size = this.#line(0)?.size ?? [0, 0];
    return pack(...size.map(u16), u32(this.maxPorts), zeros(4));
  }

  writeConfig(offset: number, bytes: Uint8Array): void {
    if (offset !== EMERGENCY_WRITE) return;
    this.#announce({ port: 0, bytes: bytes.slice(0, 1), emergency: true });
  }

  ready(): void {
    if (this.device.hasFeature("MULTIPORT")) return;
    // A script that plays the driver has no set-up to wait out, and no clock that runs.
    if (this.vm.state === "running") this.#settling.set(this.vm.clock.now() + SETTLING_TIME);
    else this.#setGuestOpen(this.#line(0), true);
  }

  available(supply: Supply): void {
    const { queue } = supply;
    if (queue === CONTROL_RECEIVE) return this.#tellDriver(supply);
    const port = portOfQueue(queue);
    const line = this.#line(port);
    if (queue !== CONTROL_TRANSMIT && queue === receiveQueue(port)) return line?.fill(supply);
    if (queue !== CONTROL_TRANSMIT && line) {
      if (!this.device.hasFeature("MULTIPORT") && supply.peek()) this.#setGuestOpen(line, true);
      return line.empty(supply, (bytes) => this.#announce({ port, bytes }));
    }
    for (let chain; (chain = supply.take()); chain.use()) {
      if (queue === CONTROL_TRANSMIT) this.#hearDriver(chain);
      else if (port !== 0) this.#checkPortExists(port, "output was sent to", queue);
    }
  }

  announced(event: Announcement): void {
    const { line, port } = this.#plugged.get(event.port) ?? {};
    const hearing = this.#isInThePast && port?.hasStreams ? undefined : port;
    if ("open" in event) return hearing?.guestOpened(event.open);
    const { bytes, emergency = false } = event;
    if (emergency || line?.isConsole) this.#log.output(bytes, { polled: emergency });
    if (hearing) line!.end?.receive(bytes);
  }

  reset(): void {
    this.#settling.cancel();
    this.#driverIsReady = false;
    this.#removals = [];
    this.#everAdded.clear();
    for (const line of this.#lines()) {
      line.reset();
      this.#setGuestOpen(line, false);
    }
  }

  resetQueue(queue: number): void {
    const port = portOfQueue(queue);
    if (queue === receiveQueue(port) + 1) this.#line(port)?.forgetChains();
  }

  diagnose(): Problem[] {
    if (!this.device.hasFeature("MULTIPORT")) return this.#line(0)?.diagnose() ?? [];
    if (!this.#driverIsReady) {
      const message = "the driver has not sent DEVICE_READY, so no port has been announced";
      return [{ rule: "console-not-ready", message, queue: CONTROL_TRANSMIT }];
    }
    const hasNews = this.#removals.length > 0 || this.#lines().some((line) => line.hasNews);
    if (!hasNews || this.device.waiting(CONTROL_RECEIVE) > 0) {
      return this.#lines().flatMap((line) => line.diagnose());
    }
    const message = "control messages wait, and the driver has offered no buffer for them";
    return [{ rule: "no-receive-buffers", message, queue: CONTROL_RECEIVE }];
  }

  describe(): unknown {
    return { ports: [...this.#plugged.values()].map(({ port }) => port.toJSON()) };
  }

  save(): ReturnType<typeof STATE> {
    return {
      driverIsReady: this.#driverIsReady,
      removals: [...this.#removals],
      everAdded: [...this.#everAdded],
      settling: this.#settling.deadline,
      lines: this.#lines().map((line) => line.save()),
    };
  }

  /** A port that was plugged in later comes back with streams: no file is opened for it. */
  restore(state: unknown): void {
    const { driverIsReady, removals, everAdded, settling, lines } = STATE(state);
    for (const { line, port } of [...this.#plugged.values()]) {
      if (!lines.some(({ id, name }) => id === line.id && name === line.name)) port.remove();
    }
    for (const kept of lines) {
      if (kept.id >= this.maxPorts) {
        throw new InputError(`${this.device.name} has no room for the saved port ${kept.id}`);
      }
      if (!this.#line(kept.id)) this.#plug(kept).port.connect(this.vm, {});
      this.#line(kept.id)!.restore(kept);
    }
    this.#driverIsReady = driverIsReady;
    this.#removals = [...removals];
    this.#everAdded = new Set(everAdded);
    this.#settling.set(settling);
  }

  async dispose(): Promise<void> {
    await Promise.all([...this.#plugged.values()].map(({ port }) => port.dispose()));
  }

  #line(id: number): Line | undefined {
    return this.#plugged.get(id)?.line;
  }

  #lines(): Line[] {
    return [...this.#plugged.values()].map(({ line }) => line);
  }

  #freeId(): number {
    for (let id = 1; id < this.maxPorts; id++) if (!this.#plugged.has(id)) return id;
    throw new InputError(`${this.device.name} has no room for another port; raise maxPorts`);
  }

  #plug(identity: LineIdentity): { line: Line; port: HostPort } {
    const line = new Line(this.device, identity);
    if (line.id === 0 && this.typing !== "none") line.source = (room) => this.#log.takeInput(room);
    const port = new HostPort(line, () => {
      this.#plugged.delete(line.id);
      line.setPaused(false);
      if (line.isAnnounced) this.#removals.push(line.id);
      this.#wakeControl();
    });
    this.#plugged.set(line.id, { line, port });
    this.#wakeControl();
    return { line, port };
  }

  #wakeControl(): void {
    if (this.#driverIsReady) this.device.wake(CONTROL_RECEIVE);
  }

  #announce(event: Announcement): void {
    this.device.announce(event);
  }

  #setGuestOpen(line: Line | undefined, open: boolean): void {
    if (!line || line.guestOpen === open) return;
    line.guestOpen = open;
    this.#announce({ port: line.id, open });
    if (open) line.wake();
  }

  /** Messages are made when there is room for them, so a driver cannot make them pile up. */
  #tellDriver(supply: Supply): void {
    while (this.#driverIsReady && supply.peek()) {
      const message = this.#nextMessage();
      if (!message) return;
      const chain = supply.take()!;
      this.#checkFraming(chain);
      if (chain.write(message) < message.length) {
        const what = `a message of ${message.length} bytes met a buffer of ${chain.writableLength}`;
        return chain.refuse("console-control-room", what);
      }
      chain.use();
    }
  }

  #nextMessage(): Uint8Array | undefined {
    if (this.#removals.length > 0) return encodeControl(this.#removals.shift()!, "DEVICE_REMOVE");
    const line = this.#lines().find((line) => line.hasNews);
    if (line) this.#everAdded.add(line.id);
    return line?.nextMessage();
  }

  #hearDriver(chain: Chain): void {
    const report = (rule: string, what: string): void =>
      this.device.report(rule, what, chain.queue);
    this.#checkFraming(chain);
    if (chain.readableLength < CONTROL_SIZE) {
      return report("console-control-short", `the message has ${chain.readableLength} bytes`);
    }
    const { port, event, value } = decodeControl(chain.read(CONTROL_SIZE));
    if (
      (event !== "DEVICE_READY" && event !== "PORT_READY" && event !== "PORT_OPEN") || value > 1
    ) {
      return report("console-control-event", `the driver sent the event ${event} with ${value}`);
    }
    if (event === "DEVICE_READY") {
      this.#driverIsReady = value === 1;
      return this.#wakeControl();
    }
    if (!this.#driverIsReady) return report("console-not-ready", `${event} came first`);
    this.#checkPortExists(port, `${event} names`, chain.queue);
    const line = this.#line(port);
    if (event === "PORT_READY" && value === 1 && line?.isAnnounced) line.becomeReady();
    if (event === "PORT_OPEN" && line?.isReady) this.#setGuestOpen(line, value === 1);
  }

  #checkFraming(chain: Chain): void {
    const wrong = wrongFraming(this.device, chain, () => chain.buffers!.length === 1);
    if (wrong) this.device.report("console-legacy-framing", wrong, chain.queue);
  }

  #checkPortExists(port: number, how: string, queue: number): void {
    if (this.#everAdded.has(port)) return;
    this.device.report("console-no-such-port", `${how} port ${port}, which was never added`, queue);
  }
}

function findPort(device: string, ports: readonly Port[], which: string | number): Port {
  const port = ports.find(({ id, name }) => which === id || (name && which === name));
  if (port) return port;
  const known = ports.map(({ id, name }) => name ?? id).join(", ") || "none";
  throw new InputError(`${device} has no port ${JSON.stringify(which)}; it has ${known}`);
}
