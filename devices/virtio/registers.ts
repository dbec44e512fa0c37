/** A transport's registers as a table, which holds the driver to each one's width and direction. */

import { hex } from "../../runtime/format.ts";
import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import { AREAS } from "./ring.ts";
import { legacyLayout } from "./split-ring.ts";
import type { DeviceCore, QueueRegisters } from "./transport.ts";

export interface Register {
  readonly name: string;
  readonly offset: number;
  readonly size: AccessSize;
  read?(): number;
  write?(value: number): void;
}

export class RegisterTable implements BusHandler {
  /** For each byte, the register that it is part of. */
  readonly #byOffset: (Register | undefined)[] = [];

  constructor(
    private readonly core: DeviceCore,
    /** Such as "the common configuration". */
    private readonly name: string,
    registers: readonly Register[],
  ) {
    for (const register of registers) {
      for (let byte = 0; byte < register.size; byte++) {
        this.#byOffset[register.offset + byte] = register;
      }
    }
  }

  read(offset: number, size: AccessSize): number {
    const register = this.#find(offset, size, "read");
    if (register?.read) return register.read() >>> 8 * (offset - register.offset);
    if (register) this.core.breach("register-write-only", `${register.name} was read`);
    return 0;
  }

  /** A write of the wrong width still works, if it begins where the register does. */
  write(offset: number, size: AccessSize, value: number): void {
    const register = this.#find(offset, size, "written");
    if (!register) return;
    if (!register.write) {
      this.core.breach("register-read-only", `${hex(value)} was written to ${register.name}`);
    } else if (offset === register.offset) register.write(value % 256 ** register.size);
  }

  #find(offset: number, size: AccessSize, done: string): Register | undefined {
    const register = this.#byOffset[offset];
    if (!register) {
      this.core.breach("register-unknown", `offset ${hex(offset)} of ${this.name} was ${done}`);
    } else if (offset !== register.offset || size !== register.size) {
      const field = `${register.name}, ${8 * register.size} bits at ${hex(register.offset)},`;
      this.core.breach("register-width", `${field} was ${done} as ${8 * size} at ${hex(offset)}`);
    }
    return register;
  }
}

/** The queue that the queue registers are about, and what all transports do with it. */
export class QueueSelector {
  index = 0;
  /** The queue that has been reset, until the driver reads a register to see that. */
  unconfirmed: number | undefined;

  constructor(private readonly core: DeviceCore) {}

  /** For a read, which gives zeros if there is no such queue. */
  get queue(): QueueRegisters | undefined {
    return this.core.queues[this.index];
  }

  /** For a read by which the driver finds the queue, as it may only once it has set DRIVER. */
  discover(): QueueRegisters | undefined {
    this.core.checkDiscovery();
    return this.queue?.isAvailable ? this.queue : undefined;
  }

  /** For a write. */
  target(): QueueRegisters | undefined {
    if (!this.queue) this.core.breach("no-such-queue", `queue ${this.index} was being set up`);
    return this.queue;
  }

  readEnabled(): number {
    this.#confirm();
    return Number(this.queue?.isEnabled ?? false);
  }

  enable(register: string, value: number): void {
    const queue = this.target();
    if (!queue) return;
    if (this.unconfirmed === this.index) {
      this.core.breach("queue-reset-not-read", "the queue was enabled again at once", this.index);
      this.#confirm();
    }
    if (value !== 1) {
      this.core.breach("queue-enable-value", `${value} was written to ${register}`, this.index);
    }
    if (value !== 0) queue.enable();
  }

  /** Takes the queue away, in the manner of virtio 1. */
  stop(): void {
    if (this.queue?.isEnabled) this.unconfirmed = this.index;
    if (this.target()) this.core.resetQueue(this.index);
  }

  /** A legacy interface gives one address, which enables the queue. 0 takes it away. */
  place(address: number, alignment: number): void {
    const queue = this.target();
    if (!queue) return;
    if (address === 0) return this.core.resetQueue(this.index);
    queue.configure(legacyLayout(address, queue.setup.size, alignment));
    queue.enable();
  }

  readPage(pageSize: number): number {
    return this.queue?.isEnabled ? Math.floor(this.queue.setup.descriptorArea / pageSize) : 0;
  }

  resetRegister(name: string, offset: number, size: AccessSize): Register {
    const { core } = this;
    const read = (): number => {
      this.#confirm();
      return 0;
    };
    const write = (value: number): void => {
      if (value !== 1) return;
      if (core.hasFeature("RING_RESET")) this.stop();
      else core.breach("queue-reset-not-negotiated", `${name} was set without RING_RESET`);
    };
    return { name, offset, size, read, write };
  }

  /** The halves of the three addresses. `names` and `offsets` go in the order of `AREAS`. */
  addressRegisters(names: readonly string[], offsets: readonly number[]): Required<Register>[] {
    return AREAS.flatMap((area, index) =>
      [1, 2 ** 32].map((unit, half): Required<Register> => {
        const halfOf = (address: number): number => Math.floor(address / unit) % 2 ** 32;
        return {
          name: `the ${half ? "high" : "low"} half of ${names[index]}`,
          offset: offsets[index] + 4 * half,
          size: 4,
          read: () => halfOf(this.discover()?.setup[area] ?? 0),
          write: (value) => {
            const queue = this.target();
            const address = queue?.setup[area] ?? 0;
            const high = half ? value : Math.floor(address / 2 ** 32);
            queue?.configure({ [area]: high * 2 ** 32 + (half ? address % 2 ** 32 : value) });
          },
        };
      })
    );
  }

  #confirm(): void {
    if (this.unconfirmed === this.index) this.unconfirmed = undefined;
  }
}
