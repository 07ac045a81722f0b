// Finds the command that a request will really run, inside the commands that wrap it.

import { asBuffer } from "./bytes/slabs.js";
import { wireName } from "./resp/request.js";

/** How many words stand between each wrapper and the name of the command that it runs. */
export const WRAPPERS: ReadonlyMap<string, number> = new Map([
  ["JSON", 0],
  ["RPC.ITER", 0],
  ["RPC.WITH", 1],
  ["RPC.CALL", 2],
]);

/** A name is read only this far, which is past any length that a caller of this function accepts. */
const MOST_NAME_BYTES = 4100;

/** Gives the names in a request, in capitals: any wrappers, and last the command. That command's arguments follow. */
export function unwrap(words: readonly (string | Uint8Array)[]): { names: string[]; firstArgument: number } {
  const names: string[] = [];
  for (let at = 0; ; ) {
    const word = words[at];
    const name = wireName(typeof word === "string" ? word : asBuffer(word).toString("utf8", 0, MOST_NAME_BYTES));
    const next = at + 1 + (WRAPPERS.get(name) ?? words.length);
    names.push(name);
    if (next >= words.length) return { names, firstArgument: at + 1 };
    at = next;
  }
}
