// What the fast lane needs to know of a JSON Schema: where objects with known keys are expected, and strings and numbers.
// A shape is only a guess at what will come. It decides nothing, so a wrong one costs time and never a result.

export type JsonSchema = Record<string, unknown>;

export type Shape = ObjectShape | ArrayShape | "string" | "number" | undefined;

export interface ObjectShape {
  fields: { key: string; optional: boolean; shape: Shape }[];
}

export interface ArrayShape {
  item: NonNullable<Shape>;
}

const MOST_FIELDS = 64;
const MOST_CONTAINERS = 64;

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

export function shapeOf(root: JsonSchema | undefined): Shape {
  let containers = 0;
  const visit = (given: unknown, depth: number): Shape => {
    if (root === undefined || !isJsonSchema(given) || depth > 8 || containers >= MOST_CONTAINERS) return undefined;
    const schema = resolveRef(given, root);
    if (schema === undefined) return undefined;
    const choices = schema.anyOf ?? schema.oneOf;
    if (Array.isArray(choices)) {
      const others = choices.filter((choice) => choice?.type !== "null");
      return others.length === 1 ? visit(others[0], depth + 1) : undefined;
    }
    if (schema.type === "string") return "string";
    if (schema.type === "number" || schema.type === "integer") return "number";
    if (isJsonSchema(schema.items)) {
      containers++;
      const item = visit(schema.items, depth + 1);
      return item && { item };
    }
    if (!isJsonSchema(schema.properties)) return undefined;
    const entries = Object.entries(schema.properties);
    // An object literal gives `__proto__` a meaning of its own, and a lone surrogate does not survive UTF-8.
    const unfit = entries.some(([key]) => key === "__proto__" || /\p{Cs}/u.test(key) || key.length > 256);
    if (unfit || entries.length === 0 || entries.length > MOST_FIELDS) return undefined;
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
