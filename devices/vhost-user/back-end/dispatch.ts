/** Takes a message past the script's hooks and the built-in handler, and answers it. */

import { InputError } from "../../../runtime/errors.ts";
import type { Channel } from "../channel.ts";
import { FLAGS, longs, type Message, nameOf, REQUEST } from "../protocol.ts";
import type { Session } from "./session.ts";

/** A front end's request, as a script's hook sees it. */
export interface VhostUserMessage {
  readonly request: number;
  /** Such as `SET_FEATURES`, or `request 99` for one that is not built in. */
  readonly name: string;
  readonly payload: Uint8Array;
  /** They are closed afterwards, unless the hook takes them out of this list. */
  readonly fds: number[];
  /** The payload of the reply, for a request that has one. A hook may set it. */
  reply?: Uint8Array;
}

/** What has become of a message. A hook that returns nothing says `not-handled`. */
export type VhostUserVerdict = "handled" | "error" | "not-handled";

type Answer = VhostUserVerdict | void | Promise<VhostUserVerdict | void>;

/** A script's say in each request. */
export interface VhostUserHooks {
  /** Unless it says `not-handled`, the built-in handler is skipped. */
  before?(message: VhostUserMessage): Answer;
  /** Gets the verdict so far, which stands if it says `not-handled`. */
  after?(message: VhostUserMessage, verdict: VhostUserVerdict): Answer;
}

export interface Dispatcher extends VhostUserHooks {
  readonly session: Session;
  readonly channel: Channel;
  /** The front end has been refused. */
  complain(what: string): void;
  /** A hook, or the device's own code, has thrown. */
  fail(error: unknown): void;
}

export async function dispatch(to: Dispatcher, received: Message): Promise<void> {
  const { request, flags, payload, fds } = received;
  const message: VhostUserMessage = { request, name: nameOf(request), payload, fds };
  let why = "the script refuses it";
  const attempt = async (step: () => Answer): Promise<VhostUserVerdict> => {
    try {
      return checkVerdict(await step() ?? "not-handled");
    } catch (error) {
      if (error instanceof InputError) why = error.message;
      else to.fail(error);
      return "error";
    }
  };
  let verdict = await attempt(() => to.before?.(message));
  if (verdict === "not-handled" && to.session.knows(request)) {
    verdict = await attempt(async () => {
      message.reply = await to.session.serve(received) ?? undefined;
      return "handled" as const;
    });
  }
  const last = await attempt(() => to.after?.(message, verdict));
  if (last !== "not-handled") verdict = last;

  const reply = (bytes: Uint8Array): void => to.channel.send(request, FLAGS.REPLY, bytes);
  const hasOwnReply = message.name.startsWith("GET_");
  if (verdict === "handled" && message.reply instanceof Uint8Array) return reply(message.reply);
  if (verdict === "handled" && !hasOwnReply) {
    return flags & FLAGS.NEED_REPLY ? reply(longs(0)) : undefined;
  }
  if (verdict !== "error") {
    why = verdict === "handled" ? "the script gave no reply" : "it is unknown";
  }
  to.complain(`${message.name} was refused: ${why}`);
  if (request === REQUEST.GET_CONFIG) reply(new Uint8Array(0));
  else if (flags & FLAGS.NEED_REPLY && !hasOwnReply) reply(longs(1));
  // There is no other way to say no.
  else to.channel.end();
}

function checkVerdict(verdict: VhostUserVerdict): VhostUserVerdict {
  if (["handled", "error", "not-handled"].includes(verdict)) return verdict;
  throw new TypeError(`a hook returns handled, error or not-handled, not ${Deno.inspect(verdict)}`);
}
