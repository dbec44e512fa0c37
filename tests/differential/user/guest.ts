/** Runs cases at ring 3 on one tier of our CPU, in the world that Linux gives to runner.c. */

import assert from "node:assert/strict";
import { Vm, x86Cpu } from "../../../mod.ts";
import type { CpuExit, Trap } from "../../../runtime/roles.ts";
import type { Tier } from "../settings.ts";
import {
  type Case,
  type Changes,
  type Code,
  Fx,
  type Outcome,
  REGISTERS,
  SEGMENTS,
  toBytes,
  USER_FLAGS,
  Vector,
} from "./state.ts";
import {
  ARENA,
  BACKGROUND,
  FLAT_CODE,
  FLAT_DATA,
  HARNESS,
  INT3,
  LDT,
  PAGE,
  PAGES,
  type Segment,
} from "./world.ts";

// Physical addresses. The descriptor tables and the TSS are mapped just above the harness's pages.
const PDPT = 0x1000;
const DIRECTORIES = 0x2000;
const ARENA_TABLE = 0x6000;
const HARNESS_TABLE = 0x7000;
const STUBS = 0x8000;
const FX_IMAGE = 0x9000;
const GDT = 0xa000;
const LOCAL_TABLE = GDT + 0x400;
const TSS = GDT + 0x800;
const ARENA_TOP = 0x4_0000;

const LDT_SELECTOR = 0x50;
const TSS_SELECTOR = 0x40;
const TSS_SIZE = 0x68;
const [PRESENT, WRITABLE, USER, NO_EXECUTE] = [1n, 2n, 4n, 1n << 63n];
const RIGHTS: Record<string, bigint> = {
  w: PRESENT | USER | WRITABLE | NO_EXECUTE,
  r: PRESENT | USER | NO_EXECUTE,
  x: PRESENT | USER,
  "-": 0n,
};
/** PG, AM, WP, NE, ET, MP and PE. */
const CR0 = 0x8005_0033;
/** OSXMMEXCPT, OSFXSR and PAE. */
const CR4 = 0x620;
const EFER_NXE = 0x800;

const RESTORE_FX = STUBS;
const SAVE_FX = STUBS + 0x10;
/** The hot tier runs only while it has some thousands of instructions to spend. */
const BUDGET = 20_011;
/** Far more than any case needs, though slow instructions make a run end early. */
const RUN_LIMIT = 20_000;

/** How a case was run. */
export interface Run {
  readonly outcome: Outcome;
  readonly retired: number;
  readonly retiredHot: number;
}

/** Neighbours in the arena lie apart in RAM, so a crossing that skips the page walk goes wrong. */
function physical(place: number): number {
  return ARENA_TOP - 2 * (place & -PAGE) + (place & PAGE - 1);
}

function linear(harnessAddress: number): number {
  return HARNESS + harnessAddress - STUBS;
}

function descriptor(base: number, limit: number, access: number, bits = 16): number[] {
  const inPages = limit > 0xf_ffff;
  const units = inPages ? limit >>> 12 : limit;
  const flags = Number(inPages) << 7 | Number(bits === 32) << 6 | units >> 16;
  return [...toBytes(units, 2), ...toBytes(base, 3), access, flags, base >>> 24];
}

/** Ring 3 and already accessed, as Linux makes them. */
function userDescriptor({ base, limit, bits, contents, restricted, absent }: Segment): number[] {
  const type = { "data": 0, "expand-down": 4, "code": 8 }[contents] | (restricted ? 0 : 2);
  return descriptor(base, limit, (absent ? 0x71 : 0xf1) | type, bits);
}

const BACKGROUND_WORDS = new Int32Array(BACKGROUND.buffer);

export class Guest implements AsyncDisposable {
  #vm: Vm;
  #code: Code | undefined;
  #unfinished = false;

  static async create(tier: Tier): Promise<Guest> {
    return new Guest(await Vm.create({ memory: "4M", modules: [x86Cpu({ tier })] }));
  }

  private constructor(vm: Vm) {
    this.#vm = vm;
    this.#mapPages();
    this.#describeSegments();
    const image = toBytes(linear(FX_IMAGE), 4);
    this.#write(RESTORE_FX, [0x0f, 0xae, 0x0d, ...image, INT3]);
    this.#write(SAVE_FX, [0x0f, 0xae, 0x05, ...image, INT3]);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#vm[Symbol.asyncDispose]();
  }

  /** A second run of a case finds its pages in the TLB, unless `flushTlb` is set. */
  run({ code, input }: Case, flushTlb: boolean): Run {
    const { cpu, memory, regs } = this.#vm;
    // A run that threw has left its changes behind.
    if (this.#unfinished) this.#takeChanges();
    this.#unfinished = true;
    this.#load(code);
    for (const [place, value] of input.memory) memory.writeInt(physical(place), 1, value);
    memory.write(FX_IMAGE, input.fx);
    this.#runStub(RESTORE_FX);
    SEGMENTS.forEach((name, index) => regs[name] = input.segments[index].selector);
    REGISTERS.forEach((name, index) => regs[name] = input.registers[index]);
    regs.eflags = input.eflags;
    regs.eip = input.eip;
    if (flushTlb) cpu.flushTlb();

    const [retiredBefore, hotBefore] = [cpu.retired(), cpu.stats().hotInstructions];
    const trap = this.#runToTrap();
    const retired = cpu.retired() - retiredBefore;
    const retiredHot = cpu.stats().hotInstructions - hotBefore;
    const registers = REGISTERS.map((name) => regs[name]);
    const selectors = SEGMENTS.map((name) => regs[name]);
    const eflags = regs.eflags;
    this.#runStub(SAVE_FX);
    const outcome = {
      registers,
      selectors,
      eflags,
      eip: trap.returnEip,
      vector: trap.vector,
      errorCode: trap.errorCode ?? 0,
      address: trap.address ?? 0,
      fx: memory.read(FX_IMAGE, Fx.size),
      memory: this.#takeChanges(),
    };
    this.#unfinished = false;
    return { outcome, retired, retiredHot };
  }

  #runToTrap(): Trap {
    const { cpu } = this.#vm;
    let exit: CpuExit = { reason: "yield" };
    for (let runs = 0; exit.reason === "yield" && runs < RUN_LIMIT; runs++) {
      const limit = cpu.retired() + BUDGET;
      exit = cpu.run(BUDGET);
      assert(cpu.retired() <= limit, "the CPU went over its budget");
    }
    assert(exit.reason === "trap", `the case ended with ${exit.reason}, not with a trap`);
    const { trap } = exit;
    // Linux lets a program through these two gates, and refuses the rest as our empty IDT does.
    const refused = trap.kind === "software" && trap.vector !== Vector.BP &&
      trap.vector !== Vector.OF;
    return refused ? cpu.deliver(trap) ?? trap : trap;
  }

  #runStub(stub: number): void {
    const { regs } = this.#vm;
    regs.cs = FLAT_CODE.selector;
    regs.ds = FLAT_DATA.selector;
    regs.eflags = USER_FLAGS;
    regs.eip = linear(stub);
    assert.equal(this.#runToTrap().vector, Vector.BP, "the harness's fxsave or fxrstor faulted");
  }

  #load(code: Code): void {
    if (code === this.#code) return;
    const put = ({ place, bytes }: Code) =>
      bytes.forEach((byte, index) => this.#vm.memory.writeInt(physical(place + index), 1, byte));
    if (this.#code) put({ ...this.#code, bytes: this.#code.bytes.map(() => INT3) });
    put(this.#code = code);
  }

  /** Finds what differs from the background, and undoes it. */
  #takeChanges(): Changes {
    const { memory } = this.#vm;
    const changes: Changes = new Map();
    for (let page = 0; page < PAGES.length * PAGE; page += PAGE) {
      if (PAGES[page / PAGE] !== "w" && PAGES[page / PAGE] !== "r") continue;
      const bytes = memory.read(physical(page), PAGE);
      const words = new Int32Array(bytes.buffer);
      for (let word = 0; word < words.length; word++) {
        if (words[word] === BACKGROUND_WORDS[page / 4 + word]) continue;
        for (let place = page + 4 * word; place < page + 4 * word + 4; place++) {
          if (bytes[place - page] !== BACKGROUND[place]) changes.set(place, bytes[place - page]);
        }
        memory.writeInt(physical(page + 4 * word), 4, BACKGROUND_WORDS[page / 4 + word] >>> 0);
      }
    }
    return changes;
  }

  #mapPages(): void {
    const entry = (table: number, index: number, target: number, rights: bigint) =>
      this.#write(table + 8 * index, toBytes(BigInt(target) | rights, 8));
    for (let index = 0; index < 4; index++) entry(PDPT, index, DIRECTORIES + index * PAGE, PRESENT);
    entry(DIRECTORIES, ARENA >>> 21, ARENA_TABLE, PRESENT | WRITABLE | USER);
    entry(DIRECTORIES, HARNESS >>> 21, HARNESS_TABLE, PRESENT | WRITABLE | USER);
    [...PAGES].forEach((kind, index) => {
      entry(ARENA_TABLE, index, physical(index * PAGE), RIGHTS[kind]);
      this.#write(physical(index * PAGE), BACKGROUND.subarray(index * PAGE, (index + 1) * PAGE));
    });
    const slot = (page: number) => linear(page) >>> 12 & 0x1ff;
    entry(HARNESS_TABLE, slot(STUBS), STUBS, RIGHTS.x);
    entry(HARNESS_TABLE, slot(FX_IMAGE), FX_IMAGE, RIGHTS.w);
    entry(HARNESS_TABLE, slot(GDT), GDT, PRESENT | WRITABLE);
    Object.assign(this.#vm.regs, { cr4: CR4, efer: EFER_NXE, cr3: PDPT, cr0: CR0 });
  }

  #describeSegments(): void {
    for (const segment of [FLAT_CODE, FLAT_DATA]) {
      this.#write(GDT + (segment.selector & ~7), userDescriptor(segment));
    }
    this.#write(LOCAL_TABLE, LDT.flatMap(userDescriptor));
    this.#write(GDT + LDT_SELECTOR, descriptor(linear(LOCAL_TABLE), 8 * LDT.length - 1, 0x82));
    this.#write(GDT + TSS_SELECTOR, descriptor(linear(TSS), TSS_SIZE - 1, 0x89));
    // The I/O bitmap starts past the end of the TSS, so no port is open.
    this.#write(TSS + TSS_SIZE - 2, toBytes(TSS_SIZE, 2));
    Object.assign(this.#vm.regs, {
      gdtr: { base: linear(GDT), limit: 0x7f },
      idtr: { base: 0, limit: 0 },
      ldtr: LDT_SELECTOR,
      tr: TSS_SELECTOR,
      cs: FLAT_CODE.selector,
    });
  }

  #write(address: number, bytes: Iterable<number>): void {
    this.#vm.memory.write(address, Uint8Array.from(bytes));
  }
}
