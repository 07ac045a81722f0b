// Has zod 4 describe what JSON Schema has no word for. Dates and bytes are described as JSON carries them, and marked for msgpack.

import { BIGINT, BYTES, DATE, opaque, type Side } from "../../protocol/contract/marks.js";
import type { JsonSchema } from "../../protocol/msgpack/shape.js";
import { classOf, type Zod4 } from "../libraries/zod4-outline.js";
import { settingsOf, withChecks, withConversions } from "./checks.js";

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
    const entries = { propertyNames: keys, additionalProperties: inner(def.valueType) };
    return { ...(keys.type === "string" ? { type: "object" } : opaque("map")), ...entries };
  }
  if (def.type === "void" || def.type === "undefined") return { type: "null" };
  if (def.type === "optional") return { "x-optional": true };
  if (SAYS_TYPE.some((keyword) => keyword in described)) return undefined;
  if (def.type === "transform") return opaque("transform");
  return ["custom", "symbol", "function", "nan", "literal"].includes(def.type) ? opaque("custom") : undefined;
}

/** The keyword for a check that zod leaves out, if there is one. */
function boundOf(type: string, check: Zod4["_zod"]["def"]): JsonSchema | undefined {
  const word = type === "set" ? "Items" : "Properties";
  if (check.check === "min_size") return { [`min${word}`]: check.minimum };
  if (check.check === "max_size") return { [`max${word}`]: check.maximum };
  const isLower = check.check === "greater_than";
  const value = Number(check.value) + (check.inclusive ? 0 : isLower ? 1 : -1);
  if (type !== "bigint" || !/_than$/.test(check.check) || !Number.isSafeInteger(value)) return undefined;
  return isLower ? { minimum: value } : { maximum: value };
}

const isTransform = (node: Zod4): boolean => node._zod.def.type === "transform";

/** An input's description shows only one schema of a pipe. */
function hiddenPartsOf({ _zod: { def, bag } }: Zod4, inner: DescribeInner): unknown[] {
  if (isTransform(def.in)) return [def.in._zod.def.transform];
  // A last transform can refuse a value only through its second parameter.
  if (isTransform(def.out)) return def.out._zod.def.transform.length > 1 ? [def.out._zod.def.transform] : [];
  const { out: before } = def.in._zod.def;
  const functions = [def.transform, before?._zod.def.transform].filter(Boolean);
  return [...functions, JSON.stringify([inner(def.out), bag.truthy, bag.falsy, bag.case])];
}

/** Whatever converts a result can only narrow what callers get, and so counts as a check there. */
function withRules(given: JsonSchema, node: Zod4, inner: DescribeInner, side: Side): JsonSchema {
  const { def } = node._zod;
  const converted = (each: JsonSchema, rule: unknown): JsonSchema =>
    (side === "input" ? withConversions : withChecks)(each, rule);
  let schema = def.type === "pipe" && side === "input" ? withConversions(given, ...hiddenPartsOf(node, inner)) : given;
  for (const check of (def.checks ?? []).map((each: Zod4) => each._zod.def)) {
    const bound = UNBOUNDED.includes(def.type) ? boundOf(def.type, check) : undefined;
    // The function of a `superRefine` is hidden, so only its being there shows.
    if (check.check === "custom") schema = withChecks(schema, check.fn ?? check.check);
    else if (check.check === "overwrite") schema = converted(schema, check.tx);
    else if (check.format === "regex" && /[imsuv]/.test(check.pattern.flags))
      schema = converted(schema, check.pattern.flags);
    else if (bound !== undefined && !Object.keys(bound).some((key) => key in schema)) schema = { ...schema, ...bound };
    else if (UNBOUNDED.includes(def.type) && !isIn(schema, bound)) schema = withChecks(schema, settingsOf(check));
  }
  if (def.type === "custom" && classOf(node) === undefined) schema = withChecks(schema, def.fn);
  if (def.format === "url" && (def.protocol ?? def.hostname))
    schema = withChecks(schema, `${def.protocol} ${def.hostname}`);
  return def.alg === undefined ? schema : withChecks(schema, def.alg);
}

const isIn = (schema: JsonSchema, bound: JsonSchema | undefined): boolean =>
  bound !== undefined && Object.entries(bound).every(([key, value]) => schema[key] === value);

export function zodOptions(side: Side, inner: DescribeInner): object {
  const override = ({ zodSchema, jsonSchema }: { zodSchema: Zod4; jsonSchema: JsonSchema }): void => {
    const { def } = zodSchema._zod;
    Object.assign(jsonSchema, typeOf(zodSchema, jsonSchema, inner));
    // A schema that `.meta()` has given a type is a copy of one that had none.
    if (SAYS_TYPE.some((keyword) => keyword in jsonSchema)) delete jsonSchema["x-opaque"];
    if (side === "input" && (def.coerce || def.type === "catch")) jsonSchema["x-lenient"] = true;
    Object.assign(jsonSchema, withRules(jsonSchema, zodSchema, inner, side));
  };
  return { unrepresentable: "any", override };
}
