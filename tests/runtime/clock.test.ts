import assert from "node:assert/strict";
import { HostClock } from "../../runtime/host-clock.ts";

const MS = 1e6;

/** A started clock with a tick every 4 ms, on a host whose time the test sets. */
function ticking() {
  const host = { ms: 0, [Symbol.dispose]: () => delete performance.now };
  performance.now = () => host.ms;
  const clock = new HostClock({ deadlineAdvanced() {}, fail: assert.ifError });
  const ticks = [];
  const timer = clock.timer(() => timer.set((ticks.push(clock.now() / MS) + 1) * 4 * MS));
  timer.set(4 * MS);
  clock.start();
  return Object.assign(host, { clock, ticks });
}

Deno.test("when the host oversleeps, each tick still comes on time, and the lag is made up", () => {
  using host = ticking();
  const { clock, ticks } = host;
  assert.equal(clock.sleep(), 4 * MS);
  host.ms = 17;
  assert.equal(clock.now(), 4 * MS);
  clock.wake();
  do clock.fireDue(clock.now(), () => true); while (clock.sleep() === 0);
  assert.deepEqual([ticks, clock.now()], [[4, 8, 12, 16], 17 * MS]);
});

Deno.test("slack puts off only the timers that may be late", () => {
  using host = ticking();
  const { clock } = host;
  clock.timer(() => {}).set(1 * MS, { mayBeLate: true });
  assert.deepEqual([0, 2, 16].map((slack) => clock.sleep(slack * MS) / MS), [1, 3, 4]);
});

Deno.test("time leaps after a long stall or for an input, and stands in a pause", () => {
  using host = ticking();
  const { clock } = host;
  clock.sleep();
  host.ms = 10_000;
  clock.wake();
  assert.equal(clock.now(), 9750 * MS);
  clock.catchUp();
  assert.equal(clock.now(), 10_000 * MS);
  clock.stop();
  host.ms = 20_000;
  clock.start();
  host.ms++;
  assert.equal(clock.now(), 10_001 * MS);
});
