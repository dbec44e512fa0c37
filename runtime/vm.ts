/** The machine itself: ties the parts together, and owns its life from creation to exit. */

import { SystemBus } from "./bus.ts";
import { lastLines, MachineConsole } from "./console.ts";
import { captureCrash } from "./debug/crash.ts";
import { disassemble } from "./debug/disassemble.ts";
import type { Place } from "./debug/types.ts";
import { Doors } from "./doors.ts";
import { Edits } from "./edits.ts";
import { Entropy } from "./entropy.ts";
import { InputError } from "./errors.ts";
import { EventHub, guarded } from "./events.ts";
import { ExactLoop } from "./exact-loop.ts";
import { hex } from "./format.ts";
import { HostLoop } from "./host-loop.ts";
import type {
  Bus,
  Clock,
  Crash,
  Device,
  Events,
  Exit,
  Finding,
  GuestConsole,
  Instruction,
  Machine,
  Memory,
  ModuleInfo,
  WaitOptions,
} from "./machine.ts";
import { Ram } from "./memory.ts";
import type { Module } from "./module.ts";
import type { Parts } from "./parts.ts";
import { liveRegisters } from "./registers.ts";
import { Registry } from "./registry.ts";
import type {
  Cpu,
  Hypercalls,
  InterruptController,
  Mmu,
  Registers,
  Switcher,
  Trap,
} from "./roles.ts";
import type { LoopOwner, RunLoop } from "./run-loop.ts";
import { formatSize } from "./size.ts";
import { Waits } from "./waits.ts";

/** A driver can break rules for ever; the first breaches are the ones that explain the rest. */
const MAX_FINDINGS = 1000;
const LINES_IN_ERRORS = 20;

const DEFAULT_MESSAGES: Record<Exit["reason"], string> = {
  poweroff: "the guest powered off",
  reboot: "the guest rebooted",
  crash: "the guest crashed",
  killed: "the machine was stopped",
};

export interface Settings {
  /** `counted` is the virtual clock, but for idle time, which takes as long as it says. */
  clock?: "host" | "counted" | "virtual";
  cmdline?: string;
  replaying?: boolean;
}

/** A machine with no modules of its own. Its members are documented on `Machine`. */
export class VirtualMachine implements Machine {
  readonly cmdline: string;
  readonly memory: Memory;
  readonly bus: Bus;
  readonly clock: Clock;
  readonly regs: Registers;
  readonly #console: MachineConsole;
  readonly #registry = new Registry();
  readonly #events = new EventHub((error, event) => this.#fail(error, event));
  readonly #waits: Waits;
  readonly #loop: RunLoop;
  readonly #doors: Doors;
  readonly #edits: Edits | undefined;
  readonly #entropy = new Entropy();
  readonly #inject: (line: number) => void;
  readonly #startsReplaying: boolean;
  readonly #devices: Device[] = [];
  readonly #findings: Finding[] = [];
  #exit: Exit | undefined;
  #crash: Crash | undefined;
  #stopping = false;
  /** How often the guest has come to rest; a wait for a pause watches this move. */
  #rests = 0;
  #disposal: Promise<unknown[]> | undefined;

  protected constructor(memorySize: number, settings: Settings = {}) {
    const { clock = "host", cmdline = "", replaying = false } = settings;
    this.cmdline = cmdline;
    this.#startsReplaying = replaying;
    this.#waits = new Waits({
      exit: () => this.#exit,
      isPaused: () => this.state === "paused",
      lastOutput: () => lastLines(this.console.text, LINES_IN_ERRORS),
    });
    const owner: LoopOwner = {
      settled: () => this.#settled(),
      fail: (error) => this.#fail(error),
      abort: (error) => this.#abort(error),
    };
    const retired = (): number => this.#registry.roles.cpu?.retired() ?? 0;
    const loop = this.#loop = clock === "host"
      ? new HostLoop(this, owner)
      : new ExactLoop(this, owner, clock === "virtual", retired);
    const doors = this.#doors = new Doors(loop);
    this.memory = new Ram(memorySize);
    this.bus = new SystemBus(this.memory, this.#events, () => loop.busAccessed());
    this.clock = loop.clock;
    const edits = this.#edits = loop instanceof ExactLoop
      ? new Edits(this, loop, doors)
      : undefined;
    this.regs = liveRegisters(() => this.cpu.regs, (name, value, write) => {
      if (edits) edits.make({ part: "regs", name, args: [value] }, write);
      else write();
      loop.wake();
    });
    this.#console = new MachineConsole(this.#events, this.#waits, doors, () => loop.expose());
    this.#inject = doors.open("vm.irq", (line: number) => this.#interrupts.inject(line), true);
  }

  /** Sets `modules` up in order and then calls `boot`, if there is a kernel. Unwinds on failure. */
  protected async assemble(
    modules: readonly Module[],
    boot?: (vm: Machine) => void,
  ): Promise<this> {
    try {
      for (const module of modules) await this.#registry.install(module, this);
      boot?.(this);
      this.#waits.throwUnheard();
    } catch (error) {
      // The first error is the one that explains the failure, whatever unwinding adds to it.
      await this.#dispose();
      throw error;
    }
    this.#events.endSetUp();
    this.#loop.ready(boot === undefined);
    return this;
  }

  protected get parts(): Parts {
    return {
      vm: this,
      loop: this.#loop,
      doors: this.#doors,
      edits: this.#edits,
      events: this.#events,
      registry: this.#registry,
      console: this.#console,
      entropy: this.#entropy,
      findings: this.#findings,
      revive: () => {
        if (this.#disposal) throw new InputError("the machine has been disposed of");
        this.#exit = this.#crash = undefined;
        this.#stopping = false;
        this.#loop.revive();
      },
    };
  }

  get state(): Machine["state"] {
    return this.#loop.state;
  }

  get instructions(): number {
    return this.cpu.retired();
  }

  get console(): GuestConsole {
    return this.#console;
  }

  get cpu(): Cpu {
    return this.#registry.roles.cpu ?? this.service("cpu");
  }

  get mmu(): Mmu {
    return this.#registry.roles.mmu ?? this.service("mmu");
  }

  get switcher(): Switcher {
    return this.#registry.roles.switcher ?? this.service("switcher");
  }

  get hypercalls(): Hypercalls {
    return this.#registry.roles.hypercalls ?? this.service("hypercalls");
  }

  get modules(): readonly ModuleInfo[] {
    return this.#registry.modules;
  }

  get devices(): readonly Device[] {
    return [...this.#devices];
  }

  get findings(): readonly Finding[] {
    return [...this.#findings];
  }

  get exit(): Exit | undefined {
    return this.#exit;
  }

  get crash(): Crash | undefined {
    return this.#crash;
  }

  resume(): void {
    this.#waits.throwUnheard();
    this.#start(Infinity);
  }

  pause(): Promise<void> {
    this.#loop.halt("paused");
    // The guest runs on this thread, so it is at rest by the time any promise can settle.
    return Promise.resolve();
  }

  async step(count = 1, options?: WaitOptions): Promise<void> {
    if (!Number.isSafeInteger(count) || count < 0) {
      throw new RangeError(`a step is a whole number of instructions, not ${count}`);
    }
    const rests = this.#rests;
    const target = (this.#loop.stepTarget ?? this.instructions) + count;
    await this.#waits.for({
      description: count === 1 ? "one instruction" : `${count} instructions`,
      begin: () => this.#start(target),
      check: () => {
        const over = this.#exit ? this.instructions >= target : this.#rests > rests;
        return over ? { result: undefined } : undefined;
      },
      abandon: () => this.#loop.halt("paused"),
    }, options);
  }

  run(options?: WaitOptions): Promise<Exit | undefined> {
    const rests = this.#rests;
    return this.#waits.for({
      description: "the guest to pause or stop",
      begin: () => this.#start(Infinity),
      check: () => this.#exit || this.#rests > rests ? { result: this.#exit } : undefined,
    }, options);
  }

  wait(options?: WaitOptions): Promise<Exit> {
    return this.#waits.for({
      description: "the guest to stop",
      check: () => this.#exit && { result: this.#exit },
    }, options);
  }

  stop(
    reason: Exit["reason"] = "killed",
    message: string = DEFAULT_MESSAGES[reason],
    faults?: readonly Trap[],
  ): void {
    if (!Object.hasOwn(DEFAULT_MESSAGES, reason)) {
      const known = Object.keys(DEFAULT_MESSAGES).join(", ");
      throw new RangeError(`"${reason}" is not a reason to stop; the reasons are ${known}`);
    }
    this.#stop({ reason, message }, faults);
  }

  fail(error: unknown): void {
    this.#fail(error);
  }

  until<Result>(outcome: Promise<Result>, what: string, options?: WaitOptions): Promise<Result> {
    return this.#waits.until(outcome, what, options);
  }

  irq(line: number): void {
    const interrupts = this.#interrupts;
    if (!Number.isInteger(line) || line < 0 || line >= interrupts.lineCount) {
      throw new RangeError(`there is no IRQ ${line}; lines run 0 to ${interrupts.lineCount - 1}`);
    }
    this.#inject(line);
  }

  device<Controls = unknown>(name: string): Device & Controls {
    const device = this.#devices.find((device) => device.name === name);
    if (device) return device as Device & Controls;
    const known = this.#devices.map((device) => device.name).join(", ") || "none";
    throw new RangeError(`there is no device "${name}"; this machine has ${known}`);
  }

  disassemble(place?: Place, count?: number): Promise<Instruction[]> {
    return disassemble(this, place, count);
  }

  on<Name extends keyof Events>(name: Name, listener: (event: Events[Name]) => void): Disposable {
    return this.#events.on(name, listener);
  }

  emit<Name extends keyof Events>(name: Name, event: Events[Name]): void {
    this.#events.emit(name, event);
  }

  hasListeners(name: keyof Events): boolean {
    return this.#events.has(name);
  }

  post(work: () => void): void {
    this.#loop.post(work);
  }

  door<Data>(
    name: string,
    receive: (data: Data) => void,
    { whilePaused = false } = {},
  ): (data: Data) => void {
    return this.#doors.open(name, receive, whilePaused);
  }

  ask<Answer>(name: string, question: () => Answer): Answer {
    return this.#doors.ask(name, question);
  }

  hold(work: Promise<unknown>): void {
    this.#loop.hold(work);
  }

  random(length: number): Uint8Array {
    if (!Number.isSafeInteger(length) || length < 0) {
      throw new RangeError(`a length is a whole number of bytes, not ${length}`);
    }
    return this.ask("vm.random", () => this.#entropy.draw(length));
  }

  get recording(): boolean {
    return this.#loop.journal?.recording ?? false;
  }

  get replaying(): boolean {
    return this.#loop.journal?.replaying ?? this.#startsReplaying;
  }

  provide(name: string, service: unknown): void {
    this.#registry.provide(name, service);
  }

  service<Service>(name: string): Service {
    return this.#registry.service(name);
  }

  addDevice(device: Device): void {
    if (this.#devices.some(({ name }) => name === device.name)) {
      throw new InputError(`two devices are named "${device.name}"; rename one`);
    }
    this.#devices.push(device);
  }

  report(finding: Finding): void {
    if (this.#findings.length < MAX_FINDINGS) this.#findings.push(finding);
    this.emit("finding", finding);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const [first, ...more] = await this.#dispose();
    this.#waits.throwUnheard();
    if (more.length > 0) throw new AggregateError([first, ...more], "modules failed to dispose");
    if (first !== undefined) throw first;
  }

  toJSON(): Record<string, unknown> {
    const { state, instructions, memory, regs, devices, findings, exit, crash } = this;
    const modules = this.modules.map(({ name }) => name);
    return { state, instructions, memory, regs, modules, devices, findings, exit, crash };
  }

  [Symbol.for("Deno.customInspect")](): string {
    const fields = [
      this.#exit ? `${this.#exit.reason}: ${JSON.stringify(this.#exit.message)}` : this.state,
      `eip: ${hex(this.regs.eip, 8)}`,
      `instructions: ${this.instructions}`,
      `memory: ${formatSize(this.memory.size)}`,
      `devices: [${this.#devices.map(({ name }) => name).join(", ")}]`,
    ];
    return `Vm { ${fields.join(", ")} }`;
  }

  get #interrupts(): InterruptController {
    return this.service("interrupts");
  }

  #start(target: number): void {
    const wasPaused = this.state === "paused";
    this.#loop.start(target);
    if (wasPaused) this.emit("resume", { eip: this.regs.eip });
  }

  #stop(exit: Exit, faults?: readonly Trap[]): void {
    if (!this.#stopping) {
      this.#stopping = true;
      this.emit("stopping", exit);
    }
    if (this.#exit) return;
    this.#setExit(exit, faults);
    this.#loop.halt("stopped");
  }

  #setExit(exit: Exit, faults?: readonly Trap[]): void {
    this.#exit = Object.freeze(exit);
    if (exit.reason === "crash") this.#crash = captureCrash(this, exit.message, faults);
  }

  #settled(): void {
    // A listener that paused the guest may have resumed it in the same breath.
    if (this.state === "running") return;
    this.#rests++;
    if (this.#exit) {
      guarded(() => {
        const exit = this.#loop.journal?.stopped(this.#exit!);
        if (exit && exit !== this.#exit) this.#setExit(exit);
      }, (error) => this.#fail(error));
      this.#console.close();
      this.emit("exit", this.#exit);
    } else this.emit("pause", { eip: this.regs.eip });
    this.#waits.review();
  }

  /** Someone's callback threw. The guest is whole, so it pauses, and the error goes to a script. */
  #fail(error: unknown, event?: keyof Events): void {
    const awaited = this.#waits.rejectAll(error);
    const listened = event !== "error" && this.hasListeners("error");
    if (!awaited && !listened) this.#waits.keepUnheard(error);
    this.#loop.halt("paused");
    if (listened) this.emit("error", { error });
  }

  #abort(error: unknown): void {
    if (this.#exit) return this.#fail(error);
    const message = `a module threw ${error instanceof Error ? error : Deno.inspect(error)}`;
    this.#stop({ reason: "crash", message, cause: error });
  }

  /** Returns the modules' errors, to the first caller only. */
  async #dispose(): Promise<unknown[]> {
    if (this.#disposal) return await this.#disposal.then(() => []);
    this.stop();
    // A listener may be the caller, so let its instruction finish before the devices go.
    this.#disposal = Promise.resolve().then(() => this.#registry.dispose());
    return await this.#disposal;
  }
}
