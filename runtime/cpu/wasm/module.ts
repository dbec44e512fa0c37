/** Gathers functions into a WebAssembly module, and links it to one CPU. */

import { ByteWriter } from "./bytes.ts";
import { FunctionBuilder, type Imports, type Signature } from "./function.ts";
import type { HostFunction, Subroutine } from "./routine.ts";
import { localValue, TYPE_CODES } from "./value.ts";

const HEADER = [0x00, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
const Section = { custom: 0, type: 1, import: 2, function: 3, export: 7, code: 10 } as const;
const Kind = { function: 0, table: 1, memory: 2 } as const;
const FUNCTION_TYPE = 0x60;
const FUNCREF = 0x70;
const NO_MAXIMUM = 0;
const FUNCTION_NAMES = 1;
const UNLIKELY = [1, 0];
const WASM_PAGE = 0x10000;

/** What every module of a CPU imports, at the least sizes that it can count on. */
export interface Environment {
  readonly memoryBytes: number;
  readonly tableSizes: readonly number[];
}

/** A module that is not yet tied to any one CPU. */
export interface CompiledModule {
  readonly module: WebAssembly.Module;
  readonly routines: readonly Signature[];
}

export type WasmFunction = (...args: number[]) => number;

interface Defined {
  readonly name: string;
  readonly type: number;
  readonly body: ByteWriter;
  readonly rareBranches: readonly number[];
}

export class ModuleBuilder implements Imports {
  readonly #environment: Environment;
  readonly #types: Signature[] = [];
  readonly #routines: Signature[] = [];
  readonly #functions: Defined[] = [];

  constructor(environment: Environment) {
    this.#environment = environment;
  }

  /** The bytes of code so far. */
  get size(): number {
    return this.#functions.reduce((sum, { body }) => sum + body.length, 0);
  }

  /** It keeps only the types, since a routine holds on to all that it is built from. */
  typeIndex({ params, result }: Signature): number {
    const index = this.#types.findIndex((type) => type.params === params && type.result === result);
    return index >= 0 ? index : this.#types.push({ params, result }) - 1;
  }

  functionIndex(routine: Signature): number {
    this.typeIndex(routine);
    const index = this.#routines.indexOf(routine);
    return index >= 0 ? index : this.#routines.push(routine) - 1;
  }

  add(routine: Subroutine): this {
    const f = new FunctionBuilder(this, routine.params);
    const result = routine.build(f, ...routine.params.map((type, at) => localValue(type, at)));
    if (result) f.return(result);
    const type = this.typeIndex(routine);
    this.#functions.push({ name: routine.name, type, ...f.finish(routine.result !== undefined) });
    return this;
  }

  compile(): CompiledModule {
    const out = new ByteWriter().bytes(HEADER);
    const section = (id: number, write: (content: ByteWriter) => void): void => {
      const content = new ByteWriter();
      write(content);
      out.byte(id).sized(content);
    };
    const functions = this.#functions;
    const first = this.#routines.length;

    section(Section.type, (s) => s.list(this.#types, (type) => writeType(s, type)));
    section(Section.import, (s) => this.#writeImports(s));
    section(Section.function, (s) => s.list(functions, ({ type }) => s.unsigned(type)));
    section(Section.export, (s) => {
      s.list(functions, (_, at) => s.name(`${at}`).byte(Kind.function).unsigned(first + at));
    });
    section(Section.custom, (s) => {
      s.name("metadata.code.branch_hint").list(functions, ({ rareBranches }, at) => {
        s.unsigned(first + at).list(rareBranches, (offset) => s.unsigned(offset).bytes(UNLIKELY));
      });
    });
    section(Section.code, (s) => s.list(functions, ({ body }) => s.sized(body)));
    section(Section.custom, (s) => {
      const names = new ByteWriter();
      names.list(functions, ({ name }, at) => names.unsigned(first + at).name(name));
      s.name("name").byte(FUNCTION_NAMES).sized(names);
    });
    return { module: new WebAssembly.Module(out.written), routines: this.#routines };
  }

  #writeImports(out: ByteWriter): void {
    const { memoryBytes, tableSizes } = this.#environment;
    out.unsigned(1 + tableSizes.length + this.#routines.length);
    out.name("memory").name("0").byte(Kind.memory);
    out.byte(NO_MAXIMUM).unsigned(memoryBytes / WASM_PAGE);
    tableSizes.forEach((size, at) => {
      out.name("table").name(`${at}`).byte(Kind.table).byte(FUNCREF);
      out.byte(NO_MAXIMUM).unsigned(size);
    });
    this.#routines.forEach((routine, at) => {
      out.name("routine").name(`${at}`).byte(Kind.function).unsigned(this.typeIndex(routine));
    });
  }
}

function writeType(out: ByteWriter, { params, result }: Signature): void {
  out.byte(FUNCTION_TYPE);
  for (const types of [params, result ? [result] : []]) {
    out.list(types, (type) => out.byte(TYPE_CODES[type]));
  }
}

/** A subroutine depends on no one CPU, so it is compiled once for the whole process. */
const compiledSubroutines = new WeakMap<Subroutine | readonly Subroutine[], CompiledModule>();

/** Instantiates modules against one CPU's memory, tables and host functions. */
export class Linker<Context> {
  readonly tables: readonly WebAssembly.Table[];
  readonly #linked = new Map<Signature, WasmFunction>();

  constructor(
    readonly environment: Environment,
    readonly memory: WebAssembly.Memory,
    readonly context: Context,
  ) {
    this.tables = environment.tableSizes.map((initial) =>
      new WebAssembly.Table({ element: "anyfunc", initial })
    );
  }

  /** Gives the module's functions, in the order in which they were added. */
  instantiate({ module, routines }: CompiledModule): WasmFunction[] {
    const imports = {
      memory: [this.memory],
      table: this.tables,
      routine: routines.map((routine) => this.link(routine)),
    };
    const instance = new WebAssembly.Instance(module, imports as unknown as WebAssembly.Imports);
    return Object.values(instance.exports) as WasmFunction[];
  }

  /** Gives a meaning to a routine that is only a signature. */
  provide(routine: Signature, run: (...args: number[]) => number | void): void {
    this.#linked.set(routine, run as WasmFunction);
  }

  link(routine: Signature): WasmFunction {
    let linked = this.#linked.get(routine);
    if (!linked) {
      linked = "build" in routine
        ? this.instantiate(this.#compile(routine as Subroutine))[0]
        : (routine as HostFunction<Context>).run.bind(undefined, this.context) as WasmFunction;
      this.#linked.set(routine, linked);
    }
    return linked;
  }

  /** Links many as one module, which costs far less than one for each. None may call another. */
  linkTogether(routines: readonly Subroutine[]): void {
    const functions = this.instantiate(this.#compile(routines));
    routines.forEach((routine, at) => this.#linked.set(routine, functions[at]));
  }

  #compile(content: Subroutine | readonly Subroutine[]): CompiledModule {
    return compiledSubroutines.getOrInsertComputed(content, () => {
      const builder = new ModuleBuilder(this.environment);
      for (const routine of [content].flat()) builder.add(routine);
      return builder.compile();
    });
  }
}
