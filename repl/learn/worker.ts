/** The thread in which an answer runs, so that it can be stopped wherever it is stuck. */

import { Console } from "node:console";
import process from "node:process";
import { examine, type Submission } from "./examine.ts";

const parent = self as unknown as Pick<Worker, "postMessage" | "onmessage">;

// Stdout belongs to the results.
globalThis.console = new Console(process.stderr);
// That would end this thread without a word.
Deno.exit = (): never => {
  throw new Error("an answer may not exit");
};

parent.onmessage = async ({ data }: MessageEvent<Submission>) => {
  await examine(data, (news) => parent.postMessage(news));
  parent.postMessage("done");
};
