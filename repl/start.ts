/** Makes the machine for a command, with its time limit and whoever is to watch it. */

import type { Vm } from "../mod.ts";
import type { Lifetime } from "./lifetime.ts";
import { LOOPBACK } from "./loopback.ts";
import { createMachine, type MachineFlags } from "./machine-flags.ts";
import { note } from "./terminal.ts";

export interface StartFlags extends MachineFlags {
  timeout?: number;
  gdb?: number;
  web?: boolean;
  webPort?: number;
}

/** A machine that is still paused. */
export interface Started {
  readonly vm: Vm;
  /** With --gdb, it is for gdb to run the guest. */
  readonly gdb?: {
    /** Resolves when gdb first lets the guest run. */
    resumed(): Promise<void>;
    /** Resolves once the guest has stopped, and gdb has had its look. */
    finished(): Promise<void>;
  };
}

export async function start(flags: StartFlags, lifetime: Lifetime): Promise<Started> {
  const { gdb: port, history = port !== undefined } = flags;
  const vm = await createMachine({ ...flags, history }, lifetime.signal);
  lifetime.defer(() => vm[Symbol.asyncDispose]());
  // Building a guest does not count against the time.
  if (flags.timeout !== undefined) lifetime.limit(flags.timeout);
  if (flags.web || flags.webPort !== undefined) await showPicture(vm, flags.webPort, lifetime);
  return { vm, gdb: port === undefined ? undefined : await listenForGdb(vm, port, lifetime) };
}

async function showPicture(vm: Vm, port: number | undefined, lifetime: Lifetime): Promise<void> {
  const { serveWeb } = await import("./web/server.ts");
  const server = await serveWeb(vm, { port });
  lifetime.defer(async () => await server[Symbol.asyncDispose]());
  note(`live picture: ${server.url}`);
}

async function listenForGdb(vm: Vm, port: number, lifetime: Lifetime): Promise<Started["gdb"]> {
  const { serveGdb } = await import("./gdb/server.ts");
  const { monitor } = await import("./prompt/monitor.ts");
  const resumed = new Promise<void>((resolve) => vm.on("resume", () => resolve()));
  const server = await serveGdb(vm, { port, monitor: (line) => monitor(vm, line) });
  lifetime.defer(async () => await server[Symbol.asyncDispose]());
  note(`waiting for gdb: target remote ${LOOPBACK}:${server.port}`);
  return {
    resumed: () => resumed,
    async finished(): Promise<void> {
      // gdb can take a guest that has stopped back to when it had not.
      do {
        await vm.wait();
        await server.detached();
      } while (!vm.exit);
    },
  };
}
