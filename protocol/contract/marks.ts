// What respack adds to JSON Schema, and how to walk a schema. docs/contracts.md says what each mark means.

import { isJsonSchema, type JsonSchema } from "../msgpack/shape.js";

export type Side = "input" | "output";

export const DATE: JsonSchema = { type: "string", format: "date-time", "x-msgpack": "timestamp" };
export const BYTES: JsonSchema = { type: "string", contentEncoding: "base64", "x-msgpack": "bin" };
export const BIGINT: JsonSchema = { type: "integer", format: "int64" };

/** Effect describes a number as two members of a union: a number, and the words of its JSON codec. Those words are not on respack's wire. */
export function isNumberWords(member: unknown, i: number, members: unknown[]): boolean {
  const pair = JSON.stringify([members[i - 1], member]);
  return pair === '[{"type":"number"},{"type":"string","enum":["Infinity","-Infinity","NaN"]}]';
}

/** Why a schema cannot be described, each with how to mend that. It is the value of `x-opaque`. */
export const OPAQUE_ADVICE = {
  undeclared: "Give the command .returns().",
  valibot: "Wrap the schema in toStandardJsonSchema() from @valibot/to-json-schema.",
  zod: "Use a current zod 4, and its full package: zod 3 and zod/mini give no JSON Schema.",
  effect: "Use Effect 4, and wrap the schema in Schema.toStandardJSONSchemaV1().",
  library: "Use a library that implements Standard JSON Schema.",
  failed: "Its library failed to write JSON Schema. Two different schemas may have the same id.",
  transform: "Follow the transform with a schema of what it gives, as in .pipe(z.number()).",
  map: "JSON Schema has only text keys. Give the Map text keys, or use a list of pairs.",
  custom: 'Use one of the library\'s own types, or say what it takes, as in .meta({ type: "string" }).',
} as const;

export const opaque = (why: keyof typeof OPAQUE_ADVICE): JsonSchema => ({ "x-opaque": why });

/** The keywords that hold one schema, a list of schemas, and schemas by name. */
export const HOLDS_ONE = ["items", "additionalProperties", "propertyNames", "contains", "not", "if", "then", "else"];
export const HOLDS_LIST = ["anyOf", "oneOf", "allOf", "prefixItems"];
export const HOLDS_NAMED = ["properties", "patternProperties", "dependentSchemas", "$defs"];

/** Copies a schema, with each schema directly inside it replaced. `step` is the keyword, and any name or index under it. */
export function mapInner(
  schema: JsonSchema,
  change: (inner: JsonSchema, step: [keyword: string, key?: string | number]) => unknown,
): JsonSchema {
  const each = (inner: unknown, ...step: [string, (string | number)?]): unknown =>
    isJsonSchema(inner) ? change(inner, step) : inner;
  const entries = Object.entries(schema).map(([keyword, value]) => {
    if (HOLDS_ONE.includes(keyword)) return [keyword, each(value, keyword)];
    if (HOLDS_LIST.includes(keyword) && Array.isArray(value))
      return [keyword, value.map((inner, i) => each(inner, keyword, i))];
    if (!HOLDS_NAMED.includes(keyword) || !isJsonSchema(value)) return [keyword, value];
    return [keyword, Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, each(inner, keyword, key)]))];
  });
  return Object.fromEntries(entries);
}

/** Copies a schema, with `change` applied to it and to every schema inside it, the innermost first. */
export function mapAll(schema: JsonSchema, change: (each: JsonSchema) => JsonSchema): JsonSchema {
  return change(mapInner(schema, (inner) => mapAll(inner, change)));
}

export function without(schema: JsonSchema, ...keywords: string[]): JsonSchema {
  return Object.fromEntries(Object.entries(schema).filter(([keyword]) => !keywords.includes(keyword)));
}
