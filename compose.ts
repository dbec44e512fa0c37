/** Picks the modules that make a machine. It is the one place that knows both core and board. */

import { BOARD_NAMES, boardModules, chooseBoard } from "./boards.ts";
import { virtioConsole } from "./devices/console/console.ts";
import { isRevivable, matchModules, MODULE_RECORD, type ModuleRecord, revive } from "./revive.ts";
import type { Kernel } from "./runtime/boot/kernel.ts";
import { commandChannel } from "./runtime/debug/commands/channel.ts";
import { debugModules } from "./runtime/debug/modules.ts";
import { TimeLayer } from "./runtime/debug/replay/layer.ts";
import type { Entries } from "./runtime/debug/replay/recording.ts";
import {
  type AnySnapshot,
  applySnapshot,
  loadSnapshot,
  saveSnapshot,
  type Snapshot,
  takeSnapshot,
} from "./runtime/debug/snapshot/snapshot.ts";
import { settleModules } from "./runtime/debug/snapshot/state.ts";
import { type LguestHost, lguestHostOf } from "./runtime/lguest/view.ts";
import { orderModules } from "./runtime/module-order.ts";
import type { Module } from "./runtime/module.ts";
import {
  checkOptions,
  checkPath,
  checkRestoreOptions,
  type FileSource,
  historyLimit,
  memorySize,
  type ReplayOptions,
  type RestoreOptions,
  type VmOptions,
} from "./runtime/options.ts";
import type { Parts } from "./runtime/parts.ts";
import { saved } from "./runtime/saved.ts";

/** The date at which a guest on the virtual clock starts. */
const VIRTUAL_EPOCH = Date.UTC(2025, 0, 1);
const DATE_TIMEOUT_MS = 60_000;

/** All that it takes to make a machine again, but for its state. */
const PLAN = saved.object({
  board: saved.oneOf(...BOARD_NAMES),
  memory: (size: unknown) => memorySize(saved.count(size, "the size of memory")),
  kernel: saved.optional(saved.object({ isLinux: saved.flag, cmdline: saved.text })),
  clock: saved.oneOf("host", "virtual"),
  agent: saved.flag,
  modules: saved.list(MODULE_RECORD),
});
type Plan = ReturnType<typeof PLAN>;

/** Where a copy comes from. */
interface Origin {
  readonly snapshot: AnySnapshot<Plan>;
  /** For a fork: the parent's modules, in the order of the plan. */
  readonly parent?: readonly Module[];
  readonly replay?: Entries;
}

/** How forks reach a machine. It is emptied at disposal, so that they do not keep its RAM. */
interface Link {
  parts?: Parts;
}

/** A virtual machine. Make one with `Vm.create`; `Machine` documents its members. */
export class Vm extends TimeLayer {
  readonly #plan: Plan;
  /** The caller's modules, and with them all of the machine's, in the order of their set-up. */
  readonly #extras: readonly Module[];
  readonly #ordered: readonly Module[];
  /** The machines that this one is a fork of. They may write the images that it reads. */
  #ancestors: readonly Link[] = [];
  readonly #link: Link = { parts: this.parts };
  /** Files are written in turn, so that of two saves to one path the later stays. */
  #lastSave = Promise.resolve();

  private constructor(
    plan: Omit<Plan, "modules">,
    extras: readonly Module[],
    options: RestoreOptions,
    { kernel, replaying = false }: { kernel?: Kernel; replaying?: boolean },
  ) {
    const isKept = replaying || options.record !== undefined ||
      historyLimit(options.history) !== undefined;
    const clock = plan.clock === "host" && isKept ? "counted" : plan.clock;
    super(plan.memory, { clock, cmdline: plan.kernel?.cmdline, replaying });
    const board = [...boardModules(plan.board), ...debugModules(kernel ?? plan.kernel)];
    const agent = plan.agent ? commandChannel(virtioConsole) : [];
    this.#extras = extras;
    this.#ordered = orderModules(board, [...extras, ...agent]);
    const replaced = board.filter((module) => !this.#ordered.includes(module));
    const record = ({ name, recipe }: Module): ModuleRecord => ({
      name,
      recipe,
      standsIn: replaced.some((module) => module.name === name),
    });
    this.#plan = { ...plan, modules: extras.map(record) };
  }

  /** Makes a machine, paused before its first instruction. Bad input throws an `InputError`. */
  static async create(options: VmOptions = {}): Promise<Vm> {
    checkOptions(options);
    if (options.bootCache !== undefined) {
      const { startBooted } = await import("./runtime/debug/snapshot/boot-cache.ts");
      return await startBooted<Vm>(Vm, options);
    }
    const { clock = "host", agent = false, modules = [], seed } = options;
    const memory = memorySize(options.memory);
    const { board, kernel } = await chooseBoard(options, memory);
    const facts = kernel && { isLinux: kernel.isLinux, cmdline: kernel.cmdline };
    const vm = new Vm({ board, memory, kernel: facts, clock, agent }, modules, options, { kernel });
    if (clock === "virtual") vm.parts.loop.clock.set(0, VIRTUAL_EPOCH);
    if (clock === "virtual" || seed !== undefined) vm.parts.entropy.seed(seed ?? 0);
    return await vm.#orDispose(async () => {
      await vm.assemble(vm.#ordered, kernel?.boot);
      if (options.symbols !== undefined) await vm.symbols.load(options.symbols);
      await vm.#begin(options);
    });
  }

  /**
   * Makes a machine from a snapshot, paused. The file is not trusted: built-in devices come back
   * unable to write to the host or reach a network, unless they are passed in `modules`.
   */
  static async restore(file: FileSource, options: RestoreOptions = {}): Promise<Vm> {
    checkRestoreOptions(options, "Vm.restore", file);
    const snapshot = await loadSnapshot(file, PLAN);
    return await Vm.#copy({ snapshot }, options);
  }

  /** Makes a machine, paused, that does all that a recorded one did, and nothing to the host. */
  static async replay(file: FileSource, options: ReplayOptions = {}): Promise<Vm> {
    checkRestoreOptions(options, "Vm.replay", file);
    const { loadRecording } = await import("./runtime/debug/replay/recording.ts");
    const { start, entries } = await loadRecording(file, PLAN);
    return await Vm.#copy({ snapshot: start, replay: entries }, options);
  }

  /** The lguest Host's tables and counters; undefined on the pc board. */
  get lguest(): LguestHost | undefined {
    return lguestHostOf(this);
  }

  /** Writes the whole machine to a file, atomically. A guest that is running runs on. */
  async save(path: string | URL): Promise<void> {
    checkPath(path, "the snapshot's path");
    // How long the host takes to write must not show in a run that repeats.
    using _ = this.clock.isVirtual ? this.parts.loop.freeze() : undefined;
    const snapshot = await this.#snapshot("file");
    const write = (): Promise<void> => saveSnapshot(path, snapshot);
    await (this.#lastSave = this.#lastSave.then(write, write));
  }

  /** Makes a copy of the machine, paused, as `save` and then `Vm.restore` would, but in memory. */
  async fork(options: RestoreOptions = {}): Promise<Vm> {
    checkRestoreOptions(options, "fork");
    const ancestors = this.#ancestors.flatMap(({ parts }) => parts ?? []);
    // A disk image must stay as it was saved until the copy stands on it.
    using stillness = new DisposableStack();
    for (const { loop } of [this.parts, ...ancestors]) stillness.use(loop.freeze());
    for (const parts of ancestors) await settleModules(parts, "history");
    const snapshot = await this.#snapshot("fork");
    const copy = await Vm.#copy({ snapshot, parent: this.#extras }, options);
    copy.#ancestors = [this.#link, ...this.#ancestors].filter(({ parts }) => parts);
    return copy;
  }

  override [Symbol.asyncDispose](): Promise<void> {
    this.#link.parts = undefined;
    return super[Symbol.asyncDispose]();
  }

  static async #copy({ snapshot, parent, replay }: Origin, options: RestoreOptions): Promise<Vm> {
    const { plan } = snapshot;
    const { modules: given = [], clock = plan.clock, seed, wallClock = "saved" } = options;
    const matches = matchModules(plan.modules, given);
    const extras = plan.modules.flatMap((record, index) => {
      const inherited = parent && !isRevivable(record) ? parent[index] : undefined;
      return matches[index] ?? inherited ?? revive(record) ?? [];
    });
    extras.push(...given.filter((module) => !matches.includes(module)));
    const vm = new Vm({ ...plan, clock }, extras, options, { replaying: replay !== undefined });
    const wallTime = wallClock === "host" ? Date.now() : snapshot.state.wallTime;
    return await vm.#orDispose(async () => {
      await applySnapshot(
        vm.parts,
        { ...snapshot, state: { ...snapshot.state, wallTime } },
        parent ? "fork" : "file",
        () => vm.assemble(vm.#ordered, plan.kernel && (() => {})),
      );
      if (seed !== undefined || clock !== plan.clock && clock === "virtual") {
        vm.parts.entropy.seed(seed ?? 0);
      }
      if (wallClock === "host") await vm.#setGuestsDate();
      await vm.#begin(options, replay);
    });
  }

  #snapshot(purpose: "file" | "fork"): Promise<Snapshot<Plan>> {
    this.checkNotGoingBack();
    return takeSnapshot(this.parts, this.#plan, purpose);
  }

  async #begin(options: RestoreOptions, replay?: Entries): Promise<void> {
    const record = options.record === undefined
      ? undefined
      : { path: options.record, plan: this.#plan };
    await this.startTimeline({ record, replay, historyLimit: historyLimit(options.history) });
    if (options.pauseOnFinding) this.on("finding", () => this.pause());
  }

  /** Linux reads the board's clock only as it boots, so it has to be told. */
  async #setGuestsDate(): Promise<void> {
    const channel = this.modules.find(({ provides }) => provides.includes("commands"));
    if (!(channel?.describe() as { isOpen?: boolean } | undefined)?.isOpen) return;
    const seconds = Math.round(this.clock.wallTime() / 1000);
    await this.exec(["date", "-u", "-s", `@${seconds}`], { timeout: DATE_TIMEOUT_MS });
    await this.pause();
  }

  async #orDispose(build: () => Promise<void>): Promise<Vm> {
    try {
      await build();
      return this;
    } catch (error) {
      // The first error is the one that explains the failure.
      await this[Symbol.asyncDispose]().catch(() => {});
      throw error;
    }
  }
}
