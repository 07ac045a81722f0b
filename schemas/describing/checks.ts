// The rules of a schema that JSON Schema cannot say stand in it as digests, so that `respack diff` sees when they change.

import { createHash } from "node:crypto";
import type { JsonSchema } from "../../protocol/msgpack/shape.js";

/** A rule is a function or a text. A function's comments, spaces and quotes do not count. */
function withDigests(keyword: string, schema: JsonSchema, rules: unknown[]): JsonSchema {
  const digests = rules.map((rule) => {
    const text =
      typeof rule === "function" ? String(rule).replace(/\/\*.*?\*\/|(^|\s)\/\/[^\n]*|[\s;"']/gs, "") : String(rule);
    return createHash("sha256").update(text).digest("hex").slice(0, 8);
  });
  const all = new Set([...((schema[keyword] as string[] | undefined) ?? []), ...digests]);
  return all.size === 0 ? schema : { ...schema, [keyword]: [...all].sort() };
}

/** For rules that can only refuse a value. Removing such a rule is safe. */
export const withChecks = (schema: JsonSchema, ...rules: unknown[]): JsonSchema =>
  withDigests("x-checks", schema, rules);

/** For rules that change a value before it is checked. Removing such a rule can make the checks refuse more. */
export const withConversions = (schema: JsonSchema, ...rules: unknown[]): JsonSchema =>
  withDigests("x-converts", schema, rules);

/** The settings of a check, as text. */
export function settingsOf(check: object): string {
  const kept = Object.entries(check).filter(
    ([key]) => !/^(error|message|when|reference|abort|~run|params|path)$/.test(key),
  );
  return JSON.stringify(kept, (_, value: unknown) =>
    typeof value === "bigint" || value instanceof RegExp ? String(value) : value,
  );
}
