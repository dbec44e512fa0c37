/** The Linux guest in another process, with its shell on the serial port. */

import type { LinuxGuest } from "../../../mod.ts";

const TIME_LIMIT_MS = 900_000;

export interface OutsideGuest extends AsyncDisposable {
  /** Resolves at the next prompt. */
  booted(): Promise<unknown>;
  /** Runs a command, and gives what it printed. */
  shell(command: string): Promise<string>;
  type(text: string): Promise<void>;
}

/** RAM that `isShared` is a memfd, which vhost-user needs. */
export function qemuGuest(guest: LinuxGuest, args: string[], isShared = true): OutsideGuest {
  const memfd = `memory-backend-memfd,id=ram,size=${guest.memory}B,share=on`;
  return outsideGuest("qemu-system-i386", [
    ...["-accel", "tcg", "-nodefaults", "-display", "none", "-serial", "stdio"],
    ...[
      "-m",
      `${guest.memory}B`,
      ...isShared ? ["-M", "memory-backend=ram", "-object", memfd] : [],
    ],
    ...["-kernel", guest.kernel, "-initrd", guest.initrd, "-append", guest.cmdline, ...args],
  ]);
}

export function outsideGuest(command: string, args: string[]): OutsideGuest {
  const child = new Deno.Command(command, {
    args,
    stdin: "piped",
    stdout: "piped",
    signal: AbortSignal.timeout(TIME_LIMIT_MS),
  }).spawn();
  const input = child.stdin.getWriter();
  const output = child.stdout.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  const until = async (mark: string): Promise<string> => {
    while (!unread.includes(mark)) {
      const { done, value } = await output.read();
      if (done) throw new Error(`${command} ended before it printed ${mark}:\n${unread}`);
      unread += value.replaceAll("\r", "");
    }
    const text = unread.slice(0, unread.indexOf(mark));
    unread = unread.slice(text.length + mark.length);
    return text;
  };
  const type = (text: string): Promise<void> => input.write(new TextEncoder().encode(text));
  return {
    type,
    booted: () => until("guest# "),
    async shell(command: string): Promise<string> {
      // The marks are spelt so that the echo of the command does not hold them.
      await type(`echo BE''GIN; ${command}; echo E''ND\n`);
      await until("BEGIN\n");
      const text = await until("END\n");
      await until("guest# ");
      return text.trim();
    },
    async [Symbol.asyncDispose](): Promise<void> {
      await Promise.allSettled([input.close(), output.cancel()]);
      await child[Symbol.asyncDispose]();
    },
  };
}
