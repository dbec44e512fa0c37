/** Trace a corruption backwards. */

import { Vm } from "../../../mod.ts";
import { type Exam, hex, same } from "../exam.ts";
import { createGuest, runToCrash } from "./guest.ts";

const CODE = 0x1000;
const POINTER = 0x8000;
const STORES = 40;

/** Each is followed by a 32-bit value, and works on the word at `edi`. */
const MOVE = [0xc7, 0x07], OR = [0x81, 0x0f];
const LOAD_EDI = [0xbf];
const JUMP_THROUGH = [0xff, 0x25];

export async function checkBackwards(exam: Exam): Promise<void> {
  exam.step("it finds the write behind `crash overflow`");
  await using vm = await createGuest({ history: true });
  const greet = vm.symbols.resolve("visitor+8");
  let culprit: number | undefined;
  {
    using _ = vm.watch(greet, 4, ({ eip }) => void (culprit = eip));
    await runToCrash(vm, "crash overflow");
  }
  same("the culprit", await exam.exported("culprit")(vm, greet), culprit, hex);

  exam.step("it finds the last of many writes");
  await checkProgram(exam, 0);
  exam.step("it passes over writes that changed nothing");
  await checkProgram(exam, 1 + exam.random(4));
}

/** A new program each time, which stores here and there and then jumps through the pointer. */
async function checkProgram(exam: Exam, harmlessWrites: number): Promise<void> {
  const code: number[] = [];
  const emit = (opcode: number[], value: number): number => {
    const eip = CODE + code.length;
    code.push(...opcode, ...new Uint8Array(Uint32Array.of(value).buffer));
    return eip;
  };
  const store = (opcode: number[], address: number, value: number): number => {
    emit(LOAD_EDI, address);
    return emit(opcode, value);
  };
  const scatter = (from: number): void => {
    for (let left = 1 + exam.random(STORES); left > 0; left--) {
      store(MOVE, from + 4 * exam.random(4), exam.random(2 ** 20));
    }
  };

  scatter(POINTER);
  const culprit = store(MOVE, POINTER, 0xdead_0000 + exam.random(2 ** 16));
  for (let left = harmlessWrites; left > 0; left--) store(OR, POINTER, 0);
  scatter(POINTER + 4);
  emit(JUMP_THROUGH, POINTER);

  await using vm = await Vm.create({ memory: "1M", clock: "virtual", history: true });
  vm.memory.write(CODE, Uint8Array.from(code));
  vm.regs.eip = CODE;
  await vm.run();
  same("the culprit", await exam.exported("culprit")(vm, POINTER), culprit, hex);
}
