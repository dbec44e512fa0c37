/** Something on the host that a card's switch leads to. */
export interface Backend {
  /** Facts for scripts, which appear on the device. */
  readonly facts?: object;
  /** Why frames get nowhere, if they do not. */
  readonly trouble?: string;
  close(): void | Promise<void>;
}
