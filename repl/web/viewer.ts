/**
 * One open page. Binary messages are the console, both ways. The others are JSON: commands from
 * the page, and to it, the panels that have changed.
 */

import { Buffer } from "node:buffer";
import { InputError, type Vm } from "../../mod.ts";
import { raiseIrq } from "../prompt/commands/devices.ts";
import { errorMessage, oneLine } from "../text.ts";
import { panels } from "./panels.ts";
import type { Timeline } from "./timeline.ts";

/** The rest between two frames. It starts when a frame is done, so the guest always gets to run. */
const FRAME_GAP_MS = 100;
/** How much console output a page gets when it opens, or when it has fallen this far behind. */
const SCROLLBACK = 128 * 1024;
/** A page gets no more while this many bytes wait for it. */
const MOST_UNSENT = 1024 * 1024;
const CLOSING_PATIENCE_MS = 1000;

export class Viewer {
  readonly #vm: Vm;
  readonly #timeline: Timeline;
  readonly #socket: WebSocket;
  readonly #listeners = new DisposableStack();
  readonly #closed = Promise.withResolvers<void>();
  /** Each panel's JSON, as last sent. */
  readonly #shown = new Map<string, string>();
  /** Undefined when the terminal must start afresh. */
  #output: Uint8Array[] | undefined;
  #outputSize = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(vm: Vm, timeline: Timeline, socket: WebSocket) {
    this.#vm = vm;
    this.#timeline = timeline;
    this.#socket = socket;
    this.#listeners.use(vm.on("output", ({ bytes }) => {
      this.#output?.push(bytes);
      if ((this.#outputSize += bytes.length) > SCROLLBACK) this.#output = undefined;
    }));
    this.#listeners.use(vm.on("restored", () => this.#output = undefined));
    this.#listeners.defer(() => clearTimeout(this.#timer));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => this.#keepShowing();
    socket.onmessage = ({ data }) => this.#obey(data).catch((error) => this.#complain(error));
    socket.onclose = () => {
      this.#listeners.dispose();
      this.#closed.resolve();
    };
  }

  /** Leaves the page with the machine as it ended. */
  async close(): Promise<void> {
    this.#listeners.dispose();
    await this.#show();
    this.#socket.close();
    const timer = setTimeout(this.#closed.resolve, CLOSING_PATIENCE_MS);
    await this.#closed.promise;
    clearTimeout(timer);
  }

  async #keepShowing(): Promise<void> {
    if (this.#socket.bufferedAmount < MOST_UNSENT) await this.#show();
    if (this.#listeners.disposed) return;
    this.#timer = setTimeout(() => this.#keepShowing(), FRAME_GAP_MS);
  }

  async #show(): Promise<void> {
    this.#showConsole();
    try {
      for (const [name, content] of Object.entries(await panels(this.#vm, this.#timeline))) {
        const json = JSON.stringify([name, content]);
        if (this.#shown.get(name) !== json) this.#send(json);
        this.#shown.set(name, json);
      }
    } catch (error) {
      this.#complain(error);
    }
  }

  #showConsole(): void {
    const output = this.#output;
    this.#output = [];
    this.#outputSize = 0;
    if (!output) this.#send(JSON.stringify(["history", this.#vm.console.text.slice(-SCROLLBACK)]));
    else if (output.length > 0) this.#send(Buffer.concat(output));
  }

  async #obey(message: string | ArrayBuffer): Promise<void> {
    const vm = this.#vm;
    if (typeof message !== "string") return vm.console.write(new Uint8Array(message));
    const [command, argument] = JSON.parse(message);
    switch (command) {
      case "pause":
        return await vm.pause();
      case "continue":
        return vm.resume();
      case "step":
        return await vm.step(argument);
      case "irq":
        return this.#send(JSON.stringify(["problem", raiseIrq(vm, argument) ?? ""]));
      default:
        throw new InputError("the commands are pause, continue, step and irq");
    }
  }

  #complain(error: unknown): void {
    this.#send(JSON.stringify(["problem", oneLine(errorMessage(error))]));
  }

  #send(message: string | Uint8Array<ArrayBuffer>): void {
    if (this.#socket.readyState === WebSocket.OPEN) this.#socket.send(message);
  }
}
