// A schema as a plain list of the kinds of value that it takes, without references, unions or intersections.

import { type Contract, lookUp, nameIn } from "../../protocol/contract/contract.js";
import { isNumberWords, without } from "../../protocol/contract/marks.js";
import { isJsonSchema, type JsonSchema } from "../../protocol/msgpack/shape.js";

export type Kind =
  "any" | "opaque" | "null" | "boolean" | "integer" | "number" | "string" | "date" | "bytes" | "array" | "object";

export interface Branch {
  kind: Kind;
  /** Its keywords. A branch that takes one value has `const`, and a string's patterns are all in `x-patterns`. */
  schema: JsonSchema;
}

/** The keywords that change no verdict. */
export const ANNOTATIONS = [
  "title",
  "description",
  "examples",
  "deprecated",
  "readOnly",
  "writeOnly",
  "$comment",
  "$id",
  "id",
  "default",
  "x-default",
];

const ANY: JsonSchema = {};
const NEVER: JsonSchema = { anyOf: [] };
export const asSchema = (given: unknown): JsonSchema => (isJsonSchema(given) ? given : given === false ? NEVER : ANY);

/** More branches than this come only from intersections of large unions, which are not worked out. */
const MOST_BRANCHES = 10_000;

const listAt = (schema: JsonSchema, keyword: string): unknown[] => (schema[keyword] as unknown[] | undefined) ?? [];
const both = (a: unknown, b: unknown): unknown => (a === undefined ? b : b === undefined ? a : { allOf: [a, b] });
const isSame = (a: unknown, b: unknown): boolean => JSON.stringify(a) === JSON.stringify(b);

/** The keywords of a value that passes both. What cannot be put together is marked `x-opaque`. */
function merged(a: JsonSchema, b: JsonSchema): JsonSchema {
  const result = { ...a, ...b };
  for (const keyword of Object.keys(a).filter((each) => each in b && !isSame(a[each], b[each]))) {
    if (/^(required|x-patterns|x-checks|x-converts)$/.test(keyword))
      result[keyword] = [...new Set([...listAt(a, keyword), ...listAt(b, keyword)])];
    else if (/^(min|exclusiveMin)/.test(keyword)) result[keyword] = Math.max(Number(a[keyword]), Number(b[keyword]));
    else if (/^(max|exclusiveMax)/.test(keyword)) result[keyword] = Math.min(Number(a[keyword]), Number(b[keyword]));
    else if (keyword === "properties") {
      const [first, second] = [a, b].map(({ properties }) => new Map(Object.entries(properties as JsonSchema)));
      const keys = new Set([...first.keys(), ...second.keys()]);
      result.properties = Object.fromEntries([...keys].map((key) => [key, both(first.get(key), second.get(key))]));
    } else result["x-opaque"] = "custom";
  }
  // One side's rule for other keys would also hold for the other side's fields.
  if (a.type === "object" && b.type === "object" && (a.additionalProperties ?? b.additionalProperties) !== undefined)
    result["x-opaque"] = "custom";
  return result;
}

/** zod before 4.5 writes only a tuple's places, and not that the tuple needs them and has no others. */
function withTupleLength(schema: JsonSchema): JsonSchema {
  const { prefixItems, minItems, maxItems, items } = schema;
  if (!Array.isArray(prefixItems) || minItems !== undefined) return schema;
  const isNeeded = (place: unknown): boolean =>
    !["x-optional", "default", "x-default"].some((mark) => mark in asSchema(place));
  return {
    ...schema,
    minItems: prefixItems.findLastIndex(isNeeded) + 1,
    ...((items ?? maxItems) === undefined && { items: false }),
  };
}

function kindOf(schema: JsonSchema): Kind {
  if (schema["x-opaque"] !== undefined) return "opaque";
  if (schema["x-msgpack"] !== undefined) return schema["x-msgpack"] === "bin" ? "bytes" : "date";
  const { const: value, type } = schema;
  if (!("const" in schema)) return (type as Kind | undefined) ?? "any";
  if (typeof value === "object") return value === null ? "null" : "opaque";
  return Number.isInteger(value) ? "integer" : (typeof value as Kind);
}

export class Branches {
  private readonly known: WeakMap<JsonSchema, Branch[]> = new WeakMap();

  constructor(readonly contract: Contract) {}

  of(schema: JsonSchema): Branch[] {
    const branches =
      this.known.get(schema) ?? this.expand(schema, []).map((each) => ({ kind: kindOf(each), schema: each }));
    this.known.set(schema, branches);
    return branches;
  }

  /** `following` are the names on the way here. A union that contains itself gains nothing by that. */
  private expand(schema: JsonSchema, following: string[]): JsonSchema[] {
    const name = nameIn(schema);
    if (name !== undefined && following.includes(name)) return [];
    const inner = (each: unknown): JsonSchema[] => this.expand(asSchema(each), following);
    const { type, pattern, anyOf, oneOf, enum: values } = schema;
    const own = without(
      withTupleLength(schema),
      ...ANNOTATIONS,
      "$ref",
      "anyOf",
      "oneOf",
      "allOf",
      "enum",
      "pattern",
      "type",
      "x-optional",
    );
    if (isSame(own.not, {})) return [];
    const factors: JsonSchema[][] = [
      ...(type === undefined ? [] : [[type].flat().map((each) => ({ type: each }))]),
      ...(pattern === undefined ? [] : [[{ "x-patterns": [pattern] }]]),
      ...(Array.isArray(values) ? [values.map((value) => ({ const: value }))] : []),
      ...(name === undefined ? [] : [this.expand(lookUp(this.contract, name), [...following, name])]),
      // 0.2 left Effect's words for a number in its descriptions.
      ...(Array.isArray(anyOf) ? [anyOf.filter((each, i) => !isNumberWords(each, i, anyOf)).flatMap(inner)] : []),
      ...(Array.isArray(oneOf) ? [this.exclusive(oneOf.map(inner))] : []),
      ...listAt(schema, "allOf").map(inner),
    ];
    if (factors.reduce((count, factor) => count * factor.length, 1) > MOST_BRANCHES) return [{ "x-opaque": "custom" }];
    const products = factors.reduce<JsonSchema[]>(
      (all, factor) => all.flatMap((a) => factor.map((b) => merged(a, b))),
      [own],
    );
    return products.flatMap((each): JsonSchema[] =>
      each.type === "boolean" && !("const" in each)
        ? [true, false].map((value) => ({ ...each, const: value }))
        : [each],
    );
  }

  /** `oneOf` refuses a value that two members take. That is the same as `anyOf` only if no value can be such. */
  private exclusive(members: JsonSchema[][]): JsonSchema[] {
    const overlap = members.some((first, i) =>
      members
        .slice(i + 1)
        .flat()
        .some((b) => first.some((a) => !this.areApart(a, this, b))),
    );
    return members.flat().map((each) => (overlap ? { ...each, "x-opaque": "custom" } : each));
  }

  /** Whether no value can pass both `a` and `b`, which belongs to `other`. Objects are told apart by a field with fixed values. */
  areApart(a: JsonSchema, other: Branches, b: JsonSchema): boolean {
    const [first, second] = [a, b].map((each) => kindOf(each).replace("integer", "number"));
    if ([first, second].some((kind) => kind === "any" || kind === "opaque")) return false;
    if (first !== second || ("const" in a && "const" in b && a.const !== b.const)) return true;
    const tags = listAt(a, "required").filter((key) => listAt(b, "required").includes(key)) as string[];
    return tags.some((key) => {
      const [mine, theirs] = [this.valuesAt(a, key), other.valuesAt(b, key)];
      return mine !== undefined && theirs !== undefined && !mine.some((value) => theirs.includes(value));
    });
  }

  /** The values of an object's field, if they are fixed. */
  valuesAt({ properties }: JsonSchema, key: string): unknown[] | undefined {
    let field = asSchema((properties as JsonSchema | undefined)?.[key]);
    const name = nameIn(field);
    if (name !== undefined) field = lookUp(this.contract, name);
    return "const" in field ? [field.const] : (field.enum as unknown[] | undefined);
  }
}
