// Has zod 4 describe what JSON Schema has no word for. Dates and bytes are described as JSON carries them, and marked for msgpack.

import { BIGINT, BYTES, DATE, opaque, type Side } from "../../../protocol/contract/marks.js";
import type { JsonSchema } from "../../../protocol/msgpack/shape.js";
import { classOf, type Zod4 } from "../libraries/zod4-outline.js";
import { settingsOf, withChecks } from "./checks.js";

/** Describes a schema that zod does not look into: the items of a Set or a Map. */
type DescribeInner = (schema: Zod4) => JsonSchema;

/** The types whose bounds zod leaves out. */
const UNBOUNDED = ["date", "bigint", "set", "map"];
const SAYS_TYPE = ["type", "anyOf", "oneOf", "allOf", "enum", "const", "$ref"];

function typeOf(node: Zod4, described: JsonSchema, inner: DescribeInner): JsonSchema | undefined {
  const { def } = node._zod;
  const instances = classOf(node);
  if (def.type === "date" || instances === Date) return DATE;
  if (instances === Uint8Array || instances === Buffer) return BYTES;
  if (def.type === "bigint") return BIGINT;
  if (def.type === "set") return { type: "array", uniqueItems: true, items: inner(def.valueType) };
  if (def.type === "map") {
    const keys = inner(def.keyType);
    return keys.type === "string"
      ? { type: "object", propertyNames: keys, additionalProperties: inner(def.valueType) }
      : opaque("custom");
  }
  if (def.type === "void" || def.type === "undefined") return { type: "null" };
  if (def.type === "optional") return { "x-optional": true };
  if (SAYS_TYPE.some((keyword) => keyword in described)) return undefined;
  if (def.type === "transform") return opaque("transform");
  return ["custom", "symbol", "function", "nan", "literal"].includes(def.type) ? opaque("custom") : undefined;
}

function rulesOf(node: Zod4, inner: DescribeInner): unknown[] {
  const { def } = node._zod;
  const rules = (def.checks ?? []).flatMap(({ _zod: { def: check } }): unknown[] => {
    // The function of a `superRefine` is hidden, so only its being there shows.
    if (check.check === "custom" || check.check === "overwrite") return [check.fn ?? check.tx ?? check.check];
    const hasFlags = check.format === "regex" && /[imsuv]/.test(check.pattern.flags);
    return UNBOUNDED.includes(def.type) || hasFlags ? [settingsOf(check)] : [];
  });
  if (def.type === "custom" && classOf(node) === undefined) rules.push(def.fn);
  if (def.format === "url" && (def.protocol ?? def.hostname)) rules.push(`${def.protocol} ${def.hostname}`);
  // An input's description shows only the first schema of a pipe.
  if (def.type === "pipe" && ![def.in, def.out].some((part: Zod4) => part._zod.def.type === "transform"))
    rules.push(JSON.stringify(inner(def.out)));
  return rules;
}

export function zodOptions(side: Side, inner: DescribeInner): object {
  const override = ({ zodSchema, jsonSchema }: { zodSchema: Zod4; jsonSchema: JsonSchema }): void => {
    const { def } = zodSchema._zod;
    Object.assign(jsonSchema, typeOf(zodSchema, jsonSchema, inner));
    // A schema that `.meta()` has given a type is a copy of one that had none.
    if (SAYS_TYPE.some((keyword) => keyword in jsonSchema)) delete jsonSchema["x-opaque"];
    if (side === "output") return;
    if (def.coerce || def.type === "catch") jsonSchema["x-lenient"] = true;
    Object.assign(jsonSchema, withChecks(jsonSchema, ...rulesOf(zodSchema, inner)));
  };
  return { unrepresentable: "any", override };
}
