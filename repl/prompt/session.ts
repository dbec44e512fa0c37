/** Takes lines, and runs each as a monitor command or as TypeScript. */

import type { Vm } from "../../mod.ts";
import { type Lifetime, unlessAborted } from "../lifetime.ts";
import { printable } from "../text.ts";
import { COMMANDS, commandsLike } from "./commands/all.ts";
import { parseArguments, type PromptContext, splitLine } from "./commands/command.ts";
import { Expressions } from "./expressions.ts";
import { GuestOutput } from "./guest-output.ts";
import { Scope } from "./scope.ts";
import { Tracer } from "./tracer.ts";
import { toJavaScript } from "./typescript.ts";
import { finding } from "./views/devices.ts";
import { value } from "./views/layout.ts";
import { state } from "./views/machine.ts";

/** What makes `x = 1` or `step + 1` TypeScript, though they begin with a command's name. */
const OPERATOR = /^(?:=|[-+*/%&|^<>!?]+=?\s|[!<>]=|\.\w|(?:as|in|instanceof)\s)/;

/** Where a session's lines come from and its answers go: a terminal, or a script's streams. */
export interface FrontEnd {
  print(text: string): void;
  printError(text: string): void;
  /** Shows the guest's output, or news of the guest. */
  printAside(text: string): void;
  /** Resolves when the user leaves the guest's console. */
  attachConsole(): Promise<void>;
  /** Runs code that may hold the thread for ever, in such a way that Ctrl-C can end the process. */
  killably<Result>(action: () => Result): Result;
  quit(): void;
}

class Interrupted extends Error {}

export class Session {
  readonly scope: Scope;
  readonly output: GuestOutput;
  readonly #vm: Vm;
  readonly #lifetime: Lifetime;
  readonly #frontEnd: FrontEnd;
  readonly #tracer: Tracer;
  #interruption = new AbortController();
  /** The lines so far of a statement that is not finished. */
  #unfinished: string[] = [];

  constructor(vm: Vm, lifetime: Lifetime, frontEnd: FrontEnd) {
    this.#vm = vm;
    this.#lifetime = lifetime;
    this.#frontEnd = frontEnd;
    this.scope = new Scope(vm, () => this.#interruption.signal);
    this.output = new GuestOutput(vm, (text) => {
      this.#tracer.flush();
      frontEnd.printAside(text);
    });
    this.#tracer = new Tracer(vm, (text) => this.#print(text), () => this.output.flushLines());
    lifetime.defer(() => this.scope[Symbol.asyncDispose]());
    lifetime.defer(() => this.output.close());
    lifetime.onUncaught = (error) => this.#report(error);
    vm.on("error", ({ error }) => this.#report(error));
    vm.on("exit", () => this.#announce(state(vm)));
    vm.on("hit", (hit) => this.#announce(String(hit)));
    vm.on("finding", (found) => this.#announce(finding(found)));
    vm.on("oops", ({ message }) => this.#announce(`oops: ${message}`));
  }

  /** Whether the next line continues a statement. */
  get isContinuing(): boolean {
    return this.#unfinished.length > 0;
  }

  /** Runs a line, or keeps it if it leaves a statement unfinished. Errors are printed. */
  async enter(line: string): Promise<void> {
    try {
      const answer = await unlessAborted(this.#evaluate(line), this.#interruption.signal);
      this.#flush();
      if (answer) this.#print(answer);
    } catch (error) {
      this.#report(error);
    }
  }

  /** Drops an unfinished statement. */
  discard(): void {
    this.#unfinished = [];
  }

  /** Rejects every `await` that typed code is in now. */
  interrupt(): void {
    const reason = new Interrupted();
    this.#interruption.abort(reason);
    // An abandoned `expect` must not go on to consume the guest's output.
    this.#vm.console.cancel(reason);
    this.#interruption = new AbortController();
  }

  async #evaluate(line: string): Promise<string | void> {
    if (!this.isContinuing && line.trimStart().startsWith("#")) return;
    const [name, rest] = splitLine(line);
    if (!this.isContinuing && this.#isCommand(name, rest)) {
      const command = COMMANDS.get(name)!;
      return await command.run(this.#context(), ...parseArguments(name, command.usage, rest));
    }
    const lines = [...this.#unfinished.splice(0), line];
    let result: [unknown] | undefined;
    try {
      const code = toJavaScript(lines.join("\n"));
      if (code === undefined) return void (this.#unfinished = lines);
      result = await this.#frontEnd.killably(() => this.scope.run(code));
    } catch (error) {
      const looksLikeCommand = lines.length === 1 && /^\s*[a-z]+([\s/]+\w+)*\s*$/i.test(line);
      if (!looksLikeCommand || !(error instanceof SyntaxError || error instanceof ReferenceError)) {
        throw error;
      }
      const hint = commandsLike(line).join(" or ");
      throw new SyntaxError(
        `${line.trim()} is no command (${hint ? `try ${hint}` : "help lists them"}), ` +
          `and as TypeScript: ${error.message}`,
      );
    }
    if (result?.[0] === undefined) return;
    this.scope.variables._ = result[0];
    return value(result[0]);
  }

  #isCommand(name: string, rest: string): boolean {
    const command = COMMANDS.get(name);
    if (!command) return false;
    if (rest === "") return !(name in this.scope.variables);
    if (command.typeScript?.test(rest)) return false;
    return command.usage.includes("TEXT")
      ? !rest.startsWith("= ")
      : !OPERATOR.test(rest.replace(/^\/\/.*/, ""));
  }

  #context(): PromptContext {
    return {
      vm: this.#vm,
      signal: this.#interruption.signal,
      expressions: new Expressions(this.#vm, this.scope.variables),
      tracer: this.#tracer,
      print: (text) => this.#print(text),
      showOutput: (shown) => void (this.output.shown = shown),
      attachConsole: () => this.#frontEnd.attachConsole(),
      quit: () => this.#frontEnd.quit(),
    };
  }

  #print(text: string): void {
    this.#frontEnd.print(printable(text));
  }

  /** Tells of something that happened to the guest, after all that came before it. */
  #announce(news: string): void {
    this.#flush();
    if (!this.#lifetime.signal.aborted) this.#frontEnd.printAside(printable(`[${news}]`));
  }

  #flush(): void {
    this.#tracer.flush();
    this.output.flush();
  }

  #report(error: unknown): void {
    if (error instanceof Interrupted || this.#lifetime.signal.aborted) return;
    if (error instanceof Deno.errors.BrokenPipe) return this.#lifetime.end(error);
    this.#flush();
    const text = error instanceof Error
      ? `${error.name}: ${error.message}`
      : `Uncaught ${value(error)}`;
    this.#frontEnd.printError(printable(text));
  }
}
