/** Runs the real command line, through pipes or in a terminal. */

import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { setTimeout as sleep } from "node:timers/promises";
import { assemble } from "../support/guest.ts";
import { runTool, scratchFolder } from "../support/tools.ts";

export const RINGSIDE = [
  Deno.execPath(),
  "run",
  "-A",
  fileURLToPath(new URL("../../repl/main.ts", import.meta.url)),
];

const PATIENCE_MS = 60_000;

export const POWER_OFF = "mov $0x604, %dx; mov $0x2000, %ax; out %ax, %dx";
export const TRIPLE_FAULT = "push $0; push $0; lidt (%esp); ud2";
export const SPIN = "cli; 1: inc %ebx; jmp 1b";

export function print(text: string): string {
  const bytes = new TextEncoder().encode(text);
  return `jmp 2f; 1: .byte ${bytes.join(",")}
    2: mov $1b, %esi; mov $${bytes.length}, %ecx; mov $0xe9, %dx; rep outsb`;
}

/** Answers each byte on the serial port with the next one up, and powers off at a full stop. */
export const ECHO = `
  ${print("ready\n")}
  next: mov $0x3fd, %dx; in %dx, %al; test $1, %al; jz next
  mov $0x3f8, %dx; in %dx, %al
  cmp $'.', %al; je done
  inc %al; out %al, %dx; jmp next
  done: ${POWER_OFF}`;

/** A scratch folder that holds `source` built as `my kernel`. */
export async function withKernel(source: string) {
  const folder = await scratchFolder();
  const kernel = `${folder.path}/my kernel`;
  await Deno.writeFile(kernel, await assemble(`mov $0x80000, %esp\n${source}`));
  return { ...folder, kernel };
}

export function spawn(args: string[], options: Deno.CommandOptions = {}): Deno.ChildProcess {
  return new Deno.Command(RINGSIDE[0], {
    args: [...RINGSIDE.slice(1), ...args],
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
    signal: AbortSignal.timeout(5 * PATIENCE_MS),
    ...options,
  }).spawn();
}

export async function ringside(args: string[], input: string | Uint8Array = "", cwd?: string) {
  const child = spawn(args, { cwd });
  // It may end without reading.
  const feeding = new Blob([input as BlobPart]).stream().pipeTo(child.stdin).catch(() => {});
  const { code, stdout, stderr } = await child.output();
  await feeding;
  return {
    code,
    stdout: new TextDecoder().decode(stdout),
    stderr: new TextDecoder().decode(stderr),
  };
}

/**
 * Starts `ringside` in tmux, with `home` as its home. When it ends, the screen shows its status and
 * whether the terminal's modes are as before.
 */
export async function inTerminal(home: string, args: string[]) {
  const socket = `${home}/${crypto.randomUUID()}`;
  const tmux = async (...words: string[]) =>
    new TextDecoder().decode(await runTool("tmux", ["-S", socket, "-f", "/dev/null", ...words]));
  const script = `export XDG_STATE_HOME="$0"; trap : INT; before=$(stty -g)
    sh -c 'echo $$ >"$0/pid" && exec "$@"' "$0" "$@"
    echo "status $? $([ "$before" = "$(stty -g)" ] && echo restored)"; exec sleep 600`;
  await tmux("new", "-d", "-x", "100", "-y", "60", "sh", "-c", script, home, ...RINGSIDE, ...args);
  const screen = async () =>
    (await tmux("capture-pane", "-p", "-J")).replace(/ +$/gm, "").trimEnd();
  return {
    screen,
    /** Keys by tmux's names, such as `C-c`. Other words are typed as they are. */
    keys: (...keys: string[]) => tmux("send-keys", ...keys),
    /** The value of a tmux format, such as `#{pane_title}`. */
    query: async (format: string) => (await tmux("display", "-p", format)).trim(),
    kill: async (signal: Deno.Signal) =>
      Deno.kill(Number(await Deno.readTextFile(`${home}/pid`)), signal),
    async see(pattern: RegExp) {
      for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(25)) {
        const match = pattern.exec(await screen());
        if (match) return match;
      }
      throw new Error(`never saw ${pattern} on:\n${await screen()}`);
    },
    [Symbol.asyncDispose]: async () => void await tmux("kill-server"),
  };
}

/** Pipes lines to the prompt, checks what each prints, and wants none to fail. */
export async function converse(flags: string[], exchanges: [string, RegExp][]) {
  const script = exchanges.map(([line]) => line).join("\nconsole.log('---')\n");
  const { code, stdout, stderr } = await ringside(["repl", ...flags], script);
  assert.equal(code, 0, stderr);
  const answers = stdout.split("---\n");
  exchanges.forEach(([, answer], index) => assert.match(answers[index].trimEnd(), answer));
  return { stderr };
}
