/** A transport that leads out of the process: the driver is in whichever machine connects. */

import { resolve } from "node:path";
import { InputError } from "../../../runtime/errors.ts";
import type { Machine } from "../../../runtime/machine.ts";
import { libc } from "../../host/libc.ts";
import { POLL, type Watch, watch } from "../../host/poller.ts";
import { accept, closeAll, listenAt } from "../../host/unix-socket.ts";
import { VirtioCore } from "../../virtio/core.ts";
import type { Chain, Problem } from "../../virtio/definition.ts";
import { FEATURE } from "../../virtio/protocol.ts";
import type { DeviceCore, Transport, VirtioBoard } from "../../virtio/transport.ts";
import { Channel } from "../channel.ts";
import { notice } from "../notice.ts";
import { BLOCK_DEVICE_ID } from "../types.ts";
import { dispatch, type VhostUserHooks } from "./dispatch.ts";
import { InOrder } from "./in-order.ts";
import { ForeignMemory } from "./memory.ts";
import { Session } from "./session.ts";

export class Server implements VirtioBoard {
  readonly transports = ["vhost-user"] as const;
  readonly memory = new ForeignMemory();
  readonly #vm: Machine;
  readonly #path: string;
  readonly #listener: number;
  readonly #hooks: VhostUserHooks;
  #watch: Watch | undefined;
  /** There is one at a time. The next waits in the socket's backlog until this one is over. */
  #client: { session: Session; channel: Channel; over: Promise<void> } | undefined;
  #closing: Promise<void> | undefined;

  private constructor(vm: Machine, path: string, listener: number, hooks: VhostUserHooks) {
    this.#vm = vm;
    this.#path = resolve(path);
    this.#listener = listener;
    this.#hooks = hooks;
  }

  static async open(vm: Machine, path: string, hooks: VhostUserHooks): Promise<Server> {
    libc("vhost-user");
    return new Server(vm, path, await listenAt(path), hooks);
  }

  attach(core: DeviceCore): Transport {
    if (this.#watch || !(core instanceof VirtioCore)) {
      throw new InputError(`a vhost-user socket serves one device, and ${core.name} is a second`);
    }
    const interests = [{ fd: this.#listener, events: POLL.IN }];
    this.#watch = watch(() => this.#client ? [] : interests, () => this.#accept(core));
    const order = core.id === BLOCK_DEVICE_ID ? new InOrder() : undefined;
    return {
      kind: "vhost-user",
      irq: 0,
      serves: core.hasLegacyForm ? "both" : "modern",
      // The protocol has no word for the reset of one queue.
      features: Object.keys(FEATURE).filter((name) => name !== "RING_RESET"),
      mayReachMemory: () => true,
      interrupt: (queue) => this.#interrupt(core, queue),
      adapt: (chain: Chain): Chain => {
        if (order && isOrdinary(core, chain)) order.admit(chain);
        return chain;
      },
      diagnose: () => this.#diagnose(),
      save(): void {},
      restore(): void {},
    };
  }

  close(): Promise<void> {
    return this.#closing ??= (async (): Promise<void> => {
      await this.#watch?.stop();
      closeAll(this.#listener);
      await Deno.remove(this.#path).catch(() => {});
      const client = this.#client;
      client?.channel.end();
      await client?.over;
    })();
  }

  #accept(core: VirtioCore): void {
    const socket = accept(this.#listener);
    if (socket === undefined) return;
    const session = new Session(core, this.memory);
    const complain = (what: string): void =>
      notice(this.#vm, core.name, "vhost-user-refused", what);
    const fail = (error: unknown): void => this.#vm.fail(error);
    const ended = Promise.withResolvers<void>();
    let serving: Promise<void> | undefined;
    const channel: Channel = new Channel(socket, {
      message: (message) =>
        serving = dispatch({ ...this.#hooks, session, channel, complain, fail }, message),
      ended: (fault) => ended.resolve(fault ? complain(fault) : undefined),
    });
    const over = ended.promise.then(async () => {
      session.abandon();
      await serving;
      session.close();
      this.#client = undefined;
      this.#watch!.refresh();
    });
    this.#client = { session, channel, over };
  }

  #interrupt(core: VirtioCore, queue: number | undefined): void {
    const session = this.#client?.session;
    if (queue !== undefined) session?.rings[queue].signal("call");
    else if (core.state.breakage) session?.rings.forEach((ring) => ring.signal("error"));
    else session?.tellOfNewConfig();
  }

  #diagnose(): Problem[] {
    const rings = this.#client?.session.rings;
    if (!rings) {
      return [{ rule: "vhost-user-disconnected", message: `no front end is on ${this.#path}` }];
    }
    return rings.filter(({ isStarted, isEnabled }) => isStarted && !isEnabled).map(({ index }) => ({
      rule: "vhost-user-ring-disabled",
      message: "the front end has started the ring, and has not sent SET_VRING_ENABLE",
      queue: index,
    }));
  }
}

/** Whether the device has taken the chain, and no injected fault decides when it goes back. */
function isOrdinary({ queues, server }: VirtioCore, { queue, buffers }: Chain): boolean {
  const request = buffers &&
    queues[queue].requests.toArray().find(({ offer }) => offer.buffers === buffers);
  return request !== undefined && server.faultOf(queue, request) === undefined;
}
