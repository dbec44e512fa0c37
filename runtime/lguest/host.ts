/**
 * The Host: all that it knows of one Guest.
 *
 * The state is here, in one module, and the MMU, the Switcher and the hypercalls are thin modules
 * that work on it. So a script can put its own in the place of any of them, and the others go on.
 */

import { InputError } from "../errors.ts";
import { AsyncRing } from "../hypercalls/lguest/async-ring.ts";
import type { Machine } from "../machine.ts";
import { Shadow } from "../mmu/shadow/shadow.ts";
import { defineModule, type Module, type ModuleInstance } from "../module.ts";
import { saved } from "../saved.ts";
import { PAGE_SIZE } from "../size.ts";
import { HostPage } from "../switcher/lguest/host-page.ts";
import { Interrupts } from "../switcher/lguest/interrupts.ts";
import { Segments } from "../switcher/lguest/segments.ts";
import { Traps } from "../switcher/lguest/traps.ts";
import { type Abi, RING_SLOTS } from "./abi.ts";
import { Guest } from "./guest.ts";

/** The name of the module, and of the service that it provides. */
export const HOST = "lguest-host";

const STATE = saved.object({
  dataAddress: saved.optional(saved.u32),
  cursor: saved.int(0, RING_SLOTS - 1),
  page: saved.bytes(PAGE_SIZE),
  shadow: saved.unchecked,
  interrupts: saved.unchecked,
  counters: saved.dictionary,
  calls: saved.list(saved.object({ name: saved.text, count: saved.count })),
});

export class Host {
  readonly guest: Guest;
  readonly ring: AsyncRing;
  readonly shadow: Shadow;
  readonly page: HostPage;
  readonly segments: Segments;
  readonly traps: Traps;
  readonly interrupts: Interrupts;
  /** How often each hypercall has been made, by name. */
  callCounts = new Map<string, number>();

  constructor(readonly vm: Machine, abi: Abi) {
    const guest = this.guest = new Guest(vm, abi);
    this.ring = new AsyncRing(guest);
    this.shadow = new Shadow(guest);
    this.page = new HostPage(vm.memory);
    this.segments = new Segments(guest, this.page);
    this.traps = new Traps(guest, this.page);
    this.interrupts = new Interrupts(guest, this.traps);
    vm.on("hypercall", ({ name }) => {
      if (name !== undefined) this.callCounts.set(name, (this.callCounts.get(name) ?? 0) + 1);
    });
  }

  save(): ReturnType<typeof STATE> {
    return {
      dataAddress: this.guest.dataAddress,
      cursor: this.ring.cursor,
      page: this.page.bytes.slice(),
      shadow: this.shadow.save(),
      interrupts: this.interrupts.save(),
      counters: { ...this.guest.counters },
      calls: [...this.callCounts].map(([name, count]) => ({ name, count })),
    };
  }

  restore(state: unknown): void {
    const { guest } = this;
    const { dataAddress, cursor, page, shadow, interrupts, counters, calls } = STATE(state);
    if (dataAddress !== undefined && !guest.owns(dataAddress, guest.abi.dataSize)) {
      throw new InputError("lguest_data lies outside the guest's memory");
    }
    guest.dataAddress = dataAddress;
    this.ring.cursor = cursor;
    this.page.bytes.set(page);
    this.shadow.restore(shadow);
    this.interrupts.restore(interrupts);
    for (const name of Object.keys(guest.counters) as (keyof Guest["counters"])[]) {
      guest.counters[name] = saved.count(counters[name], `counters.${name}`);
    }
    this.callCounts = new Map(calls.map(({ name, count }) => [name, count]));
  }
}

export function hostOf(vm: Machine): Host {
  return vm.service(HOST);
}

export function lguestHost(abi: Abi): Module {
  return defineModule({
    name: HOST,
    provides: [HOST, "interrupts"],
    setup(vm: Machine): ModuleInstance {
      const host = new Host(vm, abi);
      vm.provide(HOST, host);
      vm.provide("interrupts", host.interrupts);
      return {
        describe: () => ({ abi: abi.name, ...host.guest.counters }),
        save: () => host.save(),
        restore: (state) => host.restore(state),
      };
    },
  });
}
