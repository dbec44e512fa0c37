/**
 * Virtio as Linux 2.6.24 had it, before there was a specification.
 *
 * There are no registers. The Launcher describes its devices in the page just after RAM, and puts
 * their rings in the pages after that. The Guest maps them like any memory. To announce new
 * buffers it makes the NOTIFY hypercall, and names the ring by its address.
 */

import { InputError } from "../../runtime/errors.ts";
import { hex } from "../../runtime/format.ts";
import type { ConsolePort, Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { alignDown, PAGE_SIZE } from "../../runtime/size.ts";
import { pack, u16, u32 } from "../bytes.ts";
import { legacyLayout } from "../virtio/split-ring.ts";
import type { DeviceCore, Transport } from "../virtio/transport.ts";
import { busModule, type LguestBus } from "./bus.ts";
import { type Dialect, dialectOf, type Field } from "./dialects.ts";
import { heldUp, type HostInterrupts } from "./held-up.ts";

const RING_SIZE = 128;
/** The descriptors and the available ring share one page, and the used ring has the next. */
const RING_BYTES = 2 * PAGE_SIZE;
const QUEUE_FIELD = 2;
/** A description is its type, the length of its fields, a status byte, and then the fields. */
const STATUS_OFFSET = 2;
const LONGEST_FIELDS = 0xff;

interface Ring {
  readonly core: DeviceCore;
  readonly index: number;
  readonly irq: number;
}

class DevicePage implements LguestBus {
  readonly transports = ["lguest"] as const;
  /** By the address of their first page. */
  readonly #rings = new Map<number, Ring>();
  readonly #statusBytes = new Map<DeviceCore, number>();
  readonly #interrupts: HostInterrupts;
  readonly #earlyConsole: ConsolePort;
  /** Where the next description goes. A type of 0 there ends the list. */
  #next: number;

  constructor(private readonly vm: Machine) {
    this.#interrupts = vm.service("interrupts");
    this.#earlyConsole = vm.console.connect();
    this.#next = vm.memory.extend(PAGE_SIZE);
    vm.on("hypercall", () => this.#readStatusBytes());
  }

  get end(): number {
    return this.vm.memory.limit;
  }

  attach(core: DeviceCore): Transport {
    const size = Math.min(RING_SIZE, core.queueSize);
    const dialect = dialectOf(core, size);
    core.useLegacyRules();
    const rings = core.queues.slice(0, dialect.queues).map((_, index) =>
      this.#addRing(core, index, size)
    );
    const queueFields = rings.map(([address, { irq }]): Field => [
      QUEUE_FIELD,
      pack(u16(size), u16(irq), u32(address / PAGE_SIZE)),
    ]);
    const isSpare = dialect.onlyOne && this.#statusBytes.keys().some(({ id }) => id === core.id);
    const base = isSpare ? undefined : this.#describe(core, [...queueFields, ...dialect.fields]);
    return this.#transport(base, rings.map(([, { irq }]) => irq), dialect);
  }

  /** Here the device lays a ring out, and the driver takes what it is given. */
  #addRing(core: DeviceCore, index: number, size: number): [address: number, Ring] {
    // Each queue has an interrupt of its own. Line 0 is the timer's.
    const ring = { core, index, irq: this.#rings.size + 1 };
    if (ring.irq >= this.#interrupts.lineCount) throw tooMany(core);
    const address = this.vm.memory.extend(RING_BYTES);
    this.#rings.set(address, ring);
    core.queues[index].configure(legacyLayout(address, size, PAGE_SIZE));
    core.queues[index].enable();
    return [address, ring];
  }

  #describe(core: DeviceCore, fields: readonly Field[]): number {
    const packed = pack(...fields.map(([type, data]) => pack(type, data.length, data)));
    if (packed.length > LONGEST_FIELDS) throw tooMany(core);
    const description = pack(core.id, packed.length, 0, packed);
    const address = this.#next;
    this.vm.memory.write(address, description);
    this.#statusBytes.set(core, address + STATUS_OFFSET);
    this.#next += description.length;
    return address;
  }

  #transport(
    base: number | undefined,
    irqs: readonly number[],
    { adapt, usedLength }: Dialect,
  ): Transport {
    return {
      kind: "lguest",
      irq: irqs[0],
      base,
      serves: "legacy",
      features: [],
      unchecked: true,
      mayReachMemory: () => true,
      // This ABI has no way to tell of a new configuration.
      interrupt: (queue) => queue === undefined ? undefined : this.#interrupts.inject(irqs[queue]),
      adapt,
      usedLength,
      diagnose: () => irqs.flatMap((irq, queue) => heldUp(this.#interrupts, irq, queue)),
      // All that the Guest can change is in the page, which is saved as RAM is.
      save: () => undefined,
      restore: () => {},
    };
  }

  /** The Guest stores its status and tells nobody, so we look when it next comes by. */
  #readStatusBytes(): void {
    for (const [core, address] of this.#statusBytes) {
      const status = this.vm.memory.readInt(address, 1);
      if (status & ~core.status) core.setStatus(status | core.status);
    }
  }

  /** An address that is no ring's is that of a string: the Guest's console until it has a driver. */
  notify(address: number): void {
    const { vm } = this;
    const ring = this.#rings.get(alignDown(address, PAGE_SIZE));
    if (ring) return ring.core.notify(ring.index);
    if (address >= this.end) return vm.stop("crash", `Bad NOTIFY ${hex(address)}`);
    if (address === 0) return;
    let end = address;
    while (end < this.end && vm.memory.readInt(end, 1) !== 0) end++;
    this.#earlyConsole.output(vm.memory.read(address, end - address), { polled: true });
  }
}

function tooMany({ name }: DeviceCore): InputError {
  return new InputError(`a Linux 2.6.24 guest has no interrupts left for the queues of ${name}`);
}

export function devicePage(): Module {
  return busModule("device-page", (vm) => new DevicePage(vm));
}
