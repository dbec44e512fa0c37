/** Keeps interrupts from a step. That changes the run, so it comes in by a door. */

import type { Machine } from "../machine.ts";

export class InterruptHold {
  /** Holds interrupts until the next instruction has retired. */
  readonly request: () => void;
  readonly #vm: Machine;
  #since: number | undefined;
  #release: Disposable | undefined;

  constructor(vm: Machine) {
    this.#vm = vm;
    const send = vm.door("hold interrupts", () => this.since = vm.instructions, {
      whilePaused: true,
    });
    this.request = () => send(null);
    // A halted CPU has no next instruction but an interrupt's.
    vm.on("idle", () => {
      if (this.since === undefined) return;
      this.since = undefined;
      // With work to do, the machine does not sleep before it looks for interrupts again.
      vm.post(() => {});
    });
  }

  /** The count of instructions at which the hold began, if there is one. */
  get since(): number | undefined {
    return this.#since;
  }

  set since(since: number | undefined) {
    const vm = this.#vm;
    if (since === this.#since) return;
    this.#since = since;
    this.#release?.[Symbol.dispose]();
    vm.cpu.holdInterrupts(since !== undefined);
    if (since === undefined) return;
    this.#release = vm.cpu.onStep("instruction", () => {
      if (vm.instructions > since) this.since = undefined;
    });
  }
}
