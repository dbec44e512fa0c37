import assert from "node:assert/strict";
import { linuxGuest, Vm } from "../../mod.ts";
import { runTool, testWith } from "../support/tools.ts";
import { APT, boot, PATIENCE } from "./shell.ts";

const CTRL_C = "\x03";

/** Between them: integers, the x87, the C library's SSE2 string code, page faults, fork and exec. */
const WORKLOADS = [
  "seq 200000 | sort -r",
  "seq 200000 | bzip2 -9",
  "seq 100000 | xz -2 -T1 | xz -d",
  "seq 200000 | sha512sum",
  "seq -f %.18e 0.1 0.37 2000",
  "seq 4000000000 4000005000 | factor",
  `awk 'BEGIN { for (i = 1; i < 20000; i++) printf "%.6f\\n", sin(i) * sqrt(i) + log(i) }'`,
  "for i in $(seq 50); do expr $i '*' 12345678901234567890; done",
];

testWith(
  [...APT, "bzip2", "xz"],
  "on the PAE kernel, dynamically linked programs compute what they do on the host",
  async () => {
    const packages = ["bzip2", "coreutils", "mawk", "xz-utils"];
    await using vm = await Vm.create(await linuxGuest({ kernel: "686-pae", packages }));
    const shell = await boot(vm);
    assert.match(await shell("uname -r"), /-686-pae$/);
    assert.equal(vm.mmu.walk(vm.regs.eip).mode, "pae");
    assert.match(await shell("cat /proc/self/maps"), /libc\.so\.6/);
    assert.match(await shell("awk -W version"), /^mawk/);

    for (const workload of WORKLOADS) {
      const command = `export LC_ALL=C; { ${workload}; } | cksum`;
      const onHost = new TextDecoder().decode(await runTool("sh", ["-c", command])).trim();
      assert.doesNotMatch(onHost, / 0$/, `${workload} printed nothing`);
      assert.equal(await shell(command), onHost, workload);
    }

    vm.console.write("sh -c 'echo as''leep; exec sleep 1000'\n");
    await vm.console.expect("asleep", PATIENCE);
    vm.console.write(CTRL_C);
    await vm.console.expect("guest# ", PATIENCE);

    vm.console.write("reboot\n");
    assert.equal((await vm.wait(PATIENCE)).reason, "reboot");
  },
);
