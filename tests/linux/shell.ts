/** Talks to the shell of the Linux guest. */

import type { Vm } from "../../mod.ts";

export const APT = ["apt-get", "dpkg-deb"];
export const PATIENCE = { timeout: 300_000 };

/** Boots to the prompt. Returns a function that runs a command and gives what it printed. */
export async function boot(vm: Vm): Promise<(command: string) => Promise<string>> {
  vm.resume();
  await vm.console.expect("guest# ", PATIENCE);
  return async (command) => {
    // The marks are spelt so that the echo of the command does not hold them.
    vm.console.write(`echo BE''GIN; ${command}; echo E''ND\n`);
    await vm.console.expect("BEGIN\r\n", PATIENCE);
    const output = await vm.console.expect("END\r\n", PATIENCE);
    await vm.console.expect("guest# ", PATIENCE);
    return output.slice(0, -"END\r\n".length).replaceAll("\r", "").trim();
  };
}
