/** The driver's end of each transport of the `pc` board. */

import { InputError } from "../../../runtime/errors.ts";
import type { Bus, BusHandler, Device } from "../../../runtime/machine.ts";
import { PCI_CONFIG_WINDOW } from "../../pc/layout.ts";
import { CAPABILITY_POINTER, FIRST_BAR } from "../../pci/function.ts";
import { MMIO, MMIO_AREAS } from "../mmio.ts";
import { CAPABILITY, CAPABILITY_TYPE, VENDOR_CAPABILITY } from "../pci-capabilities.ts";
import { COMMON } from "../pci-common.ts";
import { LEGACY } from "../pci-legacy.ts";
import { LEGACY_PAGE_SIZE } from "../protocol.ts";
import { AREAS, type RingSetup } from "../ring.ts";

export interface Link {
  readonly config: BusHandler;
  readStatus(): number;
  writeStatus(status: number): void;
  /** Reads a word of the device's features first, as a driver must. */
  writeFeatures(word: number, bits: number): void;
  /** Selects a queue, and returns its largest size: 0 if there is none. */
  selectQueue(queue: number): number;
  enableQueue(setup: RingSetup): void;
  /** Needs RING_RESET. */
  resetQueue(): void;
  notify(queue: number): void;
  /** Reads and clears the causes of the interrupt. */
  acknowledge(): number;
}

/** The BAR's low bits say what kind it is. */
const BAR_ADDRESS = { port: ~0x3, memory: ~0xf };

function memoryAt(bus: Bus, base: number): BusHandler {
  return {
    read: (offset, size) => bus.read(base + offset, size),
    write: (offset, size, value) => bus.write(base + offset, size, value),
  };
}

function portsAt(bus: Bus, base: number): BusHandler {
  return {
    read: (offset, size) => bus.in(base + offset, size),
    write: (offset, size, value) => bus.out(base + offset, size, value),
  };
}

export function pciConfig(bus: Bus, slot: number): BusHandler {
  return memoryAt(bus, PCI_CONFIG_WINDOW.address + (slot << 15));
}

export function barAddress(config: BusHandler, bar: number, space: "port" | "memory"): number {
  return (config.read(FIRST_BAR + 4 * bar, 4) & BAR_ADDRESS[space]) >>> 0;
}

/** Where the capability of a virtio structure lies in configuration space. */
function findCapability(config: BusHandler, type: number): number | undefined {
  for (let at = config.read(CAPABILITY_POINTER, 1); at !== 0; at = config.read(at + 1, 1)) {
    const isVirtio = config.read(at, 1) === VENDOR_CAPABILITY;
    if (isVirtio && config.read(at + CAPABILITY.type, 1) === type) return at;
  }
}

function pciStructure(bus: Bus, config: BusHandler, type: number): BusHandler {
  const at = findCapability(config, type);
  if (at === undefined) return { read: () => 0, write: () => {} };
  const base = barAddress(config, config.read(at + CAPABILITY.bar, 1), "memory");
  return memoryAt(bus, base + config.read(at + CAPABILITY.offset, 4));
}

function writeAreas(registers: BusHandler, offsets: readonly number[], setup: RingSetup): void {
  AREAS.forEach((area, index) => {
    registers.write(offsets[index], 4, setup[area] % 2 ** 32);
    registers.write(offsets[index] + 4, 4, Math.floor(setup[area] / 2 ** 32));
  });
}

function modernPci(bus: Bus, config: BusHandler): Link {
  const [common, doorbells, isr, device] = (["common", "notify", "isr", "device"] as const)
    .map((name) => pciStructure(bus, config, CAPABILITY_TYPE[name]));
  const stride = config.read(findCapability(config, CAPABILITY_TYPE.notify)! + CAPABILITY.size, 4);
  return {
    config: device,
    readStatus: () => common.read(COMMON.status, 1),
    writeStatus: (status) => common.write(COMMON.status, 1, status),
    writeFeatures(word: number, bits: number): void {
      common.write(COMMON.offeredSelect, 4, word);
      common.read(COMMON.offeredFeatures, 4);
      common.write(COMMON.driverSelect, 4, word);
      common.write(COMMON.driverFeatures, 4, bits);
    },
    selectQueue(queue: number): number {
      common.write(COMMON.queueSelect, 2, queue);
      return common.read(COMMON.queueSize, 2);
    },
    enableQueue(setup: RingSetup): void {
      common.write(COMMON.queueSize, 2, setup.size);
      writeAreas(common, COMMON.queueAreas, setup);
      common.write(COMMON.queueEnable, 2, 1);
    },
    resetQueue(): void {
      common.write(COMMON.queueReset, 2, 1);
      common.read(COMMON.queueReset, 2);
    },
    notify: (queue) => doorbells.write(queue * stride, 2, queue),
    acknowledge: () => isr.read(0, 1),
  };
}

function legacyPci(bus: Bus, config: BusHandler): Link {
  const base = barAddress(config, 0, "port");
  const ports = portsAt(bus, base);
  return {
    config: portsAt(bus, base + LEGACY.config),
    readStatus: () => ports.read(LEGACY.status, 1),
    writeStatus: (status) => ports.write(LEGACY.status, 1, status),
    writeFeatures(_word: number, bits: number): void {
      ports.read(LEGACY.offeredFeatures, 4);
      ports.write(LEGACY.driverFeatures, 4, bits);
    },
    selectQueue(queue: number): number {
      ports.write(LEGACY.queueSelect, 2, queue);
      return ports.read(LEGACY.queueSize, 2);
    },
    enableQueue: (setup) => ports.write(LEGACY.queuePage, 4, pageOf(setup)),
    resetQueue: () => ports.write(LEGACY.queuePage, 4, 0),
    notify: (queue) => ports.write(LEGACY.queueNotify, 2, queue),
    acknowledge: () => ports.read(LEGACY.isr, 1),
  };
}

function mmio(bus: Bus, base: number): Link {
  const read = (name: keyof typeof MMIO): number => bus.read(base + MMIO[name], 4);
  const write = (name: keyof typeof MMIO, value: number): void =>
    bus.write(base + MMIO[name], 4, value);
  const [, version] = (["MagicValue", "Version", "DeviceID"] as const).map(read);
  return {
    config: memoryAt(bus, base + MMIO.Config),
    readStatus: () => read("Status"),
    writeStatus: (status) => write("Status", status),
    writeFeatures(word: number, bits: number): void {
      write("DeviceFeaturesSel", word);
      read("DeviceFeatures");
      write("DriverFeaturesSel", word);
      write("DriverFeatures", bits);
    },
    selectQueue(queue: number): number {
      write("QueueSel", queue);
      return read("QueueNumMax");
    },
    enableQueue(setup: RingSetup): void {
      write("QueueNum", setup.size);
      if (version === 1) {
        write("GuestPageSize", LEGACY_PAGE_SIZE);
        write("QueueAlign", LEGACY_PAGE_SIZE);
        return write("QueuePFN", pageOf(setup));
      }
      writeAreas(memoryAt(bus, base), MMIO_AREAS.map((name) => MMIO[name]), setup);
      write("QueueReady", 1);
    },
    resetQueue(): void {
      if (version === 1) return write("QueuePFN", 0);
      write("QueueReset", 1);
      read("QueueReset");
    },
    notify: (queue) => write("QueueNotify", queue),
    acknowledge(): number {
      const causes = read("InterruptStatus");
      write("InterruptACK", causes);
      return causes;
    },
  };
}

function pageOf({ descriptorArea }: RingSetup): number {
  return descriptorArea / LEGACY_PAGE_SIZE;
}

export function linkTo(bus: Bus, { name, transport }: Device, legacy: boolean): Link {
  const { kind, base, slot } = transport;
  if (kind === "lguest") throw new InputError(`a script cannot drive ${name} on the lguest board`);
  if (base !== undefined) return mmio(bus, base);
  return (legacy ? legacyPci : modernPci)(bus, pciConfig(bus, slot!));
}
