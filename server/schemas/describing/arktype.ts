// Has ArkType describe dates, bytes and bigints, and mark what it cannot describe.

import { BIGINT, BYTES, DATE, opaque, type Side } from "../../../protocol/contract/marks.js";
import type { JsonSchema } from "../../../protocol/msgpack/shape.js";
import { settingsOf, withChecks } from "./checks.js";

/** What ArkType says of a part that JSON Schema has no word for. */
interface Gap {
  code: string;
  base: JsonSchema;
  proto?: unknown;
  domain?: string;
  unit?: unknown;
  predicate?: unknown;
  out?: JsonSchema | null;
}

export function arkTypeOptions(side: Side): object {
  const checked = (schema: JsonSchema, rule: unknown): JsonSchema =>
    side === "input" ? withChecks(schema, rule) : schema;
  const fallback = ({ code, base, ...gap }: Gap): JsonSchema => {
    if (code === "date") return Object.keys(gap).length === 0 ? DATE : checked(DATE, settingsOf(gap));
    if (gap.proto === Uint8Array || gap.proto === Buffer) return BYTES;
    if (gap.domain === "bigint") return BIGINT;
    if (code === "unit" && gap.unit === undefined) return { type: "null" };
    if (code === "morph") return side === "input" ? base : (gap.out ?? opaque("transform"));
    if (Object.keys(base).length === 0) return opaque(side === "input" ? "custom" : "transform");
    return checked(base, gap.predicate ?? settingsOf(gap));
  };
  return { fallback };
}
