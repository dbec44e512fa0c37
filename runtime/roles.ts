/** The four core roles. Each is a plain object of functions, so `{ ...inner, run }` wraps one. */

/** Where a descriptor table lies, as in GDTR and IDTR. */
export interface DescriptorTable {
  readonly base: number;
  readonly limit: number;
}

/**
 * The CPU's registers as unsigned numbers, always current. Writing a selector loads its descriptor
 * from the guest's tables; a value that the CPU would refuse throws a RangeError.
 */
export interface Registers {
  eax: number;
  ecx: number;
  edx: number;
  ebx: number;
  esp: number;
  ebp: number;
  esi: number;
  edi: number;
  /** Writing it wakes a halted CPU. */
  eip: number;
  eflags: number;
  /** Writing it also sets `cpl`, to the selector's RPL. */
  cs: number;
  ss: number;
  ds: number;
  es: number;
  fs: number;
  gs: number;
  cr0: number;
  cr2: number;
  cr3: number;
  cr4: number;
  efer: number;
  dr0: number;
  dr1: number;
  dr2: number;
  dr3: number;
  dr6: number;
  dr7: number;
  gdtr: DescriptorTable;
  idtr: DescriptorTable;
  ldtr: number;
  tr: number;
  /** The current privilege level, 0 to 3. */
  readonly cpl: number;
}

/** The name of a segment register. */
export type SegmentName = "es" | "cs" | "ss" | "ds" | "fs" | "gs";

/** The hidden part of a segment register. */
export interface SegmentInfo {
  readonly selector: number;
  readonly base: number;
  readonly limit: number;
  /** The default width of code, or of the stack pointer. */
  readonly bits: 16 | 32;
}

/** Something that sends the CPU through a gate. */
export interface Trap {
  /** `software` is int n, int3 and into; `interrupt` comes from the board, NMI included. */
  readonly kind: "exception" | "software" | "interrupt";
  readonly vector: number;
  readonly errorCode?: number;
  /** For a page fault, the linear address that CR2 gets. */
  readonly address?: number;
  /** The instruction that caused it, or that was about to run. */
  readonly eip: number;
  /** Where the handler returns to. */
  readonly returnEip: number;
}

/** Why `Cpu.run` returned. */
export type CpuExit =
  /** It used its budget, or was asked to yield. */
  | { readonly reason: "yield" }
  /** It waits for an interrupt. */
  | { readonly reason: "halt" }
  /** The interrupt line is raised and the CPU will take it now. */
  | { readonly reason: "interrupt" }
  /** Nothing is delivered yet: `regs.eip` is still that of the trap. */
  | { readonly reason: "trap"; readonly trap: Trap }
  /** A `vmcall` at ring 0 has retired. */
  | { readonly reason: "hypercall" }
  /** The guest asked for something out of scope, such as real mode. */
  | { readonly reason: "unsupported"; readonly message: string };

/** A model-specific register that a module adds. `write` returns false to raise #GP. */
export interface Msr {
  read(): bigint;
  write(value: bigint): boolean;
}

/** What the CPU has done, and how that was shared between its two tiers. */
export interface CpuStats {
  readonly coldInstructions: number;
  readonly hotInstructions: number;
  readonly blocksDecoded: number;
  readonly regionsCompiled: number;
  /** How often it has gone from a kernel to ring 3. */
  readonly userEntries: number;
}

/** Memory to watch. A virtual address is a linear one, in whichever address space is current. */
export interface AccessRange {
  readonly space: "virtual" | "physical";
  readonly address: number;
  readonly length: number;
  readonly access: "read" | "write" | "any";
}

/** An access to watched memory, by the instruction at `eip`. */
export interface AccessHit {
  readonly address: number;
  readonly size: number;
  readonly write: boolean;
  readonly eip: number;
}

/**
 * Executes instructions until an exit. It knows no device and no hypervisor. It starts halted, in
 * flat 32-bit protected mode at ring 0, with paging and interrupts off.
 */
export interface Cpu {
  readonly regs: Registers;
  /** Retires at most `budget` instructions; it may yield sooner. */
  run(budget: number): CpuExit;
  /** Makes a `run` in progress return once its current instruction is done. */
  requestYield(): void;
  /** Instructions retired so far, exact at any moment. */
  retired(): number;
  /** Enters a trap's handler through the guest's IDT, or returns the fault that prevented it. */
  deliver(trap: Trap): Trap | undefined;
  /** Drives the INTR pin. */
  setInterruptLine(raised: boolean): void;
  /** Pulses the NMI pin. */
  raiseNmi(): void;
  /** Forgets the translation of one linear address, or of all. */
  flushTlb(address?: number): void;
  /** Reads the hidden part of a segment register. */
  segment(name: SegmentName): SegmentInfo;
  /** Adds a model-specific register. Defining IA32_APIC_BASE makes cpuid report a local APIC. */
  defineMsr(index: number, msr: Msr): void;
  stats(): CpuStats;
  /** While they are held it takes no interrupt and no NMI, whatever EFLAGS says. */
  holdInterrupts(held: boolean): void;
  interruptsHeld(): boolean;
  /** Whether the last `run` stopped between two elements of a repeated string instruction. */
  midInstruction(): boolean;
  /** The x87, MMX and SSE state, as the 512 bytes that `fxsave` writes. */
  floatState(): Uint8Array;
  setFloatState(image: Uint8Array): void;

  /**
   * Calls `hook` before the instruction at a linear address, once each time the CPU comes to it.
   * Like every hook it runs between instructions, and may change registers and memory.
   */
  onExecute(linear: number, hook: () => void): Disposable;
  /** Calls `hook` before each instruction, or before each that follows a transfer of control. */
  onStep(unit: "instruction" | "block", hook: () => void): Disposable;
  /** Calls `hook` after each instruction that has touched the range. */
  onAccess(range: AccessRange, hook: (hit: AccessHit) => void): Disposable;
}

/** What the CPU wants to do with a page. */
export type PageAccess = "read" | "write" | "execute";

/** A translation for the TLB, with what the asking privilege level may do without asking again. */
export interface PageMapping {
  /** The physical address of the 4 KiB page. */
  readonly page: number;
  readonly writable: boolean;
  /** It outlives a CR3 load. */
  readonly global: boolean;
  /** It is part of a larger page, which `invlpg` drops as a whole. */
  readonly large: boolean;
}

/** A refused translation. */
export interface PageFault {
  readonly errorCode: number;
}

/** One table entry met on a page walk. */
export interface PageWalkStep {
  readonly level: "pdpte" | "pde" | "pte";
  readonly index: number;
  /** The physical address of the entry. */
  readonly address: number;
  /** The physical address that the entry points to. */
  readonly target: number;
  /** The names of its set bits, such as `present` and `dirty`. */
  readonly flags: readonly string[];
}

/** The way from a linear address to a physical one. */
export interface PageWalk {
  readonly address: number;
  readonly mode: "off" | "2-level" | "pae";
  readonly steps: readonly PageWalkStep[];
  /** Undefined if the address is not mapped. */
  readonly physical: number | undefined;
}

/** Turns linear addresses into physical ones. Only `fill` has side effects on the tables. */
export interface Mmu {
  /** Serves a TLB miss: checks the rights and sets the accessed and dirty bits. */
  fill(address: number, access: PageAccess, user: boolean): PageMapping | PageFault;
  /** Told that CR0, CR3, CR4 or EFER was written. Returns false to refuse it with #GP. */
  reload(): boolean;
  walk(address: number): PageWalk;
  translate(address: number): number | undefined;
  /** Reads RAM by linear address; throws a RangeError that names the first unmapped address. */
  read(address: number, length: number): Uint8Array;
  /** Writes RAM by linear address, whatever the page's rights; all of it or none. */
  write(address: number, bytes: Uint8Array): void;
}

/** Enters the guest and deals with its exit. */
export interface Switcher {
  /**
   * Runs at most `budget` instructions and handles at most one exit, so it may retire none.
   * `idle` means that nothing will happen until an interrupt comes.
   */
  run(budget: number): "busy" | "idle";
}

/** A guest's request to the host. */
export interface Hypercall {
  readonly number: number;
  /** The registered name, or undefined for an unknown call. */
  readonly name: string | undefined;
  readonly args: readonly number[];
}

/** Serves a hypercall; a number that it returns goes to the guest. */
export type HypercallHandler = (call: Hypercall) => number | void;

/** The table of hypercalls. */
export interface Hypercalls {
  /** Throws if the number is taken. */
  register(number: number, name: string, handler: HypercallHandler): Disposable;
  /** Emits the `hypercall` event and runs the handler. Returns the guest's result, if any. */
  dispatch(number: number, args: readonly number[]): number | undefined;
  list(): { number: number; name: string }[];
}

/** The board's interrupt wiring, provided as the service `interrupts`. */
export interface InterruptController {
  /** Lines are numbered from 0 to one below this. */
  readonly lineCount: number;
  /** Makes one more driver for a line, which is high while any of its drivers is. */
  connect(line: number): InterruptLine;
  /** Raises a line so that the guest sees one interrupt, whether it is edge or level triggered. */
  inject(line: number): void;
  /** The CPU takes the interrupt: returns its vector. */
  acknowledge(): number;
}

/** One device's end of an interrupt line. */
export interface InterruptLine {
  set(high: boolean): void;
}
