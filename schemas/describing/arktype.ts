// Has ArkType describe dates, bytes and bigints, and mark what it cannot describe.

import { BIGINT, BYTES, DATE, opaque, type Side, without } from "../../protocol/contract/marks.js";
import { isJsonSchema, type JsonSchema } from "../../protocol/msgpack/shape.js";
import { settingsOf, withChecks, withConversions } from "./checks.js";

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
  const fallback = ({ code, base, ...gap }: Gap): JsonSchema => {
    if (code === "date") return Object.keys(gap).length === 0 ? DATE : withChecks(DATE, settingsOf(gap));
    if (gap.proto === Uint8Array || gap.proto === Buffer) return BYTES;
    if (gap.domain === "bigint") return BIGINT;
    if (code === "unit" && gap.unit === undefined) return { type: "null" };
    if (code === "morph") return side === "input" ? base : (gap.out ?? opaque("transform"));
    if (Object.keys(base).length === 0) return opaque(side === "input" ? "custom" : "transform");
    return withChecks(base, gap.predicate ?? settingsOf(gap));
  };
  return { fallback };
}

/** An input's description ends at a morph. What follows it is only in ArkType's own form of the type, so the root is marked for that. */
export function withMorphs(described: JsonSchema, type: object): JsonSchema {
  const morphs: string[] = [];
  JSON.stringify((type as { json?: unknown }).json, (key, value: unknown) => {
    // ArkType numbers functions in the order in which they are defined.
    if (key === "morphs")
      morphs.push(JSON.stringify((value as unknown[]).slice(1)).replace(/(\$ark\.\w*?)\d+"/g, '$1"'));
    return value;
  });
  return withConversions(described, ...morphs);
}

const isUndefined = (node: unknown): boolean => (node as { unit?: unknown } | null)?.unit === "undefined";

/** ArkType's own form of an object or a list. */
interface Structure {
  required?: { key: string; value: unknown }[];
  optional?: { key: string; value: unknown }[];
  sequence?: unknown;
}

/** A field that may be undefined may be left out on the wire. Each union that is described in this way is added to `settled`. */
function withOptionalFields(schema: JsonSchema, node: unknown, settled: Set<unknown>): JsonSchema {
  const [only, another] = [node].flat().filter((each) => !isUndefined(each));
  if (another !== undefined || !isJsonSchema(only)) return schema;
  const { required = [], optional = [], sequence } = only as Structure;
  if (isJsonSchema(schema.items)) return { ...schema, items: withOptionalFields(schema.items, sequence, settled) };
  if (!isJsonSchema(schema.properties)) return schema;
  const properties = { ...schema.properties };
  const needed = new Set(schema.required as string[] | undefined);
  for (const { key, value } of [...required, ...optional]) {
    const field = properties[key];
    if (!isJsonSchema(field)) continue;
    properties[key] = withOptionalFields(field, value, settled);
    if (!Array.isArray(value) || !value.some(isUndefined)) continue;
    needed.delete(key);
    settled.add(value);
  }
  return { ...without(schema, "required"), properties, ...(needed.size > 0 && { required: [...needed] }) };
}

/** ArkType leaves `undefined` out of a union. The root and most fields can say so. Elsewhere, the diff must know that something is left out. */
export function withUndefined(given: JsonSchema, type: object): JsonSchema {
  // ArkType shares one node among equal types. In a copy, each place has its own.
  const json: unknown = JSON.parse(JSON.stringify((type as { json?: unknown }).json ?? null));
  const settled = new Set([json]);
  const described = withOptionalFields(given, json, settled);
  const places: string[] = [];
  JSON.stringify(json, (key, value: unknown) => {
    if (Array.isArray(value) && value.some(isUndefined) && !settled.has(value)) places.push(`${places.length} ${key}`);
    return value;
  });
  const isOptional = Array.isArray(json) && json.some(isUndefined);
  return withConversions(isOptional ? { ...described, "x-optional": true } : described, ...places);
}
