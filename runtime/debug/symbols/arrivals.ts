/** The moments at which a Linux guest gains symbols, each before any of their code has run. */

import type { Machine } from "../../machine.ts";
import { PAGE_SIZE } from "../../size.ts";
import type { GuestSymbols } from "./symbols.ts";

/** Linux calls this once a module is in place, to start it. */
const MODULE_START = "do_init_module";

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

  /** Calls `action` as each module is loaded. Undefined if the guest cannot load any. */
  onModule(action: () => void): Disposable | undefined {
    const address = this.#symbols.address(MODULE_START);
    return address === undefined ? undefined : this.#vm.cpu.onExecute(address, action);
  }

  #noteBootParameters(): void {
    if (this.#vm.instructions === 0) this.#bootParameters = this.#vm.regs.esi;
  }
}
