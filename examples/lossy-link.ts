// Two guests on a link that loses every fifth frame: ping notices, and TCP gets through.
//
//   deno run -A examples/lossy-link.ts

import { linuxGuest, net, type NetControls, Vm } from "../mod.ts";

const guests: Vm[] = [];
let frames = 0;

/** Makes a guest whose frames go to the other one, or get lost. */
async function guest(index: number): Promise<Vm> {
  const handler = (frame: Uint8Array): void => {
    if (++frames % 5 !== 0) guests[1 - index]?.device<NetControls>("net0").send(frame);
  };
  const vm = guests[index] = await Vm.create({
    ...await linuxGuest(),
    modules: [net({ handler })],
  });
  await vm.exec(`ip address add 10.0.0.${index + 1}/24 dev eth0 && ip link set eth0 up`);
  return vm;
}

await using alice = await guest(0);
await using bob = await guest(1);

const ping = await alice.exec("ping -q -c 20 -i 0.05 -W 10 10.0.0.2 | grep loss");
console.log(ping.stdout.trim());

const message = "all of it arrives\n".repeat(1000);
await bob.writeFile("/srv/message", message);
await bob.exec("httpd -h /srv");
const { stdout } = await alice.exec("wget -q -O - http://10.0.0.2/message");
console.log(`over TCP, ${stdout.length} bytes came ${stdout === message ? "intact" : "damaged"}`);
