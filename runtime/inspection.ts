/** Virtio devices as a script sees them: their rings, their driver's mistakes, and their faults. */

/** A driver's mistake, or a reason why a device stands still. */
export interface Finding {
  readonly severity: "error" | "warning";
  /** A stable id, such as `descriptor-loop`. */
  readonly rule: string;
  readonly device: string;
  readonly queue: number | undefined;
  /** The offending values, the section of the specification, and what to do instead. */
  readonly message: string;
  /** Where the guest was the first time. */
  readonly eip: number;
  /** The name of that place, such as `vp_notify+0x12`, if the guest's symbols are known. */
  readonly symbol?: string;
  /** How many times it has happened. */
  readonly count?: number;
}

/** A descriptor chain, as the inspector shows it. */
export interface ChainInfo {
  /** Its first descriptor, or on a packed ring its buffer ID. */
  readonly head: number;
  readonly buffers: readonly { address: number; length: number; writable: boolean }[];
  /** The request decoded, or what is wrong with the chain. */
  readonly summary: string;
  /** Its buffers are listed in an indirect table. */
  readonly indirect?: boolean;
  /** The id of the rule that it breaks. */
  readonly broken?: string;
  /** The injected fault that applies to it. */
  readonly fault?: string;
  /** For a used chain, the length that the driver was told. */
  readonly written?: number;
}

/** A virtqueue at one moment. */
export interface QueueInfo {
  readonly layout: "split" | "packed";
  readonly size: number;
  readonly ready: boolean;
  /** On a packed ring, the slot that the driver fills next. */
  readonly availIndex: number;
  /** On a packed ring, the slot that the device fills next. */
  readonly usedIndex: number;
  /** The wrap counters that go with a packed ring's indices. */
  readonly wrap?: { readonly avail: boolean; readonly used: boolean };
  /** The guest-physical addresses of its three parts. */
  readonly areas: { readonly descriptor: number; readonly driver: number; readonly device: number };
  /** When the driver wants an interrupt: always, never, or once this used index is passed. */
  readonly interrupts: "on" | "off" | number;
  /** Since the queue was set up. */
  readonly counts: {
    readonly notifications: number;
    readonly used: number;
    readonly interrupts: number;
  };
  /** Offered by the driver and not yet taken. */
  readonly pending: readonly ChainInfo[];
  /** Taken by the device and not yet returned. */
  readonly inFlight: readonly ChainInfo[];
  /** Returned most recently, oldest first. */
  readonly used: readonly ChainInfo[];
}

/** An occupied place in a ring. */
export interface Slot {
  readonly state: "pending" | "inFlight" | "used";
  readonly chain: ChainInfo;
}

/** One of a device's virtqueues. In Deno's Jupyter kernel, it shows as its `picture`. */
export interface Queue {
  readonly name: string;
  /** Has no side effects. */
  inspect(): QueueInfo;
  /** The chains of `inspect`, laid out along the ring from its first slot. */
  slots(): (Slot | undefined)[];
  /** The ring drawn as a ring, with its chains, as a fragment of HTML. */
  picture(): string;
}

/** Which requests a fault applies to. */
export interface FaultTarget {
  /** By default, every queue. */
  readonly queue?: number;
  /** Only requests whose summary, such as "write 8 sectors at 2048", has this in it. */
  readonly match?: string | RegExp;
  /** Lets this many of them pass first. */
  readonly skip?: number;
  /** Ends after this many. By default it lasts until it is disposed. */
  readonly count?: number;
}

/** Something that a device does wrong on purpose. */
export type Fault =
  | FaultTarget & {
    /**
     * `fail` answers with the device's own error. `hold` keeps the answers back until the fault is
     * disposed. `drop` never answers. `lose-interrupt` answers and does not say so.
     */
    readonly kind: "fail" | "hold" | "drop" | "lose-interrupt";
  }
  /** Answers late, by milliseconds of guest time. */
  | FaultTarget & { readonly kind: "delay"; readonly ms: number }
  /** Collects `window` answers (2), or as many as come in `ms` (100), and gives the last first. */
  | FaultTarget & { readonly kind: "reorder"; readonly window?: number; readonly ms?: number }
  | FaultTarget & { readonly kind: "false-length"; readonly length: number }
  /** One interrupt for `queue`, or with none, for a change of configuration. */
  | { readonly kind: "invent-interrupt"; readonly queue?: number }
  /** Stops offering a feature, given by name. */
  | { readonly kind: "mask-feature"; readonly feature: string }
  /** `needs-reset` demands a reset now. Under `stuck-reset`, a reset does not finish. */
  | { readonly kind: "needs-reset" | "stuck-reset" };

/** A fault in force. Disposing it ends it, and lets go of whatever it holds. */
export interface InjectedFault extends Disposable {
  readonly fault: Fault;
  /** How many requests it has affected. */
  readonly hits: number;
  /** The same as disposing it. */
  clear(): void;
}

/** A virtio device, seen from outside. */
export interface Device {
  readonly name: string;
  /** Such as `blk`. */
  readonly type: string;
  /** The names of the status bits that are set, such as `DRIVER_OK`. */
  readonly status: readonly string[];
  /** The names of the negotiated features. */
  readonly features: readonly string[];
  /** The features that it offers, with their bit numbers. */
  readonly offered: Readonly<Record<string, number>>;
  /** `base` is the address of an MMIO device's registers, and `slot` a PCI device's number. */
  readonly transport: {
    readonly kind: string;
    readonly irq: number;
    readonly base?: number;
    readonly slot?: number;
  };
  readonly queues: readonly Queue[];
  queue(index: number): Queue;
  /** Why nothing is moving right now. */
  diagnose(): Finding[];
  /** Makes the device misbehave, such as `inject({ kind: "fail", match: "write", count: 1 })`. */
  inject(fault: Fault): InjectedFault;
  /** The faults in force. */
  readonly faults: readonly InjectedFault[];
}

/** The events of virtio devices. */
export interface DeviceEvents {
  /** The driver has notified a queue. */
  notify: { device: string; queue: number };
  /** The device has given a chain back. */
  used: { device: string; queue: number; head: number; length: number; summary: string };
  /** The device had news of a queue, or of its configuration, and interrupted or did not. */
  interrupt: { device: string; queue: number | undefined; outcome: "sent" | "suppressed" | "lost" };
  /** The status has changed. It is empty after a reset. */
  status: { device: string; status: readonly string[] };
  /** A rule is broken for the first time. */
  finding: Finding;
}
