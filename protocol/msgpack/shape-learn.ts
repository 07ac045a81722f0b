// Works out a shape from values, for a client, which has no schema.

import { type FieldShape, isFitKey, MOST_CONTAINERS, MOST_DEPTH, MOST_FIELDS, type Shape } from "./shape.js";

/** How many of the values in one place are looked at. */
const MOST_SAMPLES = 64;

const isPlain = (value: unknown): value is Record<string, unknown> => (value as object).constructor === Object;

/** The keys of all the objects, each after the keys that came before it in the object that had it first. */
function keysOf(objects: object[]): string[] | undefined {
  const keys: string[] = [];
  for (const object of objects) {
    let place = 0;
    for (const key of Object.keys(object)) {
      if (!keys.includes(key)) keys.splice(place, 0, key);
      if (keys.length > MOST_FIELDS || !isFitKey(key)) return undefined;
      place = keys.indexOf(key) + 1;
    }
  }
  return keys;
}

export function shapeOfValues(root: readonly unknown[]): Shape {
  let containers = 0;
  const visit = (given: readonly unknown[], depth: number): Shape => {
    const values = given.filter((value) => value !== null && value !== undefined).slice(0, MOST_SAMPLES);
    if (values.length === 0) return undefined;
    const type = typeof values[0];
    if (type === "string" || type === "number" || type === "boolean") return type;
    if (values[0] instanceof Date) return "date";
    if (depth > MOST_DEPTH || ++containers > MOST_CONTAINERS) return undefined;
    if (values.every(Array.isArray)) {
      const item = visit(
        values.flatMap((items) => items.slice(0, MOST_SAMPLES)),
        depth + 1,
      );
      return item && { item };
    }
    if (!values.every(isPlain)) return undefined;
    const fields = keysOf(values)?.map((key): FieldShape => {
      const found = values.flatMap((object) =>
        Object.hasOwn(object, key) && object[key] !== undefined ? [object[key]] : [],
      );
      return { key, optional: found.length < values.length, shape: visit(found, depth + 1) };
    });
    // A dictionary has no key that its objects share.
    return fields?.some(({ optional }) => !optional) ? { fields } : undefined;
  };
  return visit(root, 0);
}
