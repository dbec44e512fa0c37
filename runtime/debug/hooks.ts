/** Breakpoints, watchpoints and traces, on the CPU's bare hooks. */

import { InputError } from "../errors.ts";
import { guarded } from "../events.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import { decode, fetchCode } from "./disassemble.ts";
import { nextInstruction } from "./peek.ts";
import { printable } from "./printable.ts";
import { SymbolArrivals } from "./symbols/arrivals.ts";
import type { GuestSymbols } from "./symbols/symbols.ts";
import type { BreakpointOptions, Hit, Hook, Place, TraceStep, WatchOptions } from "./types.ts";
import { type Access, watchMemory } from "./watch.ts";

/** Options, or for short their `action`. */
export type HookOptions<Options extends BreakpointOptions> = Options | Options["action"];

/** Connects a hook to the CPU once its address is known. */
type Attach = (address: number, reach: (access?: Access) => void) => Disposable;

const BREAKPOINT_OPTIONS = ["condition", "action", "once"];
const WATCH_OPTIONS = [...BREAKPOINT_OPTIONS, "access", "space"];

/** `vm.hooks`. */
export class Hooks {
  readonly #vm: Machine;
  readonly #symbols: GuestSymbols;
  readonly #arrivals: SymbolArrivals;
  readonly #hooks = new Set<Hook>();
  #nextId = 1;
  #diversion: ((hit: Hit) => void) | undefined;

  constructor(vm: Machine, symbols: GuestSymbols) {
    this.#vm = vm;
    this.#symbols = symbols;
    this.#arrivals = new SymbolArrivals(vm, symbols);
  }

  /** The breakpoints and watchpoints that are set. */
  list(): Hook[] {
    return [...this.#hooks];
  }

  /**
   * For running the past again. Until the result is disposed of, no action or trace runs, and
   * `listener` hears of each hit that would have paused the guest.
   */
  divert(listener: (hit: Hit) => void): Disposable {
    const outer = this.#diversion;
    this.#diversion = listener;
    return { [Symbol.dispose]: () => void (this.#diversion = outer) };
  }

  breakpoint(place: Place, given?: HookOptions<BreakpointOptions>): Hook {
    const options = checked(given, BREAKPOINT_OPTIONS);
    const attach: Attach = (address, reach) => this.#vm.cpu.onExecute(address, () => reach());
    return this.#add("breakpoint", place, `at ${spell(place)}`, options, attach);
  }

  watch(place: Place, length: number, given?: HookOptions<WatchOptions>): Hook {
    const options: WatchOptions = checked(given, WATCH_OPTIONS);
    const { access = "write", space = "virtual" } = options;
    checkChoice("access", access, ["read", "write", "any"]);
    checkChoice("space", space, ["virtual", "physical"]);
    if (!Number.isInteger(length) || length < 1) {
      throw new InputError(`cannot watch ${Deno.inspect(length)} bytes; give a length from 1 up`);
    }
    const where = `${space === "physical" ? "physical " : ""}${spell(place)}`;
    const detail = `on ${length} byte${length === 1 ? "" : "s"} at ${where} (${access})`;
    return this.#add("watchpoint", place, detail, options, (linear, reach) => {
      // A symbol is a linear address, whichever space is watched.
      const bySymbol = space === "physical" && Number.isNaN(Number(place));
      const address = bySymbol ? this.#vm.mmu.translate(linear) : linear;
      if (address === undefined) throw new InputError(`${place} is not mapped yet`);
      return watchMemory(this.#vm, { space, address, length, access }, reach);
    });
  }

  trace(unit: "instruction" | "block", listener: (step: TraceStep) => unknown): Disposable {
    checkChoice("a trace's unit", unit, ["instruction", "block"]);
    if (typeof listener !== "function") throw new InputError("a trace needs a listener");
    return this.#vm.cpu.onStep(unit, () => {
      if (!this.#diversion) this.#guard(() => listener(new Step(this.#vm, this.#symbols)));
    });
  }

  toJSON(): Hook[] {
    return this.list();
  }

  [Symbol.for("Deno.customInspect")](): string {
    return `Hooks [${this.list().join(", ")}]`;
  }

  #add(
    kind: Hook["kind"],
    place: Place,
    detail: string,
    options: BreakpointOptions,
    attach: Attach,
  ): Hook {
    const links = new DisposableStack();
    const hook = printable({
      id: this.#nextId,
      kind,
      description: `${kind} ${this.#nextId} ${detail}`,
      address: undefined as number | undefined,
      hits: 0,
      [Symbol.dispose]: (): void => links.dispose(),
    }, ({ description }) => description);
    const reach = (access?: Access): void => {
      // An earlier hook on the same instruction may have removed this one.
      if (!links.disposed) this.#guard(() => this.#reach(hook, options, access));
    };
    let link: Disposable | undefined;
    links.defer(() => link?.[Symbol.dispose]());
    this.#follow(place, links, (address) => {
      if (address === hook.address) return;
      link?.[Symbol.dispose]();
      link = address === undefined ? undefined : attach(address, reach);
      hook.address = address;
    });
    this.#nextId++;
    this.#hooks.add(hook);
    links.defer(() => this.#hooks.delete(hook));
    return hook;
  }

  /** Tells `moveTo` where `place` is: once Linux has unpacked, and anew as modules come and go. */
  #follow(place: Place, links: DisposableStack, moveTo: (address?: number) => void): void {
    const symbols = this.#symbols;
    if (symbols.find(place) === undefined && symbols.awaitsLinux) {
      const retry = (): void => this.#guard(() => this.#follow(place, links, moveTo));
      return void links.use(this.#arrivals.onKernel(retry));
    }
    let isChecked = false;
    const update = (): void => {
      // A wrong name is an error once. Later, a name may go with its module, or with its init code.
      if (isChecked || symbols.awaitsModule(place)) return moveTo(symbols.find(place));
      isChecked = true;
      moveTo(symbols.resolve(place));
    };
    update();
    if (symbols.isInModule(place)) links.use(this.#arrivals.onModules(() => this.#guard(update)));
  }

  #reach(hook: Hook & { hits: number }, options: BreakpointOptions, access?: Access): unknown {
    const vm = this.#vm;
    const { condition, action, once } = options;
    const eip = access?.eip ?? nextInstruction(vm);
    const symbol = this.#symbols.describe(eip);
    const hit = printable<Hit>({ hook, eip, symbol, address: eip, ...access }, describeHit);
    const verdict = condition ? condition(hit) : true;
    if (verdict instanceof Promise) throw new InputError("a hook's condition cannot be async");
    if (!verdict) return;
    if (this.#diversion) return action ? undefined : this.#diversion(hit);
    hook.hits++;
    if (once) hook[Symbol.dispose]();
    const outcome = action ? action(hit) : true;
    if (outcome !== true) return outcome;
    vm.emit("hit", hit);
    return vm.pause();
  }

  #guard(callback: () => unknown): void {
    guarded(callback, (error) => this.#vm.fail(error));
  }
}

/** Most traces want only addresses, so the rest is worked out when it is asked for. */
class Step implements TraceStep {
  readonly address: number;
  readonly #vm: Machine;
  readonly #symbols: GuestSymbols;

  constructor(vm: Machine, symbols: GuestSymbols) {
    this.address = nextInstruction(vm);
    this.#vm = vm;
    this.#symbols = symbols;
  }

  get symbol(): string | undefined {
    return this.#symbols.describe(this.address);
  }

  get text(): string {
    return decode(fetchCode(this.#vm, this.address, 1), 1, this.#symbols)[0]?.text ?? "(unmapped)";
  }

  toJSON(): TraceStep {
    return { address: this.address, symbol: this.symbol, text: this.text };
  }

  [Symbol.for("Deno.customInspect")](): string {
    return [hex(this.address, 8), this.symbol, this.text].filter(Boolean).join("  ");
  }
}

function spell(place: Place): string {
  return typeof place === "number" ? hex(place >>> 0, 8) : String(place);
}

function describeHit({ hook, eip, symbol, access, by, previous, value }: Hit): string {
  const where = hex(eip, 8) + (symbol ? ` ${symbol}` : "");
  if (access === undefined) return `${hook.description}: ${where}`;
  const old = previous === undefined || previous === value ? "" : `${hex(previous)} -> `;
  const values = value === undefined ? "" : `, ${old}${hex(value)}`;
  return `${hook.description}: ${access} by ${
    by === "device" ? "a device at " : ""
  }${where}${values}`;
}

function checked(given: HookOptions<BreakpointOptions>, known: string[]): BreakpointOptions {
  const options = typeof given === "function" ? { action: given } : given ?? {};
  if (typeof options !== "object") throw new InputError("a hook takes options, or a function");
  for (const name of Object.keys(options)) checkChoice("a hook's option", name, known);
  for (const name of ["condition", "action"] as const) {
    if (options[name] !== undefined && typeof options[name] !== "function") {
      throw new InputError(`a hook's ${name} must be a function`);
    }
  }
  return options;
}

function checkChoice(what: string, value: string, choices: readonly string[]): void {
  if (choices.includes(value)) return;
  throw new InputError(`${what} is one of ${choices.join(", ")}, not ${Deno.inspect(value)}`);
}
