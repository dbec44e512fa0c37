import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { Vm, x86Cpu } from "../../mod.ts";
import { Random } from "../differential/user/random.ts";

const SEEDS = Number(Deno.env.get("NOISE_SEEDS") ?? 2);
const MEMORY = 2 << 20;
const CODE_BYTES = 1 << 16;
const BURSTS = 500;
const STRING_OPCODES =
  /[\xf2\xf3](?=[\x26\x2e\x36\x3e\x64-\x67\xf0\xf2\xf3]*[\x6c-\x6f\xa4-\xaf])/g;

/** Random bytes, less the prefixes that would repeat an instruction four billion times. */
function noise(random) {
  const bytes = Array.from({ length: CODE_BYTES }, () => String.fromCharCode(random.below(256)));
  return Buffer.from(bytes.join("").replace(STRING_OPCODES, "\x90"), "latin1");
}

/** Runs at ring 0 with no plan: from random places, through whatever tables the code makes. */
async function story(seed, tier) {
  const random = new Random(`noise ${seed}`);
  await using vm = await Vm.create({ memory: MEMORY, modules: [x86Cpu({ tier })] });
  const { cpu, regs } = vm;
  vm.memory.write(0, noise(random));
  regs.cr4 = 0x600;
  const events = [];
  for (let burst = 0; burst < BURSTS; burst++) {
    for (const name of ["eax", "ecx", "edx", "ebx", "esp", "ebp", "esi", "edi"]) {
      regs[name] = random.below(random.below(8) ? MEMORY : 2 * CODE_BYTES);
    }
    regs.eip = random.below(CODE_BYTES);
    regs.eflags = 0;
    const end = cpu.retired() + 2000;
    let exit;
    do exit = cpu.run(end - cpu.retired()); while (exit.reason === "yield" && cpu.retired() < end);
    const refused = exit.reason === "trap" && cpu.deliver(exit.trap);
    events.push(JSON.stringify([exit, refused, cpu.retired(), regs]));
  }
  const hash = createHash("md5").update(vm.memory.read(0, MEMORY)).update(cpu.floatState());
  return { events: [...events, hash.digest("hex")], stats: cpu.stats() };
}

Deno.test("random bytes do the same in both tiers, and never upset the host", async () => {
  for (let seed = 1; seed <= SEEDS; seed++) {
    const [cold, hot] = [await story(seed, "cold"), await story(seed, "hot")];
    assert.ok(hot.stats.hotInstructions > BURSTS, `seed ${seed} ran next to nothing`);
    cold.events.forEach((event, at) => assert.equal(hot.events[at], event, `seed ${seed}, ${at}`));
  }
});
