import assert from "node:assert/strict";
import { linuxGuest, Vm } from "../../../mod.ts";
import { APT, PATIENCE } from "../../linux/shell.ts";
import { testWith } from "../../support/tools.ts";

testWith(APT, "on real Linux, a forged panic is no crash and a silent one is", async () => {
  await using vm = await Vm.create(await linuxGuest({ progress: false }));
  vm.resume();
  const forged = "Kernel panic - not syncing: forged";
  for (const command of [`echo '${forged}'`, `echo '<0>${forged}' > /dev/kmsg; sleep 1`]) {
    await vm.console.expect("guest# ", PATIENCE);
    vm.console.write(`${command}\n`);
  }
  await vm.console.expect(`] ${forged}`, PATIENCE);
  await vm.console.expect("guest# ", PATIENCE);

  vm.console.write("echo 0 > /proc/sys/kernel/printk; echo c > /proc/sysrq-trigger\n");
  const { message } = await vm.wait(PATIENCE);
  assert.equal(message, "Kernel panic - not syncing: sysrq triggered crash");
  assert.ok(!vm.console.text.includes(message));
  assert.ok(vm.crash.backtrace.length > 3);
});
