/** Commands that move the guest through time. */

import type { Vm } from "../../../mod.ts";
import * as view from "../views/machine.ts";
import { type Commands, resume } from "./command.ts";

export const RUNNING: Commands = {
  pause: {
    usage: "",
    summary: "pause the guest, as Ctrl-C does",
    async run({ vm }) {
      await vm.pause();
      return view.state(vm);
    },
  },
  continue: {
    usage: "",
    summary: "let the guest run",
    run: ({ vm }) => resume(vm),
  },
  wait: {
    usage: "",
    summary: "run until the guest pauses or stops",
    async run({ vm, signal }) {
      if (!await vm.run({ signal })) return view.state(vm);
    },
  },
  step: {
    usage: "[COUNT]",
    summary: "run COUNT instructions (1), and show the next",
    async run({ vm, expressions, signal }, count = "1") {
      await vm.step(expressions.number(count), { signal });
      return await nextInstruction(vm);
    },
  },
  back: {
    usage: "[COUNT]",
    summary: "undo COUNT instructions (1)",
    async run({ vm, expressions, signal }, count = "1") {
      await withHistory(vm).stepBack(expressions.number(count), { signal });
      return await nextInstruction(vm);
    },
  },
  reverse: {
    usage: "",
    summary: "run backwards to a breakpoint or a watchpoint",
    async run({ vm, signal }) {
      const hit = await withHistory(vm).runBack({ signal });
      return hit ? view.state(vm) : `reached the start of the history, ${view.state(vm)}`;
    },
  },
  profile: {
    usage: "[SECONDS]",
    summary: "run for SECONDS (1), and show the hottest symbols",
    async run({ vm, signal }, seconds = "1") {
      const timeout = 1000 * Number(seconds);
      if (!(timeout > 0)) throw new RangeError(`${seconds} is not a number of seconds above 0`);
      const wasPaused = vm.state === "paused";
      using profiler = vm.profile();
      resume(vm);
      await vm.run({ signal, timeout }).catch((error) => {
        if (error?.name !== "TimeoutError") throw error;
      });
      if (wasPaused) await vm.pause();
      return String(profiler.stop());
    },
  },
};

function nextInstruction(vm: Vm): Promise<string> {
  // It may lie on a page that the guest has yet to fault in.
  return vm.disassemble(undefined, 1).then(view.listing, () => view.state(vm));
}

function withHistory(vm: Vm): Vm {
  if (vm.history) return vm;
  throw new Error("this machine keeps no history; start it with --history");
}
