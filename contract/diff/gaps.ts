// The places in a contract that cannot be described or compared, and what to do about each.

import { type Contract, mapSchemas, walk } from "../../protocol/contract/contract.js";
import { OPAQUE_ADVICE } from "../../protocol/contract/marks.js";
import type { JsonSchema } from "../../protocol/msgpack/shape.js";
import { isUnderstood } from "./bounds.js";
import { ANNOTATIONS, Branches } from "./branches.js";

/** The keywords that `Branches` takes apart. */
const STRUCTURE = /^(\$ref|anyOf|oneOf|allOf|enum|pattern)$/;

function visitAll(contract: Contract, visit: (schema: JsonSchema, command: string, path: string) => void): void {
  for (const command of contract.commands) {
    mapSchemas(command, (schema, _side, place) => {
      walk(contract, schema, place, (each, path) => visit(each, command.name, path));
      return schema;
    });
  }
}

/** The places that cannot be described, as `command: path`, by the reason. */
export function gapsIn(contract: Contract): Map<string, [command: string, path: string][]> {
  const gaps = new Map<string, [string, string][]>();
  visitAll(contract, ({ "x-opaque": why }, command, path) => {
    if (typeof why === "string") gaps.set(why, [...(gaps.get(why) ?? []), [command, path]]);
  });
  return gaps;
}

export const adviceOn = (why: string): string =>
  OPAQUE_ADVICE[why as keyof typeof OPAQUE_ADVICE] ?? OPAQUE_ADVICE.library;

/** Why equal descriptions of one schema do not show that it is unchanged. */
function blindSpotsOf(schema: JsonSchema): string[] {
  const why = schema["x-opaque"];
  if (typeof why === "string")
    return [`it is not described, so a change cannot be seen. ${adviceOn(why).slice(0, -1)}`];
  const unknown = Object.keys(schema).filter(
    (keyword) =>
      !isUnderstood(keyword) &&
      !(keyword === "not" && JSON.stringify(schema.not) === "{}") &&
      !STRUCTURE.test(keyword) &&
      !ANNOTATIONS.includes(keyword),
  );
  return [
    ...(schema["x-checks"] ? ["it has a refinement, or another rule that JSON Schema cannot say"] : []),
    ...(schema["x-converts"] ? ["it is transformed by code, which cannot be compared"] : []),
    ...unknown.map((keyword) => `the keyword ${keyword} is not compared`),
  ];
}

/** Every place that a diff cannot vouch for. */
export function uncheckedIn(contract: Contract): { command: string; path: string; message: string }[] {
  const found: ReturnType<typeof uncheckedIn> = [];
  const branches = new Branches(contract);
  visitAll(contract, (schema, command, path) => {
    // Some unions and intersections are described, and still cannot be worked out.
    const isTangled =
      (schema.allOf ?? schema.oneOf) && branches.of(schema).some((each) => each.schema["x-opaque"] === "custom");
    const messages = isTangled ? ["its members overlap in a way that is not compared"] : blindSpotsOf(schema);
    for (const message of messages) found.push({ command, path, message });
  });
  return found;
}
