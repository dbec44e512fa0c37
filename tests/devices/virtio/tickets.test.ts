import assert from "node:assert/strict";
import { Tickets } from "../../../devices/virtio/tickets.ts";
import { randomNumbers } from "../board.ts";

Deno.test("tickets are kept as a sorted Map would keep them", () => {
  const random = randomNumbers(1);
  const [tickets, map] = [new Tickets(), new Map()];
  for (let step = 0; step < 5000; step++) {
    const ticket = (step >> 4) + random(40);
    if (random(2)) {
      tickets.add({ ticket, step });
      map.set(ticket, { ticket, step });
    } else {
      tickets.delete(ticket);
      map.delete(ticket);
    }
    if (step % 8 === 0) {
      const oldest = Math.min(...map.keys());
      tickets.delete(oldest);
      map.delete(oldest);
    }
    const sorted = [...map.values()].sort((a, b) => a.ticket - b.ticket);
    const probe = random(400);
    assert.equal(JSON.stringify(tickets.toArray()), JSON.stringify(sorted));
    assert.deepEqual(
      [tickets.get(probe), tickets.from(probe)],
      [map.get(probe), sorted.find((item) => item.ticket >= probe)],
    );
  }
});
