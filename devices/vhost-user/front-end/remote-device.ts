/** A device whose work is another process's. It keeps the connection up, and the configuration. */

import { InputError } from "../../../runtime/errors.ts";
import type { Machine } from "../../../runtime/machine.ts";
import { libc } from "../../host/libc.ts";
import type {
  Chain,
  ChainReader,
  Problem,
  Supply,
  VirtioBehavior,
  VirtioContext,
} from "../../virtio/definition.ts";
import { FEATURE } from "../../virtio/protocol.ts";
import { notice } from "../notice.ts";
import { configPayload } from "../protocol.ts";
import type { DeviceType } from "../types.ts";
import { Client } from "./client.ts";
import { Relay } from "./relay.ts";

const RETRY_MS = 100;
const DISCONNECTED = "vhost-user-disconnected";

/** What `vm.device(name)` has besides a device's usual members. */
export interface VhostUserControls {
  readonly connected: boolean;
  /** Reads the back end's configuration again and tells the guest, as after a disk has grown. */
  syncConfig(): Promise<void>;
}

export class RemoteDevice implements VirtioBehavior {
  features: Record<string, number> = {};
  readonly featureNeeds: VirtioBehavior["featureNeeds"];
  readonly summarize: VirtioBehavior["summarize"];
  readonly controls: VhostUserControls;
  readonly cannotSave: string;
  readonly cannotRecord: string;
  readonly #vm: Machine;
  readonly #device: VirtioContext;
  readonly #path: string;
  readonly #type: DeviceType;
  #relay: Relay | undefined;
  #config: Uint8Array;
  #client: Client | undefined;
  /** Why there is no back end, while there is none. */
  #trouble: string | undefined = "it has yet to answer";
  #retry: ReturnType<typeof setTimeout> | undefined;
  #closing: Promise<void> | undefined;

  private constructor(vm: Machine, device: VirtioContext, path: string, type: DeviceType) {
    this.#vm = vm;
    this.#device = device;
    this.#path = path;
    this.#type = type;
    this.#config = type.ownConfig?.(vm.random(4)) ?? new Uint8Array(0);
    this.featureNeeds = type.featureNeeds;
    this.summarize = type.summarize &&
      ((chain: ChainReader, answer?: Uint8Array) => type.summarize!(device, chain, answer));
    this.cannotSave = `${device.name} is a vhost-user device, whose state is in another process`;
    this.cannotRecord = `${device.name} is a vhost-user device, which writes to RAM unseen`;
    const isConnected = (): boolean => !this.#trouble;
    this.controls = {
      get connected(): boolean {
        return isConnected();
      },
      syncConfig: () => this.#syncConfig(),
    };
  }

  static async open(
    vm: Machine,
    device: VirtioContext,
    path: string,
    type: DeviceType,
  ): Promise<RemoteDevice> {
    libc("vhost-user");
    const remote = new RemoteDevice(vm, device, path, type);
    try {
      const client = await remote.#connect();
      const offered = Object.entries(type.features).filter(([, bit]) => has(client.features, bit));
      remote.features = { ...Object.fromEntries(offered), ...type.ownFeatures };
      remote.#relay = new Relay(vm.memory, remote.#servedQueues, device.queueSize);
      remote.#adopt(client);
      return remote;
    } catch (error) {
      await remote.dispose();
      throw remote.#explain(error);
    }
  }

  config(): Uint8Array {
    return this.#config;
  }

  writeConfig(offset: number, bytes: Uint8Array): void {
    this.#config.set(bytes, offset);
    if (this.#trouble || !this.#type.configSize) return;
    // If the back end refuses, its own value comes back.
    this.#client!.tell("SET_CONFIG", configPayload(offset, bytes))
      .catch(() => this.#syncConfig()).catch(() => {});
  }

  ready(): void {
    this.#relay!.start(this.#negotiated);
  }

  reset(): void {
    this.#relay!.stop();
  }

  resetQueue(queue: number): void {
    this.#relay!.stop(queue);
  }

  available(supply: Supply): void {
    if (supply.queue >= this.#servedQueues) return;
    const chains: Chain[] = [];
    for (let chain; (chain = supply.take());) {
      if (this.#relay!.canCarry(chain, this.#device.queueSize)) chains.push(chain);
      else this.#device.needsReset("a chain is too long for the back end, or is not in RAM");
    }
    this.#relay!.add(chains, supply.queue);
  }

  diagnose(): Problem[] {
    return this.#trouble ? [{ rule: DISCONNECTED, message: this.#absence }] : [];
  }

  describe(): object {
    return { socket: this.#path, connected: !this.#trouble };
  }

  dispose(): Promise<void> {
    return this.#closing ??= (async (): Promise<void> => {
      clearTimeout(this.#retry);
      const closed = this.#relay?.close();
      this.#client?.close();
      this.#trouble = "the machine has stopped";
      await closed;
    })();
  }

  get #servedQueues(): number {
    return this.#type.servedQueues ?? this.#type.queues.length;
  }

  get #negotiated(): bigint {
    return Object.entries({ ...this.#type.features, VERSION_1: FEATURE.VERSION_1 })
      .filter(([name]) => this.#device.hasFeature(name))
      .reduce((bits, [, bit]) => bits | 1n << BigInt(bit), 0n);
  }

  get #absence(): string {
    return `the back end at ${this.#path} is gone (${this.#trouble}); requests wait for its return`;
  }

  #explain(error: unknown): unknown {
    if (!(error instanceof InputError)) return error;
    const where = this.#client ? `the back end at ${JSON.stringify(this.#path)} is no use: ` : "";
    return new InputError(`${this.#device.name}: ${where}${error.message}`, { cause: error });
  }

  async #connect(): Promise<Client> {
    const client = this.#client = new Client(this.#path, {
      configChanged: () => void this.#syncConfig().catch(() => {}),
      ended: (why) => this.#lose(why),
    });
    await client.greet();
    if (!has(client.features, FEATURE.VERSION_1)) throw new InputError("it lacks VERSION_1");
    const [lost] = Object.entries(this.features)
      .find(([name, bit]) => name in this.#type.features && !has(client.features, bit)) ?? [];
    if (lost) throw new InputError(`it no longer offers ${lost}`);
    const wanted = this.#type.queues.filter(({ name }) => name.startsWith("requests")).length;
    const count = wanted > 1 ? await client.countQueues() ?? wanted : wanted;
    if (count < wanted) throw new InputError(`it has ${count} of the ${wanted} queues`);
    await this.#readConfig(client);
    if (!client.isOpen) throw new InputError("it has closed the socket");
    return client;
  }

  #adopt(client: Client): void {
    this.#trouble = undefined;
    this.#relay!.connect(client);
  }

  #lose(why: string): void {
    // One that goes while it is being greeted is no news.
    if (this.#trouble || this.#closing) return;
    this.#trouble = why;
    this.#relay!.connect(undefined);
    notice(this.#vm, this.#device.name, DISCONNECTED, this.#absence);
    this.#reconnectSoon();
  }

  #reconnectSoon(): void {
    this.#retry = setTimeout(async () => {
      const before = this.#config.toHex();
      try {
        this.#adopt(await this.#connect());
        if (this.#config.toHex() !== before) this.#device.configChanged();
      } catch (error) {
        this.#client?.close();
        if (this.#closing) return;
        this.#trouble = (error as Error).message;
        this.#reconnectSoon();
      }
    }, RETRY_MS);
  }

  async #readConfig(client: Client): Promise<void> {
    const { configSize, adjust } = this.#type;
    if (!configSize) return;
    const config = await client.readConfig(configSize);
    adjust?.(config, this.#device.queueSize);
    this.#config = config;
  }

  async #syncConfig(): Promise<void> {
    const { name } = this.#device;
    if (!this.#type.configSize) throw new InputError(`${name}'s back end has no configuration`);
    if (this.#trouble) throw new InputError(`${name}: ${this.#absence}`);
    await this.#readConfig(this.#client!).catch((error) => Promise.reject(this.#explain(error)));
    this.#device.configChanged();
  }
}

function has(features: bigint, bit: number): boolean {
  return (features >> BigInt(bit) & 1n) === 1n;
}
