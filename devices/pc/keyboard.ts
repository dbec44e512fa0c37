/**
 * The 8042 controller, with a keyboard on which nobody types and an empty mouse socket. It answers
 * every probe at once, and has the oldest way to reset a PC.
 */

import { hex } from "../../runtime/format.ts";
import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptController, InterruptLine } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import { withBits } from "../bytes.ts";
import { IRQ, PORT } from "./layout.ts";
import { mapBytePorts } from "./registers.ts";

const STATUS = { full: 0x01, system: 0x04, unlocked: 0x10, fromMouse: 0x20, timeout: 0x40 };
const CONFIG = {
  keyboardInterrupt: 0x01,
  mouseInterrupt: 0x02,
  keyboardOff: 0x10,
  mouseOff: 0x20,
  translate: 0x40,
  fromBios: 0x65,
};
const COMMAND = {
  readConfig: 0x20,
  writeConfig: 0x60,
  disableMouse: 0xa7,
  enableMouse: 0xa8,
  testMouse: 0xa9,
  selfTest: 0xaa,
  testKeyboard: 0xab,
  disableKeyboard: 0xad,
  enableKeyboard: 0xae,
  readOutputs: 0xd0,
  writeOutputs: 0xd1,
  echoAsKeyboard: 0xd2,
  echoAsMouse: 0xd3,
  sendToMouse: 0xd4,
  firstPulse: 0xf0,
};
const OUTPUT = { notReset: 0x01, a20: 0x02 };
const KEYBOARD = { echo: 0xee, scanCodeSet: 0xf0, identify: 0xf2, reset: 0xff };
const REPLY = { linesGood: 0x00, selfTestGood: 0x55, ready: 0xaa, ack: 0xfa, resend: 0xfe };
const KEYBOARD_ID = { plain: [0xab, 0x83], translated: [0xab, 0x41] };
const SCAN_CODE_SET = { plain: [0x02], translated: [0x41] };
const BUFFER_SIZE = 16;

const STATE = saved.object({
  config: saved.u8,
  replies: saved.list(saved.object({ byte: saved.u8, status: saved.u8 }), 0, BUFFER_SIZE),
  lastRead: saved.u8,
  command: saved.optional(saved.u8),
  lastSentToKeyboard: saved.u8,
});

class KeyboardController {
  #config = CONFIG.fromBios;
  #replies: { byte: number; status: number }[] = [];
  #lastRead = 0;
  /** The command that the next data byte belongs to. */
  #command: number | undefined;
  #lastSentToKeyboard = 0;

  constructor(
    private readonly vm: Machine,
    private readonly keyboardLine: InterruptLine,
    private readonly mouseLine: InterruptLine,
  ) {}

  readStatus(): number {
    return STATUS.unlocked | this.#config & STATUS.system | (this.#replies[0]?.status ?? 0);
  }

  readData(): number {
    this.#lastRead = this.#replies.shift()?.byte ?? this.#lastRead;
    this.keyboardLine.set(false);
    this.mouseLine.set(false);
    this.#driveLines();
    return this.#lastRead;
  }

  writeCommand(command: number): void {
    this.#command = undefined;
    switch (command) {
      case COMMAND.readConfig:
        return this.#reply([this.#config]);
      case COMMAND.disableMouse:
      case COMMAND.enableMouse:
        return this.#configure(CONFIG.mouseOff, command === COMMAND.disableMouse);
      case COMMAND.disableKeyboard:
      case COMMAND.enableKeyboard:
        return this.#configure(CONFIG.keyboardOff, command === COMMAND.disableKeyboard);
      case COMMAND.testMouse:
      case COMMAND.testKeyboard:
        return this.#reply([REPLY.linesGood]);
      case COMMAND.selfTest:
        return this.#reply([REPLY.selfTestGood]);
      case COMMAND.readOutputs:
        return this.#reply([OUTPUT.notReset | OUTPUT.a20]);
      default:
        if (command >= COMMAND.firstPulse) this.#setOutputs(command);
        else this.#command = command;
    }
  }

  writeData(byte: number): void {
    const command = this.#command;
    this.#command = undefined;
    switch (command) {
      case COMMAND.writeConfig:
        this.#config = byte;
        return this.#driveLines();
      case COMMAND.writeOutputs:
        return this.#setOutputs(byte);
      case COMMAND.echoAsKeyboard:
        return this.#reply([byte]);
      case COMMAND.echoAsMouse:
        return this.#reply([byte], STATUS.fromMouse);
      case COMMAND.sendToMouse:
        return this.#reply([REPLY.resend], STATUS.fromMouse | STATUS.timeout);
      default:
        this.#reply(this.#keyboardAnswer(byte));
        this.#lastSentToKeyboard = byte;
    }
  }

  save(): unknown {
    return {
      config: this.#config,
      replies: structuredClone(this.#replies),
      lastRead: this.#lastRead,
      command: this.#command,
      lastSentToKeyboard: this.#lastSentToKeyboard,
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.#config = state.config;
    this.#replies = state.replies;
    this.#lastRead = state.lastRead;
    this.#command = state.command;
    this.#lastSentToKeyboard = state.lastSentToKeyboard;
  }

  describe(): unknown {
    return { config: hex(this.#config, 2), waiting: this.#replies.map(({ byte }) => hex(byte, 2)) };
  }

  #keyboardAnswer(byte: number): number[] {
    const form = this.#config & CONFIG.translate ? "translated" : "plain";
    if (byte === KEYBOARD.echo) return [byte];
    if (byte === KEYBOARD.identify) return [REPLY.ack, ...KEYBOARD_ID[form]];
    if (byte === KEYBOARD.reset) return [REPLY.ack, REPLY.ready];
    const asksForSet = this.#lastSentToKeyboard === KEYBOARD.scanCodeSet && byte === 0;
    return asksForSet ? [REPLY.ack, ...SCAN_CODE_SET[form]] : [REPLY.ack];
  }

  #configure(bit: number, on: boolean): void {
    this.#config = withBits(this.#config, bit, on);
  }

  #setOutputs(outputs: number): void {
    if (!(outputs & OUTPUT.notReset)) this.vm.stop("reboot", "reset by the keyboard controller");
  }

  #reply(bytes: number[], status = 0): void {
    for (const byte of bytes) {
      if (this.#replies.length === BUFFER_SIZE) break;
      this.#replies.push({ byte, status: status | STATUS.full });
    }
    this.#driveLines();
  }

  #driveLines(): void {
    const source = this.readStatus() & (STATUS.full | STATUS.fromMouse);
    this.keyboardLine.set(source === STATUS.full && !!(this.#config & CONFIG.keyboardInterrupt));
    this.mouseLine.set(!!(source & STATUS.fromMouse) && !!(this.#config & CONFIG.mouseInterrupt));
  }
}

export const keyboard: Module = defineModule({
  name: "i8042",
  needs: ["interrupts"],
  setup(vm: Machine): ModuleInstance {
    const lines = vm.service<InterruptController>("interrupts");
    const chip = new KeyboardController(vm, lines.connect(IRQ.keyboard), lines.connect(IRQ.mouse));
    mapBytePorts(vm.bus, PORT.keyboardData, 1, {
      read: () => chip.readData(),
      write: (_, byte) => chip.writeData(byte),
    });
    mapBytePorts(vm.bus, PORT.keyboardCommand, 1, {
      read: () => chip.readStatus(),
      write: (_, command) => chip.writeCommand(command),
    });
    return chip;
  },
});
