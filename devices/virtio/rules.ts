/** The rules that a driver can break, each with its section of the specification. */

const SECTIONS = {
  "feature-not-offered": "2.2.1",
  "version-1-missing": "6.1",
  "no-such-queue": "4.1.5.2",
  "queue-size": "2.7",
  "ring-outside-memory": "2.7",
  "avail-index": "2.7.6.1",
  "descriptor-index": "2.7.5",
  "descriptor-in-use": "2.7.13",
  "descriptor-loop": "2.7.5.2",
  "descriptor-order": "2.7.4.2",
  "buffer-outside-memory": "2.7.5",
  "chain-too-long": "2.7.5.2",
  "indirect-not-negotiated": "2.7.5.3.1",
  "indirect-nested": "2.7.5.3.1",
  "indirect-with-next": "2.7.5.3.1",
  "indirect-length": "2.7.5.3",
} as const;

/** A broken rule, or a reason for a stall: a finding without its place. */
export interface Problem {
  readonly rule: string;
  readonly message: string;
  readonly queue?: number;
}

export function breach(rule: keyof typeof SECTIONS, what: string): Problem {
  return { rule, message: `${what} (virtio 1.2, section ${SECTIONS[rule]})` };
}
