import assert from "node:assert/strict";
import { panicWatch } from "../../../runtime/debug/panic.ts";
import { fakeMachine } from "../../support/machine.ts";

const MESSAGE = "Kernel panic - not syncing: out of cheese";
const REPORT = `[    1.250000] ${MESSAGE}\r
[    1.250001] CPU: 0 PID: 1 Comm: sh Not tainted\r
[    1.250002] Call Trace:\r
[    1.250003]  panic+0xaf/0x263\r
[    1.250004]  ? stale+0x1/0x2\r
[    1.250005]  nibble+0x1a/0x20 [mouse]\r
[    1.250006] EIP: 0xb7f00549\r
`;
const INTERRUPTS_ON = 0x202;
const encode = (text) => new TextEncoder().encode(text);

/** A guest that prints `text` and then does `then` for ever. */
async function printing(text, then, { polled = true, searchMemory = false } = {}) {
  const vm = await fakeMachine({ program: then, modules: [panicWatch({ searchMemory })] });
  vm.console.connect().output(encode(text), { polled });
  return vm;
}

const ENDINGS = {
  "spins": () => {},
  "halts with interrupts off": () => "idle",
  "resets the machine": (vm) => vm.stop("reboot"),
  "triple faults": (vm) => vm.stop("crash", "triple fault"),
};

for (const [ending, then] of Object.entries(ENDINGS)) {
  Deno.test(`a panic is a crash when the kernel then ${ending}`, async () => {
    await using vm = await printing(REPORT, then);
    assert.deepEqual(await vm.run(), { reason: "crash", message: MESSAGE });
    assert.deepEqual(vm.crash.backtrace, [
      { symbol: "panic+0xaf/0x263" },
      { symbol: "nibble+0x1a/0x20 [mouse]" },
    ]);
  });
}

Deno.test("the words alone are no panic", async () => {
  const idle = (vm) => (vm.regs.eflags = INTERRUPTS_ON, "idle");
  const inRing3 = (vm) => void (vm.cpu.regs.cpl = 3);
  const trapsFromRing3 = (vm) => {
    vm.cpu.regs.cpl = 3;
    vm.emit("trap", { kind: "software", vector: 0x80 });
    vm.cpu.regs.cpl = 0;
  };
  const guests = [
    printing(REPORT, () => {}, { polled: false }),
    printing(`[ 0.0] Command line: x="${MESSAGE}"\n`, () => {}),
    ...[idle, inRing3, trapsFromRing3].map((then) => printing(REPORT, then)),
  ];
  for (const guest of guests) {
    await using vm = await guest;
    let looks = 0;
    const timer = vm.clock.timer(() => {
      if (++looks < 3) timer.set(vm.clock.now() + 2e6);
      else vm.stop("reboot");
    });
    timer.set(0);
    assert.equal((await vm.run()).reason, "reboot");
  }
});

Deno.test("panic()'s buffer decides, whether the words were printed or not", async () => {
  const resets = ENDINGS["resets the machine"];
  const cases = [["out of cheese", ENDINGS.spins], ["out of cheese", resets], ["", resets]];
  for (const printed of ["", REPORT]) {
    for (const [buffer, then] of cases) {
      await using vm = await printing("", then, { searchMemory: true });
      vm.regs.idtr = { base: 0x500000, limit: 0x7ff };
      vm.memory.write(0x300000, encode("Kernel panic - not syncing: %s\n"));
      vm.memory.write(0x510000, encode(buffer));
      vm.memory.write(0x520000, encode(`${MESSAGE}A\x01`));
      vm.console.connect().output(encode(printed), { polled: true });
      await vm.run();
      assert.equal(vm.crash?.message, buffer ? MESSAGE : undefined);
    }
  }
});
