import assert from "node:assert/strict";
import { PackedRing } from "../../../devices/virtio/packed-ring.ts";

const [OFF, AT_PLACE] = [1, 2];
const [DRIVER_AREA, SLOT] = [0x1000, 5];

Deno.test("a driver on another CPU may change its event flags between any two reads", () => {
  for (let reads = 0; reads < 2; reads++) {
    let turn = reads;
    const readInt = (at) => at === DRIVER_AREA ? SLOT : [AT_PLACE, OFF][turn++ % 2];
    const ring = new PackedRing({
      memory: { readInt },
      setup: { size: 8, driverArea: DRIVER_AREA },
      hasFeature: () => true,
    });
    assert.deepEqual(ring.problems(), []);
    assert.ok([SLOT, "off"].includes(ring.wish()));
  }
});
