// A plug-in with a port and a timer: a watchdog that stops a guest which neglects it.
//
//   deno run examples/watchdog.ts

import { defineModule, saved, Vm } from "../mod.ts";

const PORT = 0x443;
const NS_PER_MS = 1e6;

const watchdog = defineModule({
  name: "watchdog",
  setup(vm) {
    const timer = vm.clock.timer(() => vm.stop("crash", "the watchdog bit"));
    vm.bus.mapPorts(PORT, 1, {
      read: () => 0,
      // The guest writes how many milliseconds may pass before its next write.
      write: (_offset, _size, value) => timer.set(vm.clock.now() + value * NS_PER_MS),
    });
    // With these, it lives on in a snapshot, and goes back in time with the machine.
    return { save: () => timer.deadline, restore: (state) => timer.set(saved.deadline(state)) };
  },
});

await using vm = await Vm.create({ modules: [watchdog] });
vm.bus.out(PORT, 1, 20);
vm.resume();
const { reason, message } = await vm.wait();
console.log(`${reason}: ${message}`);
