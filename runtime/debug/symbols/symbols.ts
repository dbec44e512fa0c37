/** `vm.symbols`: every source of symbols, behind one face. */

import { decompress } from "../../boot/decompress.ts";
import { isElf } from "../../boot/elf.ts";
import { BootFile, readFile } from "../../boot/file.ts";
import { InputError } from "../../errors.ts";
import { hex } from "../../format.ts";
import type { Machine } from "../../machine.ts";
import { GIB } from "../../size.ts";
import { callChain } from "../backtrace.ts";
import { optionalService } from "../service.ts";
import type { Frame, GuestSymbol, Place, Symbols } from "../types.ts";
import { elfSymbols } from "./elf.ts";
import type { LinuxModule } from "./linux-modules.ts";
import { LinuxSymbols } from "./linux.ts";
import { systemMapSymbols, toSystemMap } from "./system-map.ts";
import { type RawSymbol, SymbolTable } from "./table.ts";

/**
 * How many instructions must pass before a vain search of memory is made again. A name comes from
 * a person, who wants the truth; addresses come in floods, from traces and findings.
 */
const GAP = { name: 1, kernel: 100_000_000, modules: 1_000_000 };
const MAX_SUGGESTIONS = 3;
/** Linux calls this once a module is in place, to start it. */
export const MODULE_START = "do_init_module";
/** `name+0x12`, with a module as in `module:name` or in `name+0x12/0x34 [module]`. */
const PLACE = /^(?:([\w-]+):)?([^+\s]+?)(?:\+(0x[\da-f]+|\d+)(?:\/0x[\da-f]+)?)?(?: \[(\S+)\])?$/i;

export class GuestSymbols implements Symbols {
  readonly #vm: Machine;
  readonly #linux: LinuxSymbols | undefined;
  /** The latest first. */
  #files: SymbolTable[] = [];

  constructor(vm: Machine, isLinux: boolean) {
    this.#vm = vm;
    this.#linux = isLinux ? new LinuxSymbols(vm) : undefined;
  }

  /** Whether the guest is a Linux that has yet to unpack itself, and with that its symbols. */
  get awaitsLinux(): boolean {
    return this.#files.length === 0 && (this.#linux?.isPacked() ?? false);
  }

  get hasKallsyms(): boolean {
    return this.#linux?.kernel(GAP.name) !== undefined;
  }

  /** Whether `place` names a Linux module that has not been loaded, but could be. */
  awaitsModule(place: Place): boolean {
    const { module } = parsePlace(String(place));
    const isIt = ({ name }: LinuxModule): boolean => name === module;
    return module !== undefined && this.hasKallsyms && this.address(MODULE_START) !== undefined &&
      !this.#linux!.modules(GAP.name).some(isIt);
  }

  isInModule(place: Place): boolean {
    if (typeof place !== "string") return false;
    const { name, module } = parsePlace(place);
    return (module ?? this.#named(name)?.module) !== undefined;
  }

  address(name: string): number | undefined {
    return this.#named(name)?.address;
  }

  resolve(place: Place): number {
    const address = this.find(place);
    if (address !== undefined) return address;
    const { name, module } = parsePlace(place as string);
    const known = this.names();
    const near = known.filter((other) => other.toLowerCase().includes(name.toLowerCase()))
      .sort((a, b) => a.length - b.length).slice(0, MAX_SUGGESTIONS);
    const hint = this.awaitsLinux
      ? "; Linux has yet to unpack itself, so run it first"
      : known.length === 0
      ? "; the guest has no symbols, so load an ELF file or a System.map"
      : near.length > 0
      ? `; near it are ${near.join(", ")}`
      : "";
    const home = module === undefined ? "" : ` in the module ${module}`;
    throw new InputError(`there is no symbol ${JSON.stringify(name)}${home}${hint}`);
  }

  /** Like `resolve`, but an unknown symbol is no error. */
  find(place: Place): number | undefined {
    if (typeof place !== "string") {
      // JavaScript's bit operators give a high address as a negative number.
      if (typeof place === "number" && (place === place >>> 0 || place === (place | 0))) {
        return place >>> 0;
      }
      throw new InputError(`${Deno.inspect(place)} is neither a 32-bit address nor a symbol`);
    }
    if (/^0x[\da-f]+$/i.test(place)) return this.find(Number(place));
    const { name, offset, module } = parsePlace(place);
    const symbol = this.#named(name, module);
    return symbol && (symbol.address + offset) >>> 0;
  }

  lookup(address: number): GuestSymbol | undefined {
    for (const table of this.#kernelTables(GAP.kernel)) {
      const symbol = table.at(address);
      if (symbol) return symbol;
    }
    const linux = this.#linux;
    if (!linux?.mayBeInModule(address)) return undefined;
    const home = linux.knownModules().find(({ symbols }) => symbols.at(address));
    const modules = home?.isLoaded() ? [home] : linux.modules(home ? GAP.name : GAP.modules);
    return modules.map(({ symbols }) => symbols.at(address)).find(Boolean);
  }

  describe(address: number): string | undefined {
    return describeIn(this.lookup(address), address);
  }

  /** The calls in progress, the innermost first. */
  backtrace(): Frame[] {
    return callChain(this.#vm, this).map((address, depth) => {
      // A call that never returns may be its function's last instruction.
      const symbol = describeIn(this.lookup(depth === 0 ? address : address - 1), address);
      return symbol ? { address, symbol } : { address };
    });
  }

  describeCaller(): string | undefined {
    const chain = callChain(this.#vm, this);
    return this.describe(chain.find((address) => this.lookup(address)?.module) ?? chain[0]);
  }

  names(prefix = ""): string[] {
    const all = [...this.#tables()].flatMap((table) => table.all).map(({ name }) => name);
    return [...new Set(all.filter((name) => name.startsWith(prefix)))].sort();
  }

  async load(
    source: string | URL | Uint8Array,
    { offset = 0 }: { offset?: number } = {},
  ): Promise<number> {
    if (!Number.isSafeInteger(offset)) throw new InputError("a symbol offset is a whole number");
    const file = await decompress(await readFile(source, "symbol file", GIB), GIB);
    const symbols = isElf(file) ? elfSymbols(file) : systemMapSymbols(file.bytes);
    if (symbols.length === 0) {
      throw file.error(
        "has no 32-bit symbols; give an ELF file that is not stripped, or a System.map",
      );
    }
    const moved = new SymbolTable(symbols).all
      .map((symbol) => ({ ...symbol, address: (symbol.address + offset) >>> 0 }));
    this.#add(moved);
    return symbols.length;
  }

  /** Takes what symbols a kernel has. One whose symbol table is damaged still boots. */
  loadKernel(bytes: Uint8Array): void {
    const file = new BootFile(bytes, "kernel", "the kernel");
    try {
      if (isElf(file)) this.#add(elfSymbols(file));
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
    }
  }

  /** The symbols that came from files, as text. Those in the guest's memory are found anew. */
  save(): string[] {
    return this.#files.map(({ all }) => toSystemMap(all));
  }

  restore(texts: readonly string[]): void {
    this.#files = texts.map((text) =>
      new SymbolTable(systemMapSymbols(new TextEncoder().encode(text)))
    );
  }

  toJSON(): { count: number } {
    return { count: this.#tables().reduce((sum, { all }) => sum + all.length, 0) };
  }

  [Symbol.for("Deno.customInspect")](): string {
    return `Symbols { ${this.toJSON().count} }`;
  }

  #add(symbols: readonly RawSymbol[]): void {
    if (symbols.length > 0) this.#files.unshift(new SymbolTable(symbols));
  }

  *#kernelTables(gap: number): Generator<SymbolTable> {
    yield* this.#files;
    const kallsyms = this.#linux?.kernel(gap);
    if (kallsyms) yield kallsyms;
  }

  *#tables(): Generator<SymbolTable> {
    yield* this.#kernelTables(GAP.name);
    for (const { symbols } of this.#linux?.modules(GAP.name) ?? []) yield symbols;
  }

  #named(name: string, module?: string): GuestSymbol | undefined {
    return this.#tables().map((table) => table.named(name))
      .find((symbol) => symbol && (module === undefined || symbol.module === module));
  }
}

function parsePlace(place: string): { name: string; offset: number; module?: string } {
  const [, before, name = place, offset = "0", after] = PLACE.exec(place) ?? [];
  return { name, offset: Number(offset), module: (before ?? after)?.replaceAll("-", "_") };
}

function describeIn(symbol: GuestSymbol | undefined, address: number): string | undefined {
  if (!symbol) return undefined;
  const offset = address === symbol.address ? "" : `+${hex(address - symbol.address)}`;
  return symbol.name + offset + (symbol.module ? ` [${symbol.module}]` : "");
}

/** A machine that was put together without the debugging modules has no symbols. */
export function symbolsOf(vm: Machine): GuestSymbols {
  return optionalService<GuestSymbols>(vm, "symbols") ?? new GuestSymbols(vm, false);
}
