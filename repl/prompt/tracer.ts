/** `trace`: a line for each event, as it happens. */

import type { Events, Vm } from "../../mod.ts";
import { address, counted, hex, place } from "./views/layout.ts";

/** An idle guest goes round a few events with each tick. A line among this many is a repeat. */
const REPEAT_WINDOW = 4;

interface Log {
  line(text: string): void;
  /** Only counts the line if it is a repeat. */
  unlessRepeat(text: string): void;
}

type Topic = (vm: Vm, log: Log) => Disposable[];

const TOPICS = new Map(Object.entries<Topic>({
  virtio: (vm, log) => followRings(vm, log, () => true),
  hypercalls: (vm, log) => [vm.on("hypercall", (call) => {
    log.unlessRepeat(`hypercall ${describeHypercall(vm, call)}`);
  })],
  traps: (vm, log) => [vm.on("trap", (trap) => log.unlessRepeat(describeTrap(vm, trap)))],
  irqs: (vm, log) => [vm.on("irq", ({ line }) => log.unlessRepeat(`irq ${line}`))],
  io: (vm, log) => [vm.on("io", ({ space, direction, address, size, value }) => {
    log.unlessRepeat(`${direction} ${space} ${hex(address)}: ${hex(value, 2 * size)}`);
  })],
  instructions: (vm, log) => [vm.trace("instruction", ({ address, symbol, text }) => {
    log.line(`${place(address, symbol)}  ${text}`);
  })],
  blocks: (vm, log) => [vm.trace("block", (step) => log.line(place(step.address, step.symbol)))],
}));

export function traceTopics(vm: Vm): string[] {
  return [...vm.devices.map(({ name }) => name), ...TOPICS.keys()];
}

export class Tracer implements Log {
  readonly #vm: Vm;
  readonly #print: (text: string) => void;
  readonly #beforeLine: () => void;
  #subscriptions: Disposable[] = [];
  /** Lines gather here until the guest's slice ends, as printing is dear. */
  readonly #waiting: string[] = [];
  #recent: string[] = [];
  #repeats = 0;

  /** `beforeLine` lets other output that is older go first. */
  constructor(vm: Vm, print: (text: string) => void, beforeLine: () => void) {
    this.#beforeLine = beforeLine;
    this.#vm = vm;
    this.#print = print;
  }

  /** Follows these topics and devices, in place of those that it did. */
  follow(names: readonly string[]): void {
    const known = traceTopics(this.#vm);
    const unknown = names.find((name) => !known.includes(name));
    if (unknown) throw new RangeError(`cannot trace ${unknown}; choose from ${known.join(", ")}`);
    for (const subscription of this.#subscriptions) subscription[Symbol.dispose]();
    this.#countRepeats();
    this.#recent = [];
    this.#subscriptions = [...new Set(names)].flatMap((name) =>
      TOPICS.get(name)?.(this.#vm, this) ?? followRings(this.#vm, this, (each) => each === name)
    );
  }

  line(text: string): void {
    this.#beforeLine();
    this.#countRepeats();
    if (this.#waiting.push(text) === 1) queueMicrotask(() => this.flush());
  }

  unlessRepeat(text: string): void {
    if (this.#recent.includes(text)) return void this.#repeats++;
    this.#recent = [...this.#recent, text].slice(-REPEAT_WINDOW);
    this.line(text);
  }

  flush(): void {
    if (this.#waiting.length > 0) this.#print(this.#waiting.splice(0).join("\n"));
  }

  #countRepeats(): void {
    const repeats = this.#repeats;
    this.#repeats = 0;
    if (repeats > 0) this.line(`  (${counted(repeats, "repeat")} of the lines above)`);
  }
}

function followRings(vm: Vm, log: Log, wanted: (device: string) => boolean): Disposable[] {
  const note = ({ device, queue }: { device: string; queue?: number }, text: string): void => {
    if (wanted(device)) {
      log.line(`${device}${queue === undefined ? "" : ` queue ${queue}`}: ${text}`);
    }
  };
  return [
    vm.on("notify", (event) => note(event, "notified")),
    vm.on("used", (event) => {
      note(event, `used head ${event.head}: ${event.summary} (${event.length} written)`);
    }),
    vm.on("interrupt", (event) => note(event, `interrupt ${event.outcome}`)),
    vm.on("status", (event) => note(event, `status ${event.status.join(" ") || "reset"}`)),
  ];
}

export function describeHypercall(vm: Vm, call: Events["hypercall"]): string {
  const { name, number, args } = call;
  return vm.lguest?.decode(call) ??
    `${name ?? number}(${args.map((each) => hex(each)).join(", ")})`;
}

export function describeTrap(vm: Vm, trap: Events["trap"]): string {
  // Where an interrupt lands is chance, and would make each tick look new.
  if (trap.kind === "interrupt") return `interrupt ${hex(trap.vector)}`;
  return [
    trap.kind === "software" ? `int ${hex(trap.vector)}` : `exception ${trap.vector}`,
    trap.errorCode === undefined ? "" : `(${hex(trap.errorCode)})`,
    trap.address === undefined ? "" : `on ${address(trap.address)}`,
    `at ${place(trap.eip, vm.symbols.describe(trap.eip))}`,
  ].filter(Boolean).join(" ");
}
