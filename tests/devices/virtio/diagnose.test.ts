import assert from "node:assert/strict";
import { MS } from "../board.ts";
import { AVAIL, AVAIL_BIT, DATA, EVENT_IDX, type Rig, rig, RING_PACKED, WRITE } from "./rig.ts";

const INTERRUPT_FLAG = 0x200;
const reason = (r: Rig) => r.device.diagnose()[0].message;

Deno.test("diagnose names each stall, and the device goes on once it is mended", async () => {
  await using r = await rig();
  r.vm.regs.eflags = INTERRUPT_FLAG;
  assert.match(reason(r), /no driver has claimed it/);
  r.negotiate();
  assert.deepEqual(r.why(), ["driver-not-ready"]);
  r.set("status", 15);
  assert.deepEqual(r.why(), ["queue-not-ready"]);
  r.start();
  assert.deepEqual(r.why(), []);
  r.notify();
  assert.deepEqual(r.why(), ["nothing-offered"]);
  r.describe([[DATA, 1, WRITE]]);
  r.offerHead(0);
  assert.deepEqual(r.why(), ["missing-notify"]);
  r.pci.write(4, 2, 0x403);
  r.notify();
  assert.deepEqual([r.why(), r.usedIndex()], [["bus-master-off", "intx-disabled"], 0]);
  r.usePic([11]);
  r.pci.write(4, 2, 0x407);
  assert.deepEqual([r.usedIndex(), r.pins.intr, r.pci.read(6, 1) & 8], [1, false, 8]);
  r.pci.write(4, 2, 7);
  assert.deepEqual([r.why(), r.pins.intr], [["interrupt-pending"], true]);
  r.isr();
  assert.deepEqual(r.vm.findings, []);
  r.set("status", 0x8f);
  assert.deepEqual(r.why(), ["driver-failed"]);
});

Deno.test("diagnose says what suppresses an interrupt, until the driver catches up", async () => {
  await using r = await rig();
  r.start();
  r.vm.memory.writeInt(AVAIL, 2, 1);
  r.submit();
  assert.match(reason(r), /NO_INTERRUPT is set/);
  r.start(EVENT_IDX);
  r.submit();
  r.isr();
  r.submit();
  assert.deepEqual(r.why(), ["interrupt-suppressed"]);
  assert.match(reason(r), /used_event is 0 and the used index is 2/);
  r.vm.memory.writeInt(AVAIL + 4 + 2 * 8, 2, 2);
  assert.deepEqual(r.why(), []);
  r.start(EVENT_IDX);
  r.vm.memory.writeInt(AVAIL + 4 + 2 * 8, 2, 1);
  r.submit();
  assert.match(reason(r), /used_event is 1 and the used index is 1/);
  r.start(RING_PACKED);
  r.vm.memory.writeInt(AVAIL + 2, 2, 1);
  r.describe([[DATA, 1, 0, WRITE | AVAIL_BIT]]);
  r.notify();
  assert.match(reason(r), /DISABLE/);
});

Deno.test("diagnose follows a line through the PIC and the APICs", async () => {
  for (const transport of ["pci-modern", "mmio"]) {
    await using r = await rig({ transport });
    const { irq } = r.device.transport;
    r.usePic([]);
    r.start();
    r.submit();
    assert.deepEqual(r.why(), ["interrupt-masked", "interrupt-pending"]);
    r.usePic([irq]);
    assert.match(reason(r), /interrupts off/);
    r.vm.regs.eflags = INTERRUPT_FLAG;
    r.take();
    assert.match(reason(r), /the PIC has had no EOI/);
    r.usePic([]);
    r.ioapic.write(0x10 + 2 * irq, 0x50);
    assert.match(reason(r), /edge-triggered/);
    r.lapic.write(0x80, 0x60);
    r.ioapic.write(0x10 + 2 * irq, 0x8050);
    assert.match(reason(r), /task priority/);
    r.lapic.write(0x80, 0);
    assert.equal(r.take(), 0x50);
    assert.match(reason(r), /APIC has had no EOI/);
  }
});

Deno.test("diagnose follows an MSI-X message", async () => {
  await using r = await rig();
  r.vm.regs.eflags = INTERRUPT_FLAG;
  r.start();
  const { table } = r.useMsix();
  assert.deepEqual(r.why(), ["no-vector"]);
  r.map("vector", 1);
  r.submit();
  r.take();
  r.submit();
  assert.match(reason(r), /vector 65 is in service/);
  r.vm.bus.write(table + 16, 4, 0xfee07000);
  assert.match(reason(r), /no APIC has the address 7/);
  r.vm.bus.write(table + 16, 4, 0);
  assert.match(reason(r), /is not the APIC's/);
});

Deno.test("a busy device's passing states are no stall, until they last", async () => {
  await using r = await rig();
  r.vm.regs.eflags = INTERRUPT_FLAG;
  r.usePic([r.device.transport.irq]);
  r.start();
  const whyWhileRunning = () => {
    r.vm.resume();
    const why = r.why();
    r.vm.pause();
    return why;
  };
  r.submit();
  assert.deepEqual(whyWhileRunning(), ["interrupt-pending"]);
  for (let count = 0; count < 40; count++) r.submit();
  assert.deepEqual([whyWhileRunning(), r.why()], [[], ["interrupt-pending"]]);
  r.clock.advance(50 * MS);
  assert.deepEqual(whyWhileRunning(), ["interrupt-pending"]);
});

Deno.test("a device adds reasons of its own", async () => {
  await using r = await rig({ diagnose: () => [{ rule: "asleep", message: "it is night" }] });
  r.start();
  assert.deepEqual(r.why(), ["asleep"]);
});

Deno.test("a queue that drivers poll needs no interrupt, unless it is given one", async () => {
  await using r = await rig({ queues: [{ name: "control", polled: true }] });
  r.start(EVENT_IDX);
  const { table } = r.useMsix();
  r.submit();
  r.submit();
  assert.deepEqual(r.why(), []);
  r.map("vector", 1);
  r.vm.bus.write(table + 16 + 12, 4, 1);
  assert.deepEqual(r.why(), ["interrupt-masked"]);
});
