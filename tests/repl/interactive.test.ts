import assert from "node:assert/strict";
import { scratchFolder, testWith } from "../support/tools.ts";
import { ECHO, inTerminal, print, SPIN, withKernel } from "./cli.ts";

const BARE = ["repl", "--platform", "pc"];
const AT_PROMPT = /ringside>$/;

testWith(
  ["tmux"],
  "the prompt edits: several lines, completion, and history that lasts",
  async () => {
    await using home = await scratchFolder();
    {
      await using terminal = await inTerminal(home.path, [...BARE, "--device", "blk,size=1M"]);
      await terminal.see(/^(.*\n).*--linux.*\n(.*\n)ringside>$/);
      await terminal.keys("const pair: number[] = [", "Enter", "6, 7]", "Enter");
      await terminal.see(/\[\n +\.\.\. 6, 7\]\nringside>$/);
      for (
        const [start, completed] of [["vm.memory.si", "vm.memory.size"], ["devi", "devices"], [
          "why b",
          "why blk0",
        ], ["1 + pai", "1 + pair"]]
      ) {
        await terminal.keys("C-u", start);
        await terminal.see(new RegExp(`> ${RegExp.escape(start)}$`));
        await terminal.keys("Tab");
        await terminal.see(new RegExp(`> ${RegExp.escape(completed)}$`));
      }
      await terminal.keys("C-u", "(", "Enter");
      await terminal.see(/\.\.\.$/);
      await terminal.keys("C-c", "6 * 7", "Enter", "C-d");
      await terminal.see(/\n42\n[^]*status 0 restored/);
    }
    await using terminal = await inTerminal(home.path, BARE);
    await terminal.see(AT_PROMPT);
    await terminal.keys("Up", "Enter", "Deno.exit(3)", "Enter");
    await terminal.see(/6 \* 7\n42\n[^]*status 3 restored/);
  },
);

testWith(["gcc", "tmux"], "Ctrl-C pauses a spinning guest, and cancels what waits", async () => {
  await using guest = await withKernel(SPIN);
  await using terminal = await inTerminal(guest.path, ["repl", guest.kernel]);
  await terminal.see(AT_PROMPT);
  await terminal.keys("half typed", "C-c");
  await terminal.see(/\^C\npaused at 0x\w+ <.*> after [1-9]\d* instructions\nringside>$/);

  await terminal.keys("console.log('go'); for (;;) await vm.step(1000)", "Enter");
  await terminal.see(/\ngo$/);
  await terminal.keys("C-c");
  await terminal.see(/\ngo\n\^C\n(paused.*\n)?ringside>$/);

  await terminal.keys(
    "void vm.console.expect('a'); console.log('wait'); await new Promise(() => {})",
    "Enter",
  );
  await terminal.see(/\nwait$/);
  await terminal.keys("C-c", "vm.console.connect().output(Uint8Array.of(97))", "Enter");
  await terminal.keys("[await vm.console.expect('a'), vm.state]", "Enter");
  await terminal.see(/\[ "a", "paused" \]\nringside>$/);

  await terminal.kill("SIGTERM");
  await terminal.see(/status 143 restored/);
});

testWith(["tmux"], "a stray error is shown, and an endless loop can be ended", async () => {
  await using home = await scratchFolder();
  await using terminal = await inTerminal(home.path, BARE);
  await terminal.see(AT_PROMPT);
  await terminal.keys("void setTimeout(() => { throw new Error('stray') })", "Enter");
  await terminal.see(/\nError: stray\nringside>$/);
  await terminal.keys("console.log('go'); for (;;) {}", "Enter");
  await terminal.see(/\ngo$/);
  await terminal.keys("C-c");
  await terminal.see(/status 130 restored/);
});

testWith(
  ["gcc", "tmux"],
  "the guest prints above the prompt, and console attaches to it",
  async () => {
    await using guest = await withKernel(`${print("\x1b]2;taken\x07\x1b[2J")}; ${ECHO}`);
    await using terminal = await inTerminal(guest.path, ["repl", guest.kernel]);
    await terminal.see(/^help lists.*\nready\nringside>$/);
    assert.notEqual(await terminal.query("#{pane_title}"), "taken");

    const long = "z".repeat(150);
    await terminal.keys("void setTimeout(() => vm.console.write('HAL'), 300)", "Enter", long);
    await terminal.see(new RegExp(`300\\)\nIBM\nringside> ${long}$`));

    await terminal.keys("C-u", "console", "Enter", "abc");
    await terminal.see(/Ctrl-\] detaches\]\nIBMbcd$/);
    await terminal.keys("C-c", "C-]", "vm.state", "Enter");
    await terminal.see(/\[detached\]\nringside> vm.state\n"running"\nringside>$/);

    await terminal.keys("console", "Enter", ".");
    await terminal.see(/\[detached\]\n\[stopped \(poweroff\).*\nringside>$/);
    await terminal.keys("quit", "Enter");
    await terminal.see(/status 0 restored/);
  },
);

testWith(["tmux"], "with no kernel, the hint's advice works on the bundled guest", async () => {
  await using home = await scratchFolder();
  await using terminal = await inTerminal(home.path, ["repl"]);
  await terminal.see(/^This is the bundled.*\n.*\nhelp lists.*\n[^]*guest#\nringside>$/);
  await terminal.keys("trace hypercalls", "Enter", "send run heap", "Enter");
  await terminal.see(/SET_PTE[^]*exit status 0/);
  await terminal.keys("trace off", "Enter", "break page_i");
  await terminal.see(/page_i$/);
  await terminal.keys("Tab");
  await terminal.see(/page_in$/);
  await terminal.keys("Enter", "console", "Enter", "run", "Enter");
  await terminal.see(/\[detached\]\n\[breakpoint 1.*page_in.*\nringside>$/);
  await terminal.keys("C-d");
  await terminal.see(/status 0 restored/);
});
