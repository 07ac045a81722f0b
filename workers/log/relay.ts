// Passes a worker's output on, in whole lines. A pipe keeps only short writes whole, so the primary is its only writer.

import type { Readable } from "node:stream";
import { drop, MOST_WAITING_BYTES, NEWLINE, type Output } from "./output.js";

const LINE_END = Buffer.of(NEWLINE);

/** Resolves once `source` has ended. The source is never paused, so a worker never waits for the log's reader. */
export function relayLines(source: Readable, output: Output): Promise<void> {
  /** The start of a line whose end has not come yet. It is undefined while a line that is too long is being skipped. */
  let start: Buffer[] | undefined = [];
  let startBytes = 0;

  const take = (chunk: Buffer): void => {
    const end = chunk.lastIndexOf(NEWLINE) + 1;
    if (end > 0) {
      const from = start === undefined ? chunk.indexOf(NEWLINE) + 1 : 0;
      if (start === undefined) drop(LINE_END);
      if (from < end) output.write(Buffer.concat([...(start ?? []), chunk.subarray(from, end)]));
      start = [];
      startBytes = 0;
    }
    if (end < chunk.length) start?.push(chunk.subarray(end));
    startBytes += chunk.length - end;
    if (startBytes > MOST_WAITING_BYTES) start = undefined;
  };

  return new Promise((resolve) => {
    source.on("data", take).on("error", () => {});
    source.on("close", () => {
      if (startBytes > 0) take(LINE_END);
      resolve();
    });
  });
}
