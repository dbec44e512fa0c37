/** What the manual's fragments take for granted, and what their comments promise. */

interface Setting {
  page: string;
  /** Text that picks the sample out on its page. */
  holding: string;
  before?: string;
  /** Only for what a test cannot have or afford, such as a fixed port. */
  edit?: (code: string) => string;
  after?: string;
}

const ASSEMBLE = `import { assemble } from "${import.meta.resolve("../support/guest.ts")}";`;

const BARE = "await using vm = await Vm.create({});";
const AT_PROMPT = `
  await using vm = await Vm.create(demoGuest());
  vm.resume();
  await vm.console.expect("guest# ");`;
const DEMO_KERNEL = "const { kernel, modules } = demoGuest();";
const IMAGE = `await Deno.writeFile("disk.img", new Uint8Array(1 << 20));`;

/** Sets a module up on a bare board. */
function using(module: string): string {
  return `await using vm = await Vm.create({ modules: [${module}] });`;
}

/** Names the value of a sample that is one expression. */
function asModule(code: string): string {
  return `const module = ${code}`;
}

/** For a sample that never waits for Linux, and so need not pay for a boot. */
function unbooted(code: string): string {
  return code.replace("linuxGuest()", "linuxGuest({ booted: false })");
}

export const SETTINGS: Setting[] = [
  { page: "README.md", holding: "inject(", after: "assert.notEqual(code, 0);" },
  {
    page: "docs/booting.md",
    holding: "bootModules",
    before: `${ASSEMBLE}
      const kernel = await assemble("hlt", { multiboot: true }), bytes = new Uint8Array(16);
      for (const name of ["server.elf", "data.bin"]) await Deno.writeFile(name, bytes);`,
  },
  {
    page: "docs/commands-in-guest.md",
    holding: "uname -r",
    after: "assert.match(stdout, /686/); assert.equal(packed.stdout[0], 0x1f);",
  },
  {
    page: "docs/debugging-a-driver.md",
    holding: "disk.status",
    before: AT_PROMPT,
    after: `assert.ok(disk.status.includes("DRIVER_OK"));`,
  },
  {
    page: "docs/debugging-a-driver.md",
    holding: "using fault",
    before: `${AT_PROMPT} const disk = vm.device("blk0");`,
  },
  { page: "docs/devices.md", holding: 'resize("2G")', before: using('blk({ size: "1M" })') },
  { page: "docs/devices.md", holding: "storage: {", edit: asModule, after: using("module") },
  { page: "docs/devices.md", holding: "port.writable", edit: unbooted },
  {
    page: "docs/devices.md",
    holding: "balloon.settled",
    before: `
      await using vm = await Vm.create({ ...await linuxGuest(), modules: [ringside.balloon()] });
      await vm.exec("true");
      import * as ringside from "./mod.ts";`,
    after: "assert.ok(free > 0 && available <= total);",
  },
  {
    page: "docs/lguest.md",
    holding: "lguest.decode",
    before: `${IMAGE} const path = "disk.img"; await Deno.copyFile(demoGuest().kernel, "vmlinux");`,
    after: `await vm.console.expect("guest# ");`,
  },
  {
    page: "docs/lguest.md",
    holding: "shadowAt",
    before: `${AT_PROMPT} await vm.pause(); const address = vm.regs.eip;`,
    after: "assert.equal(vm.lguest.shadowAt(address).stale, true);",
  },
  {
    page: "docs/linux-guest.md",
    holding: "disk.img",
    before: IMAGE,
    // A second guest would be a second download; tests/guests/ covers packages.
    edit: (code) => code.replace('{ packages: ["jq"] }', ""),
  },
  {
    page: "docs/modules.md",
    holding: "const ticker",
    after: `${using("ticker")} await vm.save("t");`,
  },
  { page: "docs/modules.md", holding: "const counting", after: using("counting") },
  {
    page: "docs/networking.md",
    holding: "8080:80",
    edit: (code) =>
      code.replace("8080:80", "0:80").replace(
        'await fetch("http://127.0.0.1:8080',
        'const page = await fetch("http://127.0.0.1:" + vm.device("net0").forwards[0].hostPort + "',
      ),
    after: "assert.match(await page.text(), /^root:/);",
  },
  { page: "docs/networking.md", holding: "handler:", edit: asModule, after: using("module") },
  {
    page: "docs/networking.md",
    holding: "sockets.listen",
    // It serves for as long as the machine runs.
    edit: (code) =>
      unbooted(code).replace("vm.resume();", "$& setTimeout(() => vm[Symbol.asyncDispose]());"),
  },
  { page: "docs/pc-board.md", holding: '"pic"', before: BARE },
  {
    page: "docs/pc-board.md",
    holding: "const doorbell",
    after: `${using("doorbell")} vm.bus.out(0x300, 1, 1);`,
  },
  {
    page: "docs/scripting.md",
    holding: "sysrq",
    after: "assert.match(vm.crash.message, /sysrq/);",
  },
  {
    page: "docs/snapshots.md",
    holding: "vm.fork()",
    before: AT_PROMPT,
    after: `assert.equal(copy.state, "paused");`,
  },
  { page: "docs/time-travel.md", holding: "seed: 1", before: DEMO_KERNEL },
  {
    page: "docs/time-travel.md",
    holding: "Vm.replay",
    before: DEMO_KERNEL,
    edit: (code) => code.replace("\n", `\nvm.console.write("poweroff\\n"); await vm.run();\n`),
  },
  {
    page: "docs/time-travel.md",
    holding: "runBack",
    before: `${ASSEMBLE}
      const kernel = await assemble(
        "mov $200, %ecx; 1: loop 1b; movl $1, current_task; ud2; .data; current_task: .long 0",
      );`,
    after: "assert.ok(hit);",
  },
  {
    page: "docs/vhost-user.md",
    holding: '"disk.sock"',
    before: IMAGE,
    // It serves for as long as the machine runs.
    edit: (code) => code.replace("await vm.run", "setTimeout(() => vm.pause()); $&"),
  },
  {
    page: "docs/vhost-user.md",
    holding: '"my.sock"',
    edit: asModule,
    after: using("module, rng()"),
  },
  {
    page: "docs/virtio.md",
    holding: "const zeros",
    after: `${using("zeros")} globalThis.zeros = zeros;`,
  },
  { page: "docs/virtio.md", holding: "const mailbox", after: using("mailbox") },
  {
    page: "docs/virtio.md",
    holding: "virtioDriver(",
    after: "assert.deepEqual(data, new Uint8Array(16));",
  },
];
