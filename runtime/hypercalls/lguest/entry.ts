/** From the Guest's `int 0x1f` to the table of hypercalls. */

import { INIT_CALL } from "../../lguest/abi.ts";
import type { Host } from "../../lguest/host.ts";
import { NO_SUCH_CALL } from "../table.ts";

export function serveHypercall(host: Host): void {
  const { guest, ring } = host;
  const { regs } = host.vm.cpu;
  const number = regs.eax;
  const args = guest.abi.registers.map((name) => regs[name]);
  if (!guest.isInitialized && number !== INIT_CALL) {
    guest.kill(`hypercall ${number | 0} before INIT`);
  }
  ring.drain((number, args) => perform(host, number, args));
  // None of lguest's own calls has a result, but one that a script adds may.
  const result = perform(host, number, args);
  if (result !== undefined) regs.eax = result >>> 0;
}

function perform({ vm, guest }: Host, number: number, args: number[]): number | undefined {
  const result = vm.hypercalls.dispatch(number, args);
  if (result === NO_SUCH_CALL && !vm.hypercalls.list().some((call) => call.number === number)) {
    guest.kill(`Bad hypercall ${number | 0}`);
  }
  return result;
}
