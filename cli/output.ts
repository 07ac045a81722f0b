// Standard output, which may be a pipe to a reader that is slow or leaves early.

import { once } from "node:events";
import { printable } from "../protocol/errors.js";

/** Prints a line of JSON, waiting while the reader is behind. Escaping a control character leaves JSON's meaning alone. */
export async function printJson(json: unknown): Promise<void> {
  if (!process.stdout.write(`${printable(String(json), Number.POSITIVE_INFINITY)}\n`))
    await once(process.stdout, "drain");
}

/** `respack call range 1000000 | head` ends by the reader going away, which is no failure. */
export function exitQuietlyOnClosedPipe(): void {
  process.stdout.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code !== "EPIPE") throw error;
    process.exit(0);
  });
}
