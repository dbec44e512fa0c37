/** The host's end of the virtio port on which the guest's agent takes commands. */

import { InputError } from "../../errors.ts";
import type { Machine } from "../../machine.ts";
import type { Module, ModuleInstance } from "../../module.ts";
import { saved } from "../../saved.ts";
import { encodeFrame, type Frame, FrameReader } from "./frames.ts";
import { missingDriver } from "./missing-driver.ts";

const DEVICE_NAME = "agent";
const PORT_NAME = "org.ringside.agent";
/** The space that ends a prompt, and the newline that ends a complaint. */
const ENDS_OF_SIGNS = [0x20, 0x0a];

const STATE = saved.object({
  nextJob: saved.u32,
  isOpen: saved.flag,
  partial: saved.bytes(),
});

interface Port {
  send(bytes: Uint8Array): void;
}

interface PortEnd {
  receive(bytes: Uint8Array): void;
  opened(open: boolean): void;
}

/** `virtioConsole`, as far as it is used here. */
type ConsoleFactory = (options: {
  name: string;
  console: false;
  maxPorts: number;
  ports: { name: string; connect(port: Port, vm: Machine): PortEnd }[];
}) => Module;

/** What the channel needs of a command. */
export interface Conversation {
  /** The agent listens, so the command can be sent. */
  begin(send: (type: number, payload: Uint8Array) => void): void;
  hear(frame: Frame): void;
  fail(error: Error): void;
}

/** The modules that `agent: true` adds. They provide the service `commands`, a `Channel`. */
export function commandChannel(virtioConsole: ConsoleFactory): Module[] {
  const commands: Module = {
    name: "commands",
    provides: ["commands"],
    setup(vm: Machine): ModuleInstance {
      const channel = new Channel(vm);
      vm.provide("commands", channel);
      return channel;
    },
  };
  const connect = (port: Port, vm: Machine): PortEnd =>
    vm.service<Channel>("commands").connect(port);
  const ports = [{ name: PORT_NAME, connect }];
  const device = virtioConsole({ name: DEVICE_NAME, console: false, maxPorts: 2, ports });
  return [commands, { ...device, name: DEVICE_NAME, recipe: undefined }];
}

export class Channel implements ModuleInstance {
  readonly #vm: Machine;
  readonly #reader = new FrameReader();
  readonly #waiting = new Set<Conversation>();
  readonly #running = new Map<number, Conversation>();
  #port: Port | undefined;
  #isOpen = false;
  #nextJob = 1;
  /** The count of instructions at the last frame, sent or received. */
  #lastFrameAt = 0;
  /** The machine is running its past again, all of which has been heard. */
  #inThePast = false;
  #consoleWatch: Disposable | undefined;

  constructor(vm: Machine) {
    this.#vm = vm;
    vm.on("live", ({ instructions }) => {
      this.#inThePast = false;
      if (instructions < this.#lastFrameAt) this.#failRunning("the guest's past was changed");
      this.#beginWaiting();
    });
  }

  connect(port: Port): PortEnd {
    this.#port = port;
    return { receive: (bytes) => this.#receive(bytes), opened: (open) => this.#opened(open) };
  }

  /** Has the command begun as soon as the agent listens. Disposing of the result forgets it. */
  add(conversation: Conversation): Disposable {
    this.#waiting.add(conversation);
    this.#beginWaiting();
    if (!this.#isOpen) this.#watchConsole();
    return {
      [Symbol.dispose]: () => {
        this.#waiting.delete(conversation);
        for (const [job, other] of this.#running) {
          if (other === conversation) this.#running.delete(job);
        }
      },
    };
  }

  describe(): unknown {
    return { isOpen: this.#isOpen, waiting: this.#waiting.size, running: this.#running.size };
  }

  /** A command that is running runs on in the copy, where its output is dropped. */
  save(): unknown {
    return { nextJob: this.#nextJob, isOpen: this.#isOpen, partial: this.#reader.partial };
  }

  restore(state: unknown, purpose: string): void {
    const { nextJob, isOpen, partial } = STATE(state);
    this.#isOpen = isOpen;
    this.#reader.partial = partial;
    if (purpose === "history") this.#inThePast = true;
    else this.#nextJob = nextJob;
  }

  #beginWaiting(): void {
    if (!this.#isOpen || this.#inThePast) return;
    for (const conversation of this.#waiting) {
      const job = this.#nextJob++;
      this.#waiting.delete(conversation);
      this.#running.set(job, conversation);
      conversation.begin((type, payload) => {
        this.#lastFrameAt = this.#vm.instructions;
        this.#port!.send(encodeFrame({ job, type, payload }));
      });
    }
  }

  #receive(bytes: Uint8Array): void {
    for (const frame of this.#reader.read(bytes)) {
      if (this.#inThePast) continue;
      this.#lastFrameAt = this.#vm.instructions;
      if (frame) this.#running.get(frame.job)?.hear(frame);
      else this.#failRunning("the guest sent nonsense on the command channel");
    }
  }

  #opened(open: boolean): void {
    this.#isOpen = open;
    if (open) {
      this.#stopWatching();
      return this.#beginWaiting();
    }
    this.#reader.partial = new Uint8Array();
    if (!this.#inThePast) this.#failRunning("the guest's agent was ended");
  }

  #failRunning(reason: string): void {
    for (const conversation of [...this.#running.values()]) {
      conversation.fail(new Error(`${reason} while a command was running`));
    }
  }

  /** A guest whose agent cannot be reached says why on its console. */
  #watchConsole(): void {
    const vm = this.#vm;
    const check = (): void => {
      const problem = missingDriver(vm.device(DEVICE_NAME), vm.console.text, vm.cmdline);
      if (problem === undefined) return;
      this.#stopWatching();
      for (const conversation of [...this.#waiting]) conversation.fail(new InputError(problem));
    };
    this.#consoleWatch ??= vm.on("output", ({ bytes }) => {
      if (bytes.some((byte) => ENDS_OF_SIGNS.includes(byte))) check();
    });
    check();
  }

  #stopWatching(): void {
    this.#consoleWatch?.[Symbol.dispose]();
    this.#consoleWatch = undefined;
  }
}
