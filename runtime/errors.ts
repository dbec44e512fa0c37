/** A mistake in what the user gave. The message is one line: what was found, and what would work. */
export class InputError extends Error {
  override readonly name = "InputError";
}
