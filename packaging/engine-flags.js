/**
 * What the command line asks of V8; deno.json's tasks repeat it. Generated code has nothing to
 * inline, yet would pay for collecting feedback. It is also worth optimising early. And a small
 * young generation keeps both the process's memory and the host's caches.
 */
export const ENGINE_FLAGS =
  "--v8-flags=--no-wasm-inlining,--wasm-tiering-budget=2000000,--max-semi-space-size=4";
