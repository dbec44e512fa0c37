/** The `ringside` command. */

import { Command, CommanderError, InvalidArgumentError } from "commander";
import { InputError, type Vm } from "../mod.ts";
import { Ending, Lifetime, STATUS } from "./lifetime.ts";
import { createMachine, type MachineFlags } from "./machine-flags.ts";
import { run } from "./run.ts";
import { ESCAPE_KEY_NAME } from "./terminal.ts";

interface Flags extends MachineFlags {
  timeout?: number;
  paused?: boolean;
}

function commandLine(lifetime: Lifetime): Command {
  const program = new Command("ringside")
    .description("A 32-bit x86 virtual machine that you can see into.")
    .addHelpText("after", "\n`ringside run --help` lists the flags.")
    .configureOutput({ outputError: () => {} })
    .exitOverride();

  withMachineFlags(program.command("run"))
    .summary("run a guest, with its console on stdin and stdout")
    .description(`Runs a guest, with its console on stdin and stdout. ${ESCAPE_KEY_NAME} quits.`)
    .action(async (kernel: string | undefined, flags: Flags) => {
      if (kernel === undefined && !flags.linux) {
        throw new InputError("there is nothing to run; give a kernel file, or --linux");
      }
      await run(await start(kernel, flags, lifetime), lifetime);
    });

  withMachineFlags(program.command("repl"))
    .summary("open the prompt: monitor commands and TypeScript")
    .description("Opens the prompt on a running guest. Piped input runs as a script.")
    .option("--paused", "start paused, before the first instruction")
    .action(async (kernel: string | undefined, flags: Flags) => {
      const { openPrompt } = await import("./prompt/open.ts");
      const vm = await start(kernel, flags, lifetime);
      const bare = kernel === undefined && !flags.linux;
      await openPrompt(vm, lifetime, { bare, paused: flags.paused ?? false });
    });
  return program;
}

function withMachineFlags(command: Command): Command {
  const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];
  return command
    .argument("[kernel]", "a bzImage, ELF or Multiboot kernel, compressed or not")
    .option("--linux", "boot Debian's kernel and busybox, built on first use")
    .option("--packages <names>", "with --linux: Debian packages to add, such as jq,fio", collect)
    .option("--pae", "with --linux: use the 686-pae kernel")
    .option("--initrd <file>", "the initial RAM disk, or a Multiboot kernel's modules")
    .option("--append <text>", "the kernel's command line; with --linux, more of it")
    .option("--memory <size>", "the size of RAM, such as 256M (the default) or 1G")
    .option("--platform <name>", "the board: pc")
    .option("--device <spec>", "add a device, such as blk,path=disk.img", collect)
    .option("--plugin <file>", "add the modules that a TypeScript file exports", collect)
    .option(
      "--timeout <seconds>",
      `give up after this long, with status ${STATUS.timeout}`,
      seconds,
    );
}

function seconds(text: string): number {
  const value = Number(text.replace(/s$/, ""));
  if (value > 0) return value;
  throw new InvalidArgumentError("Give a number of seconds above 0, such as 60.");
}

async function start(kernel: string | undefined, flags: Flags, lifetime: Lifetime): Promise<Vm> {
  const vm = await createMachine(kernel, flags, lifetime.signal);
  lifetime.defer(() => vm[Symbol.asyncDispose]());
  // Building a guest does not count against the time.
  if (flags.timeout !== undefined) lifetime.limit(flags.timeout);
  return vm;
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
  const flags = command?.options.map(({ long }) => long).join(", ");
  switch (error.code) {
    case "commander.unknownOption":
      return command
        ? `${message}; the flags are ${flags}`
        : `${message}; flags follow run or repl`;
    case "commander.unknownCommand":
      return `${message}; the commands are ${program.commands.map((c) => c.name()).join(", ")}`;
    case "commander.excessArguments":
      return `${message} Give one kernel, and quote values that hold spaces.`;
    default:
      return message;
  }
}

Lifetime.run(main);
