/** The flags that the commands share, as the parser knows them. */

import { type Command, InvalidArgumentError } from "commander";
import { STATUS } from "./lifetime.ts";

const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];

/** Which guest to run. */
export function withGuestFlags(command: Command): Command {
  return command
    .argument("[kernel]", "a bzImage, ELF or Multiboot kernel; by default, the bundled guest")
    .optionsGroup("The guest:")
    .option("--linux", "boot Debian's kernel and busybox, built on first use")
    .option("--packages <names>", "with --linux: Debian packages to add, such as jq,fio", collect)
    .option("--pae", "with --linux: use the 686-pae kernel")
    .option("--initrd <file>", "the initial RAM disk, or a Multiboot kernel's modules")
    .option("--append <text>", "the kernel's command line; with --linux, more of it")
    .option("--memory <size>", "the size of RAM, such as 256M or 1G")
    .option("--platform <name>", "the board: pc or lguest; by default, what suits the kernel")
    .option("--exec <command>", "only run a shell command in the Linux guest, and take its status")
    .option("--agent", "let your own Linux take commands; --linux and --exec imply it")
    .option("--restore <file>", "go on from a snapshot")
    .option("--replay <file>", "run a recording again");
}

/** What can be added to any guest. */
export function withMachineFlags(command: Command): Command {
  return command
    .optionsGroup("The machine:")
    .option("--device <spec>", "add a device, such as blk,path=disk.img", collect)
    .option("--plugin <file>", "add the modules that a TypeScript file exports", collect)
    .option("--clock <kind>", "host, or virtual: time goes by instructions, and idling is skipped")
    .option("--seed <number>", "make the guest's entropy the same on every run", wholeNumber)
    .option(
      "--timeout <seconds>",
      `give up after this long, with status ${STATUS.timeout}`,
      seconds,
    )
    .optionsGroup("Debugging:")
    .option("--gdb <port>", "wait for gdb on this port of 127.0.0.1", wholeNumber)
    .option("--web", "serve a live picture of the machine to a browser")
    .option("--web-port <port>", "on this port of 127.0.0.1; it implies --web", wholeNumber)
    .option("--symbols <file>", "more symbols, from an ELF file or a System.map")
    .option("--record <file>", "record the run, for --replay")
    .option("--history", "keep a history to step back through; --gdb implies it")
    .option("--no-history", "keep none");
}

export function seconds(text: string): number {
  const value = Number(text.replace(/s$/, ""));
  if (value > 0) return value;
  throw new InvalidArgumentError("Give a number of seconds above 0, such as 60.");
}

export function wholeNumber(text: string): number {
  if (/^(\d+|0x[\da-f]+)$/i.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a whole number, such as 1234.");
}
