// The places in a contract that cannot be described, and what to do about each.

import { type Contract, mapSchemas, walk } from "../../protocol/contract/contract.js";
import { OPAQUE_ADVICE } from "../../protocol/contract/marks.js";
import { printable } from "../../protocol/errors.js";

/** The places that cannot be described, as `command: path`, by the reason. */
export function gapsIn(contract: Contract): Map<string, [command: string, path: string][]> {
  const gaps = new Map<string, [string, string][]>();
  for (const command of contract.commands) {
    mapSchemas(command, (schema, _side, place) => {
      walk(contract, schema, place, ({ "x-opaque": why }, path) => {
        if (typeof why === "string") gaps.set(why, [...(gaps.get(why) ?? []), [command.name, path]]);
      });
      return schema;
    });
  }
  return gaps;
}

export const adviceOn = (why: string): string =>
  OPAQUE_ADVICE[why as keyof typeof OPAQUE_ADVICE] ?? OPAQUE_ADVICE.library;

/** A command without `.returns()` often has no result, and so gets no warning. */
export function warnOfGaps(contract: Contract): void {
  for (const [why, places] of gapsIn(contract)) {
    if (why === "undeclared") continue;
    for (const [command, path] of places)
      console.error(
        printable(`Warning: the schema at ${command}: ${path} cannot be described. ${adviceOn(why)}`, 1000),
      );
  }
}
