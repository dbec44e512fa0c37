/** The MMU of the `lguest` board: it fills the TLB from the shadow tables. */

import { PAGE_MASK } from "../../cpu/x86.ts";
import { HOST_PAGE_ADDRESS, SWITCHER_ADDRESS } from "../../lguest/abi.ts";
import { unlessKilled } from "../../lguest/guest.ts";
import { HOST, type Host, hostOf } from "../../lguest/host.ts";
import type { Machine } from "../../machine.ts";
import { defineModule, type Module } from "../../module.ts";
import type { Mmu, PageAccess, PageFault, PageMapping } from "../../roles.ts";
import { checkLinearRange, inspectors } from "../inspect.ts";
import { Cause } from "../module.ts";
import { describeStep, Entry } from "../paging.ts";
import { frameOf } from "./shadow.ts";

/** Added to a physical address, it gives one where there is nothing. */
const NOWHERE = 2 ** 32;

function pageFault(access: PageAccess, user: boolean, mapped: boolean): PageFault {
  const how = (access === "write" ? Cause.WRITE : 0) | (user ? Cause.USER : 0);
  return { errorCode: mapped ? how | Cause.PROTECTION : how };
}

/**
 * The CPU looks for its descriptor tables by linear address, so they must be mapped while the Guest
 * runs. To paging, ring 1 is as much a supervisor as ring 0. We cannot hide the page from it, then,
 * but only keep it from writing.
 */
function mapHostPage(host: Host, access: PageAccess, user: boolean): PageMapping | PageFault {
  const writable = host.vm.cpu.regs.cpl === 0;
  if (user || access !== "read" && !writable) return pageFault(access, user, true);
  return { page: host.page.address, writable, global: true, large: false };
}

function fill(
  host: Host,
  address: number,
  access: PageAccess,
  user: boolean,
): PageMapping | PageFault {
  if (address - (address & PAGE_MASK) === HOST_PAGE_ADDRESS) return mapHostPage(host, access, user);
  const { shadow, vm: { memory } } = host;
  const rights = (access === "write" ? Entry.writable : 0) | (user ? Entry.user : 0);
  const entry = unlessKilled(() => shadow.lookUp(address, rights));
  if (!entry) {
    const mapped = address < SWITCHER_ADDRESS && shadow.current.original.peek(address);
    return pageFault(access, user, Boolean(mapped));
  }
  // Between the Guest's RAM and its devices' registers lies memory of the Host's, to be skipped.
  const frame = frameOf(entry);
  const page = frame >= memory.limit && frame < memory.backing.size ? NOWHERE + frame : frame;
  const writable = (entry & Entry.writable) !== 0;
  return { page, writable, global: address >= shadow.kernelAddress, large: false };
}

function createMmu(host: Host): Mmu {
  return {
    ...inspectors(host.vm),
    fill: (address, access, user) => fill(host, address, access, user),
    // Only the Host can write a control register, and it has told the shadow itself.
    reload: () => true,
    // A script wants to see what the Guest means, whether or not it has been shadowed yet.
    walk(address) {
      checkLinearRange(address, 1);
      const { tables } = host.shadow.current.original;
      const { steps, physical } = tables.walk(address);
      return { address, mode: tables.mode, steps: steps.map(describeStep), physical };
    },
  };
}

export function shadowMmu(): Module {
  return defineModule({
    name: "mmu",
    provides: ["mmu"],
    needs: [HOST],
    setup(vm: Machine) {
      vm.provide("mmu", createMmu(hostOf(vm)));
      return { describe: () => ({ paging: vm.mmu.walk(0).mode, cr3: vm.regs.cr3 }) };
    },
  });
}
