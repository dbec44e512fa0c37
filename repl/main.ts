/** The `ringside` command. */

import { Command, CommanderError } from "commander";
import { InputError } from "../mod.ts";
import { exec } from "./exec.ts";
import { withGuestFlags, withMachineFlags } from "./flags.ts";
import { defineLauncher } from "./launcher.ts";
import { defineLearn } from "./learn/command.ts";
import { Ending, Lifetime, STATUS } from "./lifetime.ts";
import { guestKind } from "./machine-flags.ts";
import { run } from "./run.ts";
import { defineServe } from "./serve.ts";
import { start, type StartFlags } from "./start.ts";
import { ESCAPE_KEY_NAME } from "./terminal.ts";

function commandLine(lifetime: Lifetime): Command {
  const program = new Command("ringside")
    .description("A 32-bit x86 virtual machine that you can see into.")
    .addHelpText("after", "\n`ringside run --help` lists the flags.")
    .configureOutput({ outputError: () => {} })
    .exitOverride();

  defineRun(program.command("run"), lifetime);
  defineRepl(program.command("repl"), lifetime);
  defineLauncher(program.command("lguest"), lifetime);
  defineServe(program.command("serve"), lifetime);
  defineLearn(program.command("learn"), lifetime);
  return program;
}

function defineRun(command: Command, lifetime: Lifetime): void {
  command
    .summary("run a guest, with its console on stdin and stdout")
    .description(`Runs a guest, with its console on stdin and stdout. ${ESCAPE_KEY_NAME} quits.`);
  withMachineFlags(withGuestFlags(command))
    .action(async (kernel: string | undefined, given: StartFlags) => {
      const flags = { ...given, kernel };
      if (guestKind(flags) === "bare") {
        throw new InputError("a bare pc board has nothing to run; give a kernel file, or --linux");
      }
      const started = await start(flags, lifetime);
      if (flags.exec !== undefined) await exec(started, flags.exec, lifetime);
      await run(started, lifetime);
    });
}

function defineRepl(command: Command, lifetime: Lifetime): void {
  command
    .summary("open the prompt: monitor commands and TypeScript")
    .description("Opens the prompt on a running guest. Piped input runs as a script.")
    .option("--paused", "start paused, before the first instruction")
    .option("--pause-on-finding", "pause when a virtio driver breaks a rule");
  withMachineFlags(withGuestFlags(command))
    .action(async (kernel: string | undefined, given: StartFlags & { paused?: boolean }) => {
      const { openPrompt } = await import("./prompt/open.ts");
      const flags = { ...given, kernel };
      const options = { kind: guestKind(flags), paused: flags.paused ?? false };
      const started = await start(flags, lifetime);
      if (flags.exec !== undefined) await exec(started, flags.exec, lifetime);
      await openPrompt(started, lifetime, options);
    });
}

async function main(lifetime: Lifetime): Promise<void> {
  const program = commandLine(lifetime);
  try {
    await program.parseAsync(Deno.args, { from: "user" });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return;
    if (error.code === "commander.help") throw new Ending(STATUS.badInput);
    throw new InputError(usageMessage(error, program));
  }
}

/** Commander's complaint, followed by what would work. */
function usageMessage(error: CommanderError, program: Command): string {
  const message = error.message.replace(/^error: /, "").replace(/\n\(Did/, " (did");
  const command = program.commands.find((command) => command.name() === Deno.args[0]);
  const flags = command?.options.filter(({ hidden }) => !hidden).map(({ long }) => long).join(", ");
  switch (error.code) {
    case "commander.unknownOption":
      return command
        ? `${message}; the flags are ${flags}`
        : `${message}; flags follow the command`;
    case "commander.unknownCommand":
      return `${message}; the commands are ${program.commands.map((c) => c.name()).join(", ")}`;
    case "commander.excessArguments":
      return `${message} Give one kernel, and quote values that hold spaces.`;
    default:
      return message;
  }
}

Lifetime.run(main);
