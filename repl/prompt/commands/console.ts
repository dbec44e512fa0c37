/** Commands that talk to the guest. */

import type { Vm } from "../../../mod.ts";
import { ESCAPE_KEY_NAME } from "../../terminal.ts";
import { errorMessage } from "../../text.ts";
import { state } from "../views/machine.ts";
import { type Commands, resume, unquoted } from "./command.ts";

export const CONSOLE: Commands = {
  console: {
    usage: "",
    summary: `attach to the guest's console; ${ESCAPE_KEY_NAME} detaches`,
    run({ vm, attachConsole }) {
      resume(vm);
      return attachConsole();
    },
  },
  send: {
    usage: "[TEXT]",
    summary: "type TEXT and Enter on the guest's console",
    run({ vm }, text = "") {
      if (vm.exit) throw new Error(`the guest reads no more; it has ${state(vm)}`);
      vm.console.write(`${unquoted(text)}\n`);
    },
  },
  expect: {
    usage: "TEXT",
    summary: "run until the guest prints TEXT, which may be a /pattern/",
    async run({ vm, signal }, text) {
      const [, source, flags] = /^\/(.+)\/([imsu]*)$/.exec(text) ?? [];
      const pattern = source === undefined ? unquoted(text) : new RegExp(source, flags);
      const paused = new AbortController();
      using _listener = vm.on("pause", () => {
        paused.abort(new Error(`the guest ${state(vm)}, before it printed ${text}`));
      });
      vm.resume();
      await vm.console.expect(pattern, { signal: AbortSignal.any([signal, paused.signal]) });
    },
  },
  exec: {
    usage: "TEXT",
    summary: "run TEXT as a shell command in the Linux guest",
    async run({ vm, signal, print }, command) {
      const paused = Promise.withResolvers<undefined>();
      using _listener = vm.on("pause", () => paused.resolve(undefined));
      const output = outputOf(vm, unquoted(command), signal);
      const finished = await Promise.race([output, paused.promise]);
      if (finished !== undefined) return finished;
      // The command has reached a breakpoint, say. It ends some time after the guest goes on.
      output.then(
        (text) => text && print(text),
        (error) => signal.aborted || print(errorMessage(error)),
      );
      return state(vm);
    },
  },
  output: {
    usage: "on|off",
    summary: "show or hide what the guest prints",
    choices: () => ["on", "off"],
    run({ showOutput }, choice) {
      if (choice !== "on" && choice !== "off") throw new SyntaxError("usage: output on|off");
      showOutput(choice === "on");
    },
  },
};

async function outputOf(vm: Vm, command: string, signal: AbortSignal): Promise<string> {
  const { code, stdout, stderr } = await vm.exec(command, { signal });
  return [stdout, stderr, code === 0 ? "" : `[status ${code}]`]
    .filter(Boolean).map((text) => text.replace(/\n$/, "")).join("\n");
}
