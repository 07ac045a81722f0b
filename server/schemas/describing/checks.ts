// `x-checks` stands for the rules of a schema that JSON Schema cannot say, so that `respack diff` sees when they change.

import { createHash } from "node:crypto";
import type { JsonSchema } from "../../../protocol/msgpack/shape.js";

/** Gives the schema with a digest of each rule added. A rule is a function or a text. Comments, spaces and quotes do not count. */
export function withChecks(schema: JsonSchema, ...rules: unknown[]): JsonSchema {
  const digests = rules.map((rule) => {
    const text =
      typeof rule === "function" ? String(rule).replace(/\/\*.*?\*\/|(^|\s)\/\/[^\n]*|[\s;"']/gs, "") : String(rule);
    return createHash("sha256").update(text).digest("hex").slice(0, 8);
  });
  const all = new Set([...((schema["x-checks"] as string[] | undefined) ?? []), ...digests]);
  return all.size === 0 ? schema : { ...schema, "x-checks": [...all].sort() };
}

/** The settings of a check, as text. */
export function settingsOf(check: object): string {
  const kept = Object.entries(check).filter(
    ([key]) => !/^(error|message|when|reference|abort|~run|params|path)$/.test(key),
  );
  return JSON.stringify(kept, (_, value: unknown) =>
    typeof value === "bigint" || value instanceof RegExp ? String(value) : value,
  );
}
