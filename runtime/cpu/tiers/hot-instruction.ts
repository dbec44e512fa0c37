/** What the words of the emitter's vocabulary mean for one instruction of a region. */

import type { Field, Tier } from "../emitter.ts";
import type { AccessName } from "../linear-memory.ts";
import type { Memo } from "../memo.ts";
import { type I32, i32 } from "../wasm/value.ts";
import { Reg, type Size } from "../x86.ts";
import type { Node } from "./graph.ts";
import type { Knowledge } from "./knowledge.ts";

export class HotInstruction implements Tier {
  #changedRegisters = false;

  constructor(
    private readonly known: Knowledge,
    private readonly node: Node,
    readonly eip: I32,
  ) {}

  get fuel(): I32 {
    return this.known.fuel;
  }

  get tlb(): I32 {
    return this.known.tlb;
  }

  get memo(): Memo {
    return this.known.memo;
  }

  field(name: Field): I32 {
    return i32(this.node.instruction[name]);
  }

  readRegister(index: I32, size: Size): I32 {
    return this.known.registers.read(index.constant!, size);
  }

  writeRegister(index: I32, size: Size, value: I32): void {
    this.#changedRegisters = true;
    this.known.registers.write(index.constant!, size, value);
  }

  escape(trouble: I32): void {
    if (trouble.constant !== 0) this.#mayFail();
    this.known.escape(this.eip, trouble);
  }

  locate(linear: I32, size: number, access: AccessName): I32 {
    const { registers, windows } = this.known;
    const onStack = linear.root === registers.known.values[Reg.ESP]?.root;
    this.#mayFail();
    return windows.locate(
      { linear, size, access, onStack },
      (missed) => this.known.miss(this.node, this.eip, missed),
    );
  }

  fork(emit: (arm: (body: () => void) => () => void) => void): void {
    const { registers, windows } = this.known;
    registers.fork((arm) => emit((body) => arm(() => windows.apart(body))));
  }

  // What these two finish is only ever begun in the cold tier.
  retire(): void {}
  commit(): void {}

  #mayFail(): void {
    if (!this.#changedRegisters) return;
    throw new Error(
      `${this.node.instruction.opcode.name} can fail after it has changed a register`,
    );
  }
}
