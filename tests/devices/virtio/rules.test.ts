import assert from "node:assert/strict";
import { virtioDriver } from "../../../devices/virtio/driver/driver.ts";
import { type RuleId, RULES } from "../../../devices/virtio/rules.ts";
import type { VirtioContext } from "../../../devices/virtio/definition.ts";
import type { VirtioBoard } from "../../../devices/virtio/transport.ts";
import { defineModule } from "../../../runtime/module.ts";
import { board } from "../board.ts";
import {
  AVAIL,
  AVAIL_BIT,
  DATA,
  type Descriptor,
  DESCRIPTORS,
  echo,
  EVENT_IDX,
  gated,
  INDIRECT,
  INDIRECT_DESC,
  NEXT,
  type Rig,
  rig,
  RING_PACKED,
  RING_RESET,
  rules,
  settled,
  SIZE,
  TABLE,
  USED,
  VERSION_1,
  WRITE,
} from "./rig.ts";
import { PAGE, ruleTable } from "./rule-table.ts";

type Mistake = (r: Rig) => unknown;
/** A mistake, with what the device needs for it. Unless that names a transport, both are tried. */
type Case = Mistake | [definition: object, Mistake];

const PCI = { transport: "pci-modern" };
const MMIO = { transport: "mmio" };
const never = { request: () => new Promise(() => {}) };
const CONFIGURED = {
  features: { BASE: 0, EXTRA: 1 },
  featureNeeds: { EXTRA: ["BASE"] },
  config: () => new Uint8Array(20),
  writeConfig() {},
  configFields: [
    { name: "wide", offset: 0, size: 8 },
    { name: "knob", offset: 8, size: 4, writable: true },
    { name: "absent", offset: 12, size: 4, feature: "ABSENT" },
  ],
};

const statuses = (...values: number[]): Mistake => (r) => {
  r.claim();
  r.accept([VERSION_1]);
  for (const value of values) r.set("status", value), r.get("status");
};
const split = (list: Descriptor[], table: Descriptor[] = []): Mistake => (r) => {
  r.start(INDIRECT_DESC);
  r.describe(table, TABLE);
  r.submit(list);
};
/** Takes descriptors as an address, a length and flags, and makes them available. */
const packed = (list: Descriptor[], table: Descriptor[] = []): Mistake => (r) => {
  r.start(INDIRECT_DESC, RING_PACKED);
  r.describe(table.map(([address, length, flags]) => [address, length, 0, flags]), TABLE);
  r.describe(list.map(([address, length, flags]) => [address, length, 0, flags ^ AVAIL_BIT]));
  r.notify();
};
const both = (
  list: Descriptor[],
  table?: Descriptor[],
) => [split(list, table), packed(list, table)];
/** Moves the first buffer of `table` while the device has the chain. */
const thenChanging = (table: number) => (offer: Mistake): Case => {
  let release: () => void;
  const request = () => new Promise<void>((resolve) => release = resolve);
  return [{ request }, async (r) => {
    offer(r);
    r.vm.memory.writeInt(table, 4, DATA + 1);
    release();
    await settled(r.vm);
  }];
};
const enabling = (setup: object, ...features: number[]): Mistake => (r) => {
  r.negotiate(...features);
  r.enable(setup);
};
const started = (mistake: Mistake, ...features: number[]): Mistake => (r) => {
  r.start(...features);
  return mistake(r);
};
const aimWindow = (bar: number, offset: number, length: number): Mistake => (r) => {
  const at = r.pci.capability(9, 5);
  [bar, offset, length].forEach((value, index) => r.pci.write(at + 4 + 4 * index, 4, value));
  r.pci.read(at + 16);
};
const longChain = (length: number) =>
  Array.from({ length }, (_, at): Descriptor => [DATA, 1, at < length - 1 ? NEXT : 0, at + 1]);

let context: VirtioContext;
const CHANGING = { setup: (_, device) => (context = device, { ...CONFIGURED, request() {} }) };

const CASES: Record<Exclude<RuleId, "feature-select">, Case[]> = {
  "status-cleared": [statuses(1), statuses(11, 3)],
  "status-order": [statuses(7), (r) => (r.claim(), r.set("status", 0), r.set("status", 2))],
  "status-several-bits": [
    (r) => (r.claim(), r.set("status", 0), r.get("status"), r.set("status", 3)),
  ],
  "status-undefined-bit": [statuses(0x13), statuses(0x43)],
  "status-after-failed": [statuses(0x83, 0x8b)],
  "driver-failed": [statuses(0x83), statuses(0x80)],
  "reset-skipped": [[PCI, (r) => r.set("status", 1)]],
  "reset-not-read": [[PCI, (r) => (r.set("status", 0), r.set("status", 1))]],
  "reset-unfinished": [started((r) => {
    using _ = r.device.inject({ kind: "stuck-reset" });
    r.set("status", 0);
    r.get("status");
    r.set("status", 1);
  })],
  "features-before-driver": [
    (r) => (r.set("offeredSelect", 0), r.get("offered")),
    (r) => r.accept([VERSION_1]),
  ],
  "features-after-ok": [(r) => (r.negotiate(), r.accept([EVENT_IDX]))],
  "features-ok-not-read": [
    (r) => (statuses()(r), r.set("status", 11), r.set("status", 15)),
    (r) => (statuses()(r), r.set("status", 11), r.enable()),
    statuses(15),
  ],
  "features-not-read": [(r) => (r.claim(), r.set("featureSelect", 1), r.set("features", 1))],
  "feature-not-offered": [3, 63, 200, 5000].map((bit) => (r) => r.negotiate(bit)),
  "feature-dependency": [[CONFIGURED, (r) => assert.equal(r.negotiate(1), 3)]],
  "features-refused": [(r) => (r.negotiate(3), r.set("status", 7))],
  "version-1-missing": [(r) => (r.claim(), r.set("status", 11), assert.equal(r.get("status"), 3))],

  "config-before-driver": [[CONFIGURED, (r) => r.vm.bus.read(r.config, 4)]],
  "config-write-early": [[CONFIGURED, (r) => (r.claim(), r.vm.bus.write(r.config + 8, 4, 1))]],
  "config-outside": [[CONFIGURED, started((r) => r.vm.bus.read(r.config + 20, 4))]],
  "config-not-offered": [[CONFIGURED, started((r) => r.vm.bus.read(r.config + 12, 4))]],
  "config-read-only": [
    [CONFIGURED, started((r) => r.vm.bus.write(r.config, 4, 1))],
    [{ config: CONFIGURED.config }, started((r) => r.vm.bus.write(r.config, 4, 1))],
  ],
  "config-width": [
    [CONFIGURED, started((r) => r.vm.bus.read(r.config + 8, 1))],
    [CONFIGURED, started((r) => r.vm.bus.read(r.config + 2, 4))],
  ],
  "config-torn-read": [[
    CHANGING,
    started(async (r) => {
      r.vm.bus.read(r.config, 4);
      context.configChanged();
      await settled(r.vm);
      r.vm.bus.read(r.config + 4, 4);
    }),
  ]],

  "register-width": [
    (r) => r.vm.bus.read(r.base, 2),
    [PCI, started((r) => r.vm.bus.write(r.pci.structure(2), 4, 0))],
    [{ transport: "pci" }, (r) => r.vm.bus.in(r.pci.bar(0) + 18, 2)],
  ],
  "register-unknown": [
    (r) => r.vm.bus.read(r.base + 0xf0, 4),
    [MMIO, (r) => r.vm.bus.write(r.base + 0x28, 4, 4096)],
    [{ transport: "mmio-legacy" }, (r) => r.get("enable")],
  ],
  "register-read-only": [
    (r) => r.set("offered", 1),
    [PCI, (r) => r.vm.bus.write(r.base + 30, 2, 1)],
    [PCI, (r) => r.vm.bus.write(r.pci.structure(3), 1, 1)],
  ],
  "register-write-only": [[MMIO, (r) => r.get("select")], [
    PCI,
    (r) => r.vm.bus.read(r.pci.structure(2), 2),
  ]],
  "capability-write": [[PCI, (r) => r.pci.write(r.pci.capability(9, 1) + 8, 4, 0)]],
  "window-access": [[0, 0, 4], [4, 0, 3], [4, 2, 4], [4, 0x4000, 4]]
    .map(([bar, offset, length]) => [PCI, aimWindow(bar, offset, length)]),
  "msix-vector": [
    [PCI, (r) => assert.equal(r.map("vector", 2), 0xffff)],
    [{ ...PCI, msix: false }, (r) => r.map("configVector", 0)],
  ],
  "msix-vector-not-read": [[PCI, (r) => (r.set("configVector", 0), r.set("vector", 1))]],
  "isr-with-msix": [[PCI, started((r) => (r.useMsix(), r.map("vector", 1), r.isr()))]],
  "notify-value": [[{ ...PCI, queues: ["a", "b"] }, (r) => {
    r.negotiate();
    r.set("select", 1);
    r.enable();
    r.set("status", 15);
    r.vm.bus.write(r.pci.structure(2) + 4, 2, 0);
  }]],
  "mmio-identity-not-read": [[MMIO, (r) => (r.set("status", 0), r.set("status", 1))]],
  "mmio-select-not-written": [[MMIO, (r) => (r.claim(), r.get("offered"))], [
    MMIO,
    (r) => (r.claim(), r.set("features", 0)),
  ]],
  "mmio-ack-bits": [[MMIO, (r) => r.vm.bus.write(r.base + 0x64, 4, 4)]],
  "mmio-ack-unread": [[MMIO, started((r) => (r.submit(), r.vm.bus.write(r.base + 0x64, 4, 1)))]],
  "mmio-page-size": [[
    { transport: "mmio-legacy" },
    (r) => r.vm.bus.write(r.base + 0x40, 4, 0x200),
  ]],

  "no-such-queue": [
    started((r) => r.notify(1)),
    (r) => (r.negotiate(), r.set("select", 1), r.enable()),
    [{ queues: [{ name: "extra", feature: "EXTRA" }] }, enabling({})],
  ],
  "queue-setup-early": [(r) => r.get("maxSize"), (r) => (r.claim(), r.enable())],
  "queue-size": [
    ...[0, 3, 512].map((size) => enabling({ size })),
    enabling({ size: 0 }, RING_PACKED),
  ],
  "queue-changed": [started((r) => r.set("size", 4)), started((r) => r.set("used", DATA))],
  "queue-incomplete": [(r) => {
    r.negotiate();
    r.set("descriptors", DESCRIPTORS);
    r.set("avail", AVAIL + 0x800);
    r.set("enable", 1);
  }],
  "queue-enable-value": [started((r) => r.set("enable", 2)), [
    PCI,
    started((r) => r.set("enable", 0)),
  ]],
  "queue-enable-late": [(r) => (r.negotiate(), r.set("status", 15), r.enable())],
  "queue-reset-not-negotiated": [started((r) => r.set("queueReset", 1))],
  "queue-reset-not-read": [started((r) => (r.set("queueReset", 1), r.enable()), RING_RESET)],
  "ring-outside-memory": [
    enabling({ used: 0xfffff0 }),
    enabling({ avail: 0xc0200000 }, RING_PACKED),
    (r) => (r.negotiate(), r.set("descriptorsHigh", 1), r.enable()),
  ],
  "ring-alignment": [
    enabling({ descriptors: DESCRIPTORS + 8 }),
    enabling({ avail: AVAIL + 1 }),
    enabling({ used: USED + 2 }),
    enabling({ avail: AVAIL + 2 }, RING_PACKED),
  ],
  "ring-overlap": [enabling({ avail: DESCRIPTORS + 16 })],
  "used-flags": [(r) => (r.negotiate(), r.vm.memory.writeInt(USED, 2, 1), r.enable())],
  "notify-before-driver-ok": [(r) => (enabling({})(r), r.submit(), assert.equal(r.usedIndex(), 0))],
  "notify-disabled-queue": [(r) => (r.negotiate(), r.set("status", 15), r.notify())],

  "avail-flags": [
    started((r) => (r.vm.memory.writeInt(AVAIL, 2, 2), r.submit())),
    started((r) => (r.vm.memory.writeInt(AVAIL, 2, 1), r.submit()), EVENT_IDX),
  ],
  "avail-index": [
    started((r) => (r.vm.memory.writeInt(AVAIL + 2, 2, SIZE + 1), r.notify())),
    [never, started((r) => Array.from({ length: SIZE + 1 }, () => r.submit()))],
  ],
  "avail-index-backwards": [
    started((r) => (r.submit(), r.vm.memory.writeInt(AVAIL + 2, 2, 0), r.notify())),
  ],
  "used-index": [started((r) => (r.vm.memory.writeInt(USED + 2, 2, 1), r.submit()))],
  "event-flags": [[3, 0], [2, 0], [2, SIZE, EVENT_IDX]].map(([flags, slot, ...more]) =>
    started(
      (r) => (r.vm.memory.writeInt(AVAIL, 4, flags << 16 | slot), r.notify()),
      RING_PACKED,
      ...more,
    )
  ),
  "descriptor-index": [
    split([[0, 1, NEXT, SIZE]]),
    started((r) => (r.offerHead(SIZE), r.notify())),
  ],
  "descriptor-loop": [
    split([[0, 1, NEXT, 1], [0, 1, NEXT, 0]]),
    split([[TABLE, 16, INDIRECT]], [[0, 1, NEXT, 0]]),
    packed(new Array(SIZE).fill([0, 1, NEXT])),
  ],
  "descriptor-order": both([[0, 1, WRITE | NEXT, 1], [0, 1, 0]]),
  "descriptor-in-use": [
    [never, started((r) => (r.submit(), r.submit()))],
    [never, started((r) => (r.submit(longChain(2)), r.offerHead(1), r.notify()))],
    [never, packed([[0, 1, 0], [0, 1, 0]])],
  ],
  "descriptor-changed": [
    ...both([[DATA, 1, WRITE]]).map(thenChanging(DESCRIPTORS)),
    ...both([[TABLE, 16, INDIRECT]], [[DATA, 1, WRITE]]).map(thenChanging(TABLE)),
  ],
  "descriptor-not-available": [packed([[0, 1, NEXT], [0, 1, AVAIL_BIT]])],
  "buffer-outside-memory": [
    ...both([[0xffffff, 2, WRITE]]),
    ...both([[2 ** 32, 1, 0]]),
    ...both([[0xfee00000, 16, INDIRECT]]),
  ],
  "buffer-direction": [
    [{ queues: [{ name: "in", buffers: "writable" }] }, split([[0, 1, 0]])],
    [{ queues: [{ name: "out", buffers: "readable" }] }, packed([[0, 1, WRITE]])],
  ],
  "chain-too-long": both([[0, 0xf00000, NEXT, 1], [0, 0xf00000, 0]]),
  "chain-exceeds-queue": [split([[TABLE, 16 * (SIZE + 1), INDIRECT]], longChain(SIZE + 1))],
  "indirect-not-negotiated": [started((r) => r.submit([[TABLE, 16, INDIRECT]]))],
  "indirect-nested": both([[TABLE, 16, INDIRECT]], [[TABLE, 16, INDIRECT]]),
  "indirect-with-next": [
    ...both([[TABLE, 16, INDIRECT | NEXT, 1]]),
    packed([[0, 1, NEXT], [TABLE, 16, INDIRECT]]),
  ],
  "indirect-length": [0, 17, 16 * 257].flatMap((length) => both([[TABLE, length, INDIRECT]])),
  "indirect-flags": [packed([[TABLE, 16, INDIRECT]], [[0, 1, NEXT]])],
};

/** The mistakes that cannot be made without another. */
const COMPANIONS = {
  "status-after-failed": ["driver-failed"],
  "features-refused": ["feature-not-offered", "status-order"],
  "avail-index": ["descriptor-in-use"],
};

for (const [rule, cases] of Object.entries(CASES)) {
  Deno.test(`the rule ${rule} trips alone, and a reset mends the device`, async () => {
    const { level } = RULES[rule as RuleId];
    for (const [index, each] of cases.entries()) {
      const [definition, mistake] = Array.isArray(each) ? each : [{}, each];
      for (const transport of "transport" in definition ? [definition] : [PCI, MMIO]) {
        await using r = await rig({ ...definition, ...transport });
        const where = `case ${index} on ${r.device.transport.kind}`;
        const other = virtioDriver(r.vm, "other");
        await mistake(r);
        const found = r.vm.findings.filter((at) => !COMPANIONS[rule]?.includes(at.rule));
        assert.deepEqual(rules(found), [rule], where);
        assert.equal(found[0].severity, level === "warning" ? "warning" : "error");
        assert.match(found[0].message, /. \(virtio 1\.2, section [\d.]+\)\. [A-Z].*\.$/);
        assert.equal(r.device.status.includes("NEEDS_RESET"), level === "fatal", where);
        if (level === "fatal") assert.deepEqual(r.device.diagnose(), found);
        assert.doesNotThrow(() => JSON.stringify(r.device.queue(0).inspect()));
        assert.equal((await other.queue(0).request("a", 1)).length, 1);
        assert.equal(virtioDriver(r.vm, "echo").status.at(-1), "DRIVER_OK");
      }
    }
  });
}

Deno.test("the rule feature-select holds on the lguest transport only", async () => {
  for (const [kind, expected] of [["lguest", ["feature-select"]], ["mmio", []]] as const) {
    const transports = defineModule({
      name: "renamed",
      provides: ["virtio"],
      needs: ["virtio"],
      setup(vm) {
        const inner = vm.service<VirtioBoard>("virtio");
        const attach = (core) => Object.assign(inner.attach(core, "mmio"), { kind });
        vm.provide("virtio", { transports: [kind], attach });
      },
    });
    await using b = await board([transports, echo()]);
    const base = b.vm.device("echo").transport.base!;
    [0, 4, 8].forEach((offset) => b.vm.bus.read(base + offset, 4));
    for (const [offset, value] of [[0x70, 0], [0x70, 1], [0x70, 3], [0x24, 2], [0x20, 0]]) {
      b.vm.bus.write(base + offset, 4, value);
    }
    assert.deepEqual(rules(b.vm.findings), expected);
  }
});

Deno.test("a rule cites the section of the transport and layout in use", async () => {
  const cited = async (definition: object, mistake: Mistake) => {
    await using r = await rig(definition);
    mistake(r);
    return r.vm.findings[0].message.match(/section ([\d.]+)/)![1];
  };
  const [onSplit, onPacked] = both([[0, 1, WRITE | NEXT, 1], [0, 1, 0]]);
  assert.deepEqual([await cited(PCI, onSplit), await cited(PCI, onPacked)], ["2.7.4.2", "2.8.17"]);
  const narrow: Mistake = (r) => r.vm.bus.read(r.base, 2);
  assert.deepEqual([await cited(PCI, narrow), await cited(MMIO, narrow)], ["4.1.3.1", "4.2.2.2"]);
});

Deno.test("a legacy driver may skip FEATURES_OK, and use a queue before DRIVER_OK", async () => {
  await using r = await rig({ transport: "pci", ...CONFIGURED });
  const port = r.pci.bar(0);
  for (const status of [0, 1, 3]) r.vm.bus.out(port + 18, 1, status);
  r.vm.bus.in(port + 20 + 9, 1);
  r.vm.bus.out(port + 20 + 8, 1, 1);
  r.vm.bus.out(port + 8, 4, DESCRIPTORS >> 12);
  r.describe([[DATA, 1, WRITE]]);
  r.offerHead(0);
  r.vm.bus.out(port + 16, 2, 0);
  r.vm.bus.out(port + 18, 1, 7);
  assert.deepEqual([r.usedIndex(), r.vm.findings], [1, []]);
});

Deno.test("a packed chain that others overtake has not been changed by the driver", async () => {
  const { request, release } = gated();
  const slowFirst = (chain) => chain.readableLength > 1 ? request(chain) : undefined;
  await using b = await board([echo({ transport: "mmio", queueSize: 4, request: slowFirst })]);
  const queue = virtioDriver(b.vm, "echo", { packed: true }).queue(0);
  const slow = queue.request("slow");
  for (let count = 0; count < 9; count++) await queue.request("a");
  await Promise.all([release(), slow]);
  assert.deepEqual(b.vm.findings, []);
});

Deno.test("repeats are counted, and only the first is an event", async () => {
  await using r = await rig();
  const events: unknown[] = [];
  r.vm.on("finding", ({ rule, eip }) => events.push([rule, eip]));
  r.start();
  r.vm.regs.eip = 0x1234;
  for (let queue = 1; queue <= 500; queue++) r.notify(queue);
  assert.deepEqual(events, [["no-such-queue", 0x1234]]);
  assert.deepEqual(r.vm.findings.map(({ count }) => count), [500]);
});

Deno.test("a device's own rules get their section and advice", async () => {
  const own = {
    odd: { section: "5.4.6", level: "warning", advice: "Be even." },
    empty: { section: "5.4.6.1", level: "fatal", advice: "Ask for something." },
  };
  const setup = (_, device: VirtioContext) => ({
    request(chain) {
      if (chain.writableLength === 0) chain.refuse("empty", "0 bytes");
      else device.report("odd", `${chain.writableLength} bytes`, chain.queue);
    },
  });
  await using b = await board([echo({ rules: own, setup })]);
  const queue = virtioDriver(b.vm, "echo").queue(0);
  await queue.request(3);
  await assert.rejects(queue.request(0), /needs a reset: empty: 0 bytes/);
  assert.deepEqual(b.vm.findings.map(({ severity, message }) => [severity, message]), [
    ["warning", "3 bytes (virtio 1.2, section 5.4.6). Be even."],
    ["error", "0 bytes (virtio 1.2, section 5.4.6.1). Ask for something."],
  ]);
});

Deno.test("the table of rules in the manual is the code's", async () => {
  assert.equal(await Deno.readTextFile(PAGE), await ruleTable(), "run `deno task docs:rules`");
});
