/** The device on one machine: checks each request, has it served, and frames the answer. */

import { saved } from "../../runtime/saved.ts";
import { PAGE_SIZE } from "../../runtime/size.ts";
import type { Chain, VirtioBehavior, VirtioContext } from "../virtio/definition.ts";
import { CONFIG_FIELDS, fileSystemConfig } from "./config.ts";
import { errnoOf, FileError } from "./errno.ts";
import { Jail } from "./jail.ts";
import { type Answer, MAX_TRANSFER, OPERATIONS } from "./operations.ts";
import { encode, IN_HEADER, OUT_HEADER, Request, sizeOf, summarize, UNIQUE } from "./protocol.ts";
import { Share } from "./share.ts";

const HIGH_PRIORITY_QUEUE = 0;
const REQUEST_QUEUES = 1;
const LONGEST_REQUEST = MAX_TRANSFER + PAGE_SIZE;
/** These get no answer. */
const HIGH_PRIORITY: readonly unknown[] = ["FORGET", "BATCH_FORGET", "INTERRUPT"];

const STATE = saved.object({ inSession: saved.flag, share: saved.unchecked });

export class Session implements VirtioBehavior {
  readonly configFields = CONFIG_FIELDS;
  readonly summarize = summarize;
  readonly #share: Share;
  #inSession = false;

  constructor(
    private readonly device: VirtioContext,
    folder: string,
    readOnly: boolean,
    private readonly tag: string,
  ) {
    this.#share = new Share(new Jail(folder), readOnly);
  }

  config(): Uint8Array {
    return fileSystemConfig(this.tag, REQUEST_QUEUES);
  }

  request(chain: Chain): void | Promise<void> {
    if (chain.readableLength < sizeOf(IN_HEADER)) {
      return chain.refuse("fs-header-short", `the request has ${chain.readableLength} bytes`);
    }
    const request = new Request(chain.read(LONGEST_REQUEST));
    const succeed = (answer: Answer): void => this.#answer(chain, request, 0, answer);
    const fail = (error: unknown): void => this.#answer(chain, request, errnoOf(error));
    try {
      const answer = this.#serve(request, chain);
      return answer instanceof Promise ? answer.then(succeed, fail) : succeed(answer);
    } catch (error) {
      fail(error);
    }
  }

  fail(chain: Chain): void {
    if (chain.readableLength < sizeOf(IN_HEADER)) return;
    this.#answer(chain, new Request(chain.read(sizeOf(IN_HEADER))), errnoOf(new FileError("EIO")));
  }

  reset(): void {
    this.#inSession = false;
    this.#share.clear();
  }

  describe(): unknown {
    const { readOnly, nodes, handles } = this.#share;
    return { tag: this.tag, readOnly, nodes: nodes.count, handles: handles.count };
  }

  save(): unknown {
    return { inSession: this.#inSession, share: this.#share.save() };
  }

  restore(state: unknown): void {
    const { inSession, share } = STATE(state);
    this.#inSession = inSession;
    this.#share.restore(share);
  }

  dispose(): void {
    this.#share.handles.releaseAll();
  }

  #serve(request: Request, chain: Chain): Answer | Promise<Answer> {
    const { operation, header } = request;
    const isUrgent = HIGH_PRIORITY.includes(operation);
    if (isUrgent !== (chain.queue === HIGH_PRIORITY_QUEUE)) {
      this.#report(chain, request, "fs-wrong-queue", `came by queue ${chain.queue}`);
    }
    if (header.length !== chain.readableLength || header.length > LONGEST_REQUEST) {
      const what = `has ${chain.readableLength} bytes, and its header says ${header.length}`;
      this.#report(chain, request, "fs-request-length", what);
      throw new FileError("EINVAL");
    }
    // Linux may still be forgetting nodes when it has ended the session.
    if (!this.#inSession && operation !== "INIT" && !isUrgent) {
      this.#report(chain, request, "fs-no-session", "came outside a session");
      throw new FileError("EPROTO");
    }
    const serve = operation && OPERATIONS[operation];
    if (!serve) throw new FileError("ENOSYS");
    const answer = serve(this.#share, request);
    if (operation === "INIT" || operation === "DESTROY") this.#inSession = operation === "INIT";
    return answer;
  }

  #answer(chain: Chain, request: Request, errno: number, answer?: Answer): void {
    if (HIGH_PRIORITY.includes(request.operation)) return;
    const length = sizeOf(OUT_HEADER) + (answer?.length ?? 0);
    if (length > chain.writableLength) {
      const what = `has room for ${chain.writableLength} bytes, and its answer takes ${length}`;
      this.#report(chain, request, "fs-answer-room", what);
      if (answer?.length) this.#answer(chain, request, errnoOf(new FileError("EINVAL")));
      return;
    }
    const header = encode(OUT_HEADER, { length, error: -errno });
    header.set(request.bytes.subarray(UNIQUE.start, UNIQUE.end), UNIQUE.start);
    chain.handOver(header);
    if (answer) chain.handOver(answer);
  }

  #report(chain: Chain, { operation, header }: Request, rule: string, what: string): void {
    this.device.report(rule, `${operation ?? `opcode ${header.opcode}`} ${what}`, chain.queue);
  }
}
