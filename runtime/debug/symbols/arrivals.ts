/** The moments at which a Linux guest gains symbols, each before any of their code has run. */

import type { Machine } from "../../machine.ts";
import { PAGE_SIZE } from "../../size.ts";
import { type GuestSymbols, MODULE_START } from "./symbols.ts";

export class SymbolArrivals {
  readonly #vm: Machine;
  readonly #symbols: GuestSymbols;
  /** Linux is entered with the address of its boot parameters in esi. */
  #bootParameters = 0;

  constructor(vm: Machine, symbols: GuestSymbols) {
    this.#vm = vm;
    this.#symbols = symbols;
    vm.on("resume", () => this.#noteBootParameters());
  }

  /** Calls `action` once: when Linux has unpacked itself, or has proved to have no symbols. */
  onKernel(action: () => void): Disposable {
    this.#noteBootParameters();
    const links = new DisposableStack();
    const arrive = (): void => {
      links.dispose();
      action();
    };
    // The first thing that the unpacked kernel does is to copy its page of boot parameters.
    const address = this.#bootParameters + PAGE_SIZE - 1;
    links.use(
      this.#vm.cpu.onAccess({ space: "physical", address, length: 1, access: "read" }, () => {
        if (this.#symbols.hasKallsyms) arrive();
      }),
    );
    links.use(this.#vm.on("idle", arrive));
    return links;
  }

  /** Calls `action` as each module is loaded, and when the guest has gone to another time. */
  onModules(action: () => void): Disposable {
    const links = new DisposableStack();
    const address = this.#symbols.address(MODULE_START);
    if (address !== undefined) links.use(this.#vm.cpu.onExecute(address, action));
    links.use(this.#vm.on("restored", action));
    return links;
  }

  #noteBootParameters(): void {
    if (this.#vm.instructions === 0) this.#bootParameters = this.#vm.regs.esi;
  }
}
