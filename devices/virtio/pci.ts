/** Virtio over PCI (section 4.1): the legacy interface, the modern one, or both. */

import { saved } from "../../runtime/saved.ts";
import type { Wiring } from "../pc/interrupt-tracer.ts";
import type { Bar, PciBus, PciFunction } from "../pci/function.ts";
import type { Problem, TransportKind } from "./definition.ts";
import { LegacyRegisters } from "./pci-legacy.ts";
import { MODERN_BAR, ModernRegisters } from "./pci-modern.ts";
import { NO_VECTOR, Vectors } from "./pci-vectors.ts";
import { CAUSE, LEGACY_DEVICES, VIRTIO_VENDOR } from "./protocol.ts";
import type { DeviceCore, Transport } from "./transport.ts";
import { diagnoseLine, diagnoseMessage } from "./wiring.ts";

const FIRST_MODERN_DEVICE = 0x1040;
/** A legacy driver goes by the subsystem ID, so any device ID in the legacy range will do. */
const OTHER_LEGACY_DEVICE = 0x103f;
const MODERN_SUBSYSTEM = 0x40;
const OTHER_CLASS = 0x00_ff_00;
const MSIX_BAR = 1;
/** A driver with more queues than this has them share vectors. */
const MOST_VECTORS = 32;

export class PciTransport implements Transport {
  readonly irq: number;
  readonly slot: number;
  readonly serves: Transport["serves"];
  readonly #function: PciFunction;
  readonly #vectors: Vectors;
  readonly #legacy: LegacyRegisters | undefined;
  readonly #modern: ModernRegisters | undefined;

  constructor(
    bus: PciBus,
    private readonly wiring: Wiring,
    private readonly core: DeviceCore,
    readonly kind: TransportKind,
  ) {
    const hasLegacy = kind === "pci-legacy" || (kind === "pci" && core.hasLegacyForm);
    const vectorCount = core.options.msix === false
      ? 0
      : Math.min(core.queues.length + 1, MOST_VECTORS);
    const vectors = this.#vectors = new Vectors(core, vectorCount);
    const readIsr = (): number => this.#readIsr();
    this.serves = kind === "pci-legacy" ? "legacy" : hasLegacy ? "both" : "modern";
    if (hasLegacy) this.#legacy = new LegacyRegisters(core, vectors, readIsr, () => this.#usesMsix);
    if (kind !== "pci-legacy") this.#modern = new ModernRegisters(core, vectors, readIsr);
    const bars: (Bar | undefined)[] = [this.#legacy?.bar];
    bars[MODERN_BAR] = this.#modern?.bar;
    const known = LEGACY_DEVICES[core.id];
    this.#function = bus.attach({
      name: core.name,
      vendor: VIRTIO_VENDOR,
      device: hasLegacy ? known?.device ?? OTHER_LEGACY_DEVICE : FIRST_MODERN_DEVICE + core.id,
      revision: hasLegacy ? 0 : 1,
      classCode: known?.classCode ?? OTHER_CLASS,
      subsystemVendor: VIRTIO_VENDOR,
      subsystem: hasLegacy ? core.id : MODERN_SUBSYSTEM,
      bars,
      capabilities: this.#modern?.capabilities(),
      msix: vectorCount ? { bar: MSIX_BAR, vectors: vectorCount } : undefined,
      onBusMaster: () => core.serve(),
    });
    this.slot = this.#function.slot.number;
    this.irq = this.#function.slot.interrupt!.irq;
  }

  get #usesMsix(): boolean {
    return this.#function.msix?.isEnabled ?? false;
  }

  mayReachMemory(): boolean {
    return this.#function.isBusMaster;
  }

  interrupt(queue: number | undefined): void {
    if (!this.#usesMsix || queue === undefined) this.core.addCause(queue);
    if (!this.#usesMsix) return;
    const vector = this.#vectors.of(queue);
    this.#vectors.checkReadBack();
    if (vector !== NO_VECTOR) this.#function.msix!.signal(vector);
  }

  setLine(high: boolean): void {
    this.#function.setInterrupt(high);
  }

  reset(queue?: number): void {
    this.#vectors.reset(queue);
    if (queue !== undefined) return;
    this.#legacy?.reset();
    this.#modern?.reset();
  }

  diagnose(): Problem[] {
    const { isBusMaster, isInterruptDisabled } = this.#function;
    const command = (rule: string, what: string): Problem => (
      { rule, message: `the PCI command register has ${what}` }
    );
    const problems = isBusMaster ? [] : [command("bus-master-off", "bus mastering off; set bit 2")];
    if (this.#usesMsix) return [...problems, ...this.#diagnoseVectors()];
    if (!isInterruptDisabled) {
      return [...problems, ...diagnoseLine(this.wiring, this.core, this.irq)];
    }
    return [...problems, command("intx-disabled", "INTx disabled, and MSI-X is off; clear bit 10")];
  }

  /** The PCI function is the bus's to save. */
  save(): unknown {
    const [legacy, modern] = [this.#legacy?.save(), this.#modern?.save()];
    return { vectors: this.#vectors.save(), legacy, modern };
  }

  restore(untrusted: unknown): void {
    const { vectors, legacy, modern } = saved.dictionary(untrusted);
    this.#vectors.restore(vectors);
    this.#legacy?.restore(legacy);
    this.#modern?.restore(modern);
  }

  #readIsr(): number {
    const causes = this.core.takeCauses();
    // A vector that is shared with the configuration leaves the driver no other way to tell.
    const isShared = (_: unknown, queue: number): boolean =>
      this.#vectors.of(queue) === this.#vectors.of(undefined);
    if (this.#usesMsix && !(causes & CAUSE.config) && !this.core.queues.some(isShared)) {
      this.core.breach("isr-with-msix", "the ISR was read while MSI-X is on");
    }
    return causes;
  }

  #diagnoseVectors(): Problem[] {
    const msix = this.#function.msix!;
    return this.core.queues.flatMap(({ isEnabled }, queue): Problem[] => {
      const vector = this.#vectors.of(queue);
      if (!isEnabled) return [];
      if (vector === NO_VECTOR) {
        const message = "MSI-X is on and the queue has no vector; write its queue_msix_vector";
        return [{ rule: "no-vector", message, queue }];
      }
      const mask = msix.maskOf(vector);
      if (!mask) return diagnoseMessage(this.wiring, msix.messageOf(vector), queue);
      const message = `MSI-X vector ${vector} is masked by ${mask}; clear that bit`;
      return [{ rule: "interrupt-masked", message, queue }];
    });
  }
}
