/** The state of a machine, apart from its RAM: the core's own, and then each module's. */

import { decode, encode } from "cborg/extended";
import { firstLine } from "../../boot/file.ts";
import { InputError } from "../../errors.ts";
import type { SavePurpose } from "../../machine.ts";
import type { Installed } from "../../registry.ts";
import { saved } from "../../saved.ts";
import type { Parts } from "../../parts.ts";

/** The last date that JavaScript can print. */
const LAST_DATE = 8e15;

const FINDING = saved.object({
  severity: saved.oneOf("error", "warning"),
  rule: saved.text,
  device: saved.text,
  queue: saved.optional(saved.count),
  message: saved.text,
  eip: saved.u32,
  symbol: saved.optional(saved.text),
  count: saved.optional(saved.count),
});

export const MACHINE_STATE = saved.object({
  time: saved.count,
  wallTime: saved.int(0, LAST_DATE),
  atRest: saved.flag,
  entropy: saved.unchecked,
  console: saved.unchecked,
  findings: saved.list(FINDING),
  /** Early files do not say. */
  devices: saved.optional(saved.list(saved.text)),
  /** Each state is CBOR of its own, so nothing in it is shared with a live module. */
  modules: saved.list(saved.object({ name: saved.text, state: saved.bytes() })),
});
export type MachineState = ReturnType<typeof MACHINE_STATE>;

const REFUSED = { cannotSave: "be saved", cannotRecord: "be recorded or keep a history" };

/** Throws the reason of the first module that has this objection. */
export function checkConsent({ registry }: Parts, objection: keyof typeof REFUSED): void {
  for (const { module: { name }, instance: { [objection]: reason } } of registry.installed) {
    if (reason === undefined) continue;
    throw new InputError(
      `a machine with the module "${name}" cannot ${REFUSED[objection]}: ${reason}`,
    );
  }
}

export async function settleModules({ vm, registry }: Parts, purpose: SavePurpose): Promise<void> {
  // Neither a stopped machine nor one in its past has work on the host.
  if (vm.exit || vm.replaying) return;
  for (const { instance } of registry.installed) await instance.settle?.(purpose);
}

export function captureState(parts: Parts, purpose: SavePurpose): MachineState {
  const { loop, registry } = parts;
  return {
    time: loop.clock.now(),
    wallTime: loop.clock.wallTime(),
    atRest: loop.isAtRest,
    entropy: parts.entropy.save(),
    console: parts.console.save(purpose),
    findings: parts.findings.map((finding) => FINDING(finding)),
    devices: devicesOf(parts),
    modules: registry.installed.filter(({ instance }) => instance.save).map((installed) => ({
      name: installed.module.name,
      state: encodeState(installed, purpose),
    })),
  };
}

/** The guest has found its devices, and would not notice others. */
export function checkDevices(parts: Parts, { devices }: MachineState): void {
  if (!devices) return;
  const [wanted, found] = [devices, devicesOf(parts)].map((list) => JSON.stringify(list));
  if (wanted === found) return;
  throw new InputError(`the saved machine had the devices ${wanted}, not ${found}; give the same`);
}

/** `loadRam` is called first. A module that the state does not know keeps the state that it has. */
export function restoreState(
  parts: Parts,
  state: MachineState,
  purpose: SavePurpose,
  loadRam: () => void,
): Promise<void> {
  const { vm, loop } = parts;
  const load = async (): Promise<void> => {
    loadRam();
    if (purpose !== "history") parts.entropy.restore(state.entropy);
    parts.console.restore(state.console, purpose);
    parts.findings.splice(0, Infinity, ...state.findings.map((finding) => FINDING(finding)));
    // A counted clock moves when the CPU gets its count back, whichever module does that.
    const setClock = (): void => loop.clock.set(state.time, state.wallTime);
    const unclaimed = [...state.modules];
    for (const installed of parts.registry.installed) {
      const index = unclaimed.findIndex(({ name }) => name === installed.module.name);
      if (index < 0 || !installed.instance.restore) continue;
      setClock();
      await restoreModule(installed, unclaimed.splice(index, 1)[0].state, purpose);
    }
    setClock();
    for (const { name } of unclaimed) {
      throw new InputError(`no module restores the saved state of ${JSON.stringify(name)}`);
    }
  };
  return loop.restore(state.atRest, load, () => vm.emit("restored", { purpose }));
}

function devicesOf({ vm }: Parts): string[] {
  return vm.devices.map(({ type, transport }) => `${type} on ${transport.kind}`);
}

function encodeState({ module, instance }: Installed, purpose: SavePurpose): Uint8Array {
  if (!instance.restore) {
    throw new InputError(`the module "${module.name}" has save but no restore`);
  }
  const state = instance.save!(purpose);
  if (state instanceof Promise) {
    throw new InputError(
      `the save of the module "${module.name}" is async; do that work in settle`,
    );
  }
  try {
    return encode(state);
  } catch (error) {
    throw new InputError(
      `the state of the module "${module.name}" is not plain data: ${firstLine(error)}`,
    );
  }
}

async function restoreModule(
  { module, instance }: Installed,
  state: Uint8Array,
  purpose: SavePurpose,
): Promise<void> {
  try {
    await instance.restore!(decode(state), purpose);
  } catch (error) {
    const message = `the module "${module.name}" cannot be restored: ${firstLine(error)}`;
    throw new InputError(message, { cause: error });
  }
}
