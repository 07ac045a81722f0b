// What the fast lane needs to know of a JSON Schema: where objects with known keys are expected, and which simple values.
// A shape is only a guess at what will come. It decides nothing, so a wrong one costs time and never a result.

export type JsonSchema = Record<string, unknown>;

/** Any shape may also be null. */
export type Shape =
  ObjectShape | UnionShape | ArrayShape | EnumShape | "string" | "number" | "boolean" | "date" | undefined;

export interface FieldShape {
  key: string;
  optional: boolean;
  shape: Shape;
}

export interface ObjectShape {
  fields: FieldShape[];
}

/** Objects that are told apart by the value of the key `tag`. */
export interface UnionShape {
  tag: string;
  variants: { tags: string[]; shape: ObjectShape }[];
}

export interface ArrayShape {
  item: NonNullable<Shape>;
}

export interface EnumShape {
  words: string[];
}

export const MOST_FIELDS = 64;
export const MOST_CONTAINERS = 64;
export const MOST_DEPTH = 8;
const MOST_WORDS = 16;

export function isJsonSchema(value: unknown): value is JsonSchema {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Follows a `$ref` that points into `root`. Any other schema is returned as it is. */
export function resolveRef(schema: JsonSchema, root: JsonSchema): JsonSchema | undefined {
  const ref = schema.$ref;
  if (typeof ref !== "string") return schema;
  if (!/^#(\/|$)/.test(ref)) return undefined;
  let found: unknown = root;
  for (const step of ref.split("/").slice(1)) {
    found = isJsonSchema(found) ? found[step.replaceAll("~1", "/").replaceAll("~0", "~")] : undefined;
  }
  return isJsonSchema(found) ? found : undefined;
}

/** A lone surrogate does not survive UTF-8. */
const fitsInCode = (text: unknown): text is string =>
  typeof text === "string" && text.length <= 256 && !/\p{Cs}/u.test(text);

/** An object literal gives `__proto__` a meaning of its own. */
export const isFitKey = (key: string): boolean => key !== "__proto__" && fitsInCode(key);

const wordsOf = (shape: Shape): string[] | undefined =>
  typeof shape === "object" && "words" in shape ? shape.words : undefined;

function unionOf(members: Shape[]): Shape {
  const objects = members.filter((member) => typeof member === "object" && "fields" in member);
  if (objects.length === 0 || objects.length < members.length) return undefined;
  if (new Set(objects.flatMap(({ fields }) => fields.map(({ key }) => key))).size > MOST_FIELDS) return undefined;
  for (const { key: tag } of objects[0].fields) {
    const variants = objects.map((shape) => ({
      tags: wordsOf(shape.fields.find(({ key }) => key === tag)?.shape) ?? [],
      shape,
    }));
    if (variants.every(({ tags }) => tags.length > 0)) return { tag, variants };
  }
  return undefined;
}

function simpleShapeOf(schema: JsonSchema): Shape {
  const words = "const" in schema ? [schema.const] : schema.enum;
  if (Array.isArray(words) && words.length <= MOST_WORDS && words.every(fitsInCode)) return { words };
  if (schema["x-msgpack"] !== undefined) return schema["x-msgpack"] === "timestamp" ? "date" : undefined;
  const [type, other] = [schema.type].flat().filter((each) => each !== "null");
  if (other !== undefined) return undefined;
  return type === "integer"
    ? "number"
    : type === "string" || type === "number" || type === "boolean"
      ? type
      : undefined;
}

export function shapeOf(root: JsonSchema | undefined): Shape {
  let containers = 0;
  const visit = (given: unknown, depth: number): Shape => {
    if (root === undefined || !isJsonSchema(given) || depth > MOST_DEPTH || containers >= MOST_CONTAINERS)
      return undefined;
    const schema = resolveRef(given, root);
    if (schema === undefined) return undefined;
    const choices = schema.anyOf ?? schema.oneOf;
    if (Array.isArray(choices)) {
      const others = choices.filter((choice) => choice?.type !== "null");
      if (others.length === 1) return visit(others[0], depth + 1);
      // A union counts as a container, or unions of unions that refer to each other would take for ever.
      containers++;
      return unionOf(others.map((choice) => visit(choice, depth + 1)));
    }
    if (isJsonSchema(schema.items)) {
      containers++;
      const item = visit(schema.items, depth + 1);
      return item && { item };
    }
    if (!isJsonSchema(schema.properties)) return simpleShapeOf(schema);
    const entries = Object.entries(schema.properties);
    if (!entries.every(([key]) => isFitKey(key)) || entries.length === 0 || entries.length > MOST_FIELDS)
      return undefined;
    containers++;
    const required = Array.isArray(schema.required) ? schema.required : [];
    return {
      fields: entries.map(([key, field]) => ({
        key,
        optional: !required.includes(key),
        shape: visit(field, depth + 1),
      })),
    };
  };
  return visit(root, 0);
}
