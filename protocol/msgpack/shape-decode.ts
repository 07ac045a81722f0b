// The fast lane for reading: matches an object's keys as bytes, and builds it as a literal.
// An object that turns out to differ is read again by the general decoder, so the result is always the same.

import { generate } from "../bytes/generate.js";
import { type ReadValue, readAny } from "./decode.js";
import { encode } from "./encode.js";
import type { ArrayShape, FieldShape, ObjectShape, Shape } from "./shape.js";

/** Whether an object's keys must keep the order of the wire, or may be put into the order of the shape. */
export type KeyOrder = "wire" | "any";

type Scope = Record<string, unknown>;

export function readerFor(shape: Shape, order: KeyOrder = "wire"): ReadValue {
  if (typeof shape !== "object" || "words" in shape) return readAny;
  if ("item" in shape) return arrayReader(shape, order) ?? readAny;
  return objectReader("fields" in shape ? [shape] : shape.variants.map((variant) => variant.shape), order) ?? readAny;
}

/** Code that sets `count` from a container's header, or leaves the value to the general decoder. `at` is then past the header. */
const readCount = (fixed: number, wide: number): string => `
  const bytes = decoder.bytes, view = decoder.view(), start = decoder.at, end = decoder.end;
  let type = start < end ? bytes[start] : 0, count, size;
  if (type >= ${fixed} && type < ${fixed + 16}) { count = type - ${fixed}; decoder.at = start + 1; }
  else if (type === ${wide} || type === ${wide + 1}) { decoder.at = start + 1; count = decoder.unsigned(2 << (type - ${wide})); }
  else return decoder.value(depth);
  let at = decoder.at;`;

/** Code that says whether these bytes stand at `at`, comparing four at a time where it can. */
function matches(expected: Buffer): string {
  const places = Array.from({ length: Math.ceil(expected.length / 4) }, (_, i) => Math.min(i * 4, expected.length - 4));
  const tests =
    expected.length < 4
      ? [...expected].map((byte, i) => `bytes[at + ${i}] === ${byte}`)
      : places.map((i) => `view.getInt32(at + ${i}, true) === ${expected.readInt32LE(i)}`);
  return [`at + ${expected.length} <= end`, ...tests].join(" && ");
}

/** A form of a value that is read on the spot: when it applies, the value, and its size. */
type Form = [test: string, value: string, size: string | number];

const sized = (type: number, size: number, value: string): Form => [
  `type === ${type} && at + ${size} <= end`,
  value,
  size,
];

const FORMS: Record<Extract<Shape, string>, (target: string) => Form[]> = {
  string: (target) => [
    [
      `(size = type - 0xa0) >= 0 && size < 32 && at + size < end && (${target} = decoder.text(at + 1, at + 1 + size)) !== undefined`,
      target,
      "1 + size",
    ],
    [
      `type === 0xd9 && at + 1 < end && at + 1 + (size = bytes[at + 1]) < end && (${target} = decoder.text(at + 2, at + 2 + size)) !== undefined`,
      target,
      "2 + size",
    ],
  ],
  number: () => [
    ["type < 0x80", "type", 1],
    sized(0xcb, 9, "view.getFloat64(at + 1)"),
    sized(0xcc, 2, "bytes[at + 1]"),
    sized(0xcd, 3, "view.getUint16(at + 1)"),
    sized(0xce, 5, "view.getUint32(at + 1)"),
  ],
  boolean: () => [["type === 0xc2 || type === 0xc3", "type === 0xc3", 1]],
  date: () => [
    [
      "type === 0xd7 && at + 10 <= end && bytes[at + 1] === 0xff && (size = view.getUint32(at + 2) >>> 2) < 1e9",
      "new Date(((bytes[at + 5] & 3) * 2 ** 32 + view.getUint32(at + 6)) * 1000 + Math.floor(size / 1e6))",
      10,
    ],
  ],
};

/** Code that reads the value at `at` into `target`, and moves `at` past it. */
function readInto(target: string, shape: Shape, order: KeyOrder, scope: Scope): string {
  const by = (read: string): string => `{ decoder.at = at; ${target} = ${read}; at = decoder.at; }`;
  if (shape === undefined) return by("decoder.value(depth - 1)");
  if (typeof shape === "object" && !("words" in shape)) {
    scope[`read_${target}`] = readerFor(shape, order);
    return by(`read_${target}(decoder, depth - 1)`);
  }
  const forms =
    typeof shape === "string"
      ? FORMS[shape](target)
      : shape.words.map((word): Form => [matches(encode(word)), JSON.stringify(word), encode(word).length]);
  const branches = [...forms, ["type === 0xc0", "null", 1]].map(
    ([test, value, size]) => `if (${test}) { ${target} = ${value}; at += ${size}; } else`,
  );
  // No value starts with c1.
  return `type = at < end ? bytes[at] : 0xc1; ${branches.join(" ")} ${by("decoder.value(depth - 1)")}`;
}

function arrayReader(shape: ArrayShape, order: KeyOrder): ReadValue | undefined {
  const scope = {};
  return generate(
    `function readArray(decoder, depth) {
      ${readCount(0x90, 0xdc)}
      decoder.enter(count, depth);
      const items = new Array(count);
      for (let i = 0; i < count; i++) {
        let item;
        ${readInto("item", shape.item, order, scope)}
        items[i] = item;
      }
      decoder.at = at;
      return items;
    }`,
    scope,
  );
}

/** One shape for a key that several variants have. */
function commonShape(shapes: Shape[]): Shape {
  const words = shapes.map((shape) => (typeof shape === "object" && "words" in shape ? shape.words : undefined));
  if (words.every((each) => each !== undefined)) return { words: [...new Set(words.flat())] };
  return shapes.every((shape) => JSON.stringify(shape) === JSON.stringify(shapes[0])) ? shapes[0] : undefined;
}

/** Code that returns the object if the keys that were read are those of `fields`. The value of key `i` of `keys` is in `v{i}`. */
function build(fields: FieldShape[], keys: string[]): string {
  const named = fields.map(({ key, optional }) => ({
    key: JSON.stringify(key),
    name: `v${keys.indexOf(key)}`,
    optional,
  }));
  const others = keys.flatMap((key, i) => (fields.some((field) => field.key === key) ? [] : `v${i} === undefined`));
  const tests = [...named.filter(({ optional }) => !optional).map(({ name }) => `${name} !== undefined`), ...others];
  // The keys up to the first optional key make the literal, and the others are set one by one.
  const firstOptional = named.findIndex(({ optional }) => optional);
  const inLiteral = firstOptional < 0 ? named.length : firstOptional;
  return `if (${tests.join(" && ") || true}) {
    const object = { ${named.slice(0, inLiteral).map(({ key, name }) => `${key}: ${name}`)} };
    ${named
      .slice(inLiteral)
      .map(({ key, name }) => `if (${name} !== undefined) object[${key}] = ${name};`)
      .join("\n")}
    decoder.at = at;
    return object;
  }`;
}

/** Reads an object that has the keys of one of the variants. */
function objectReader(variants: ObjectShape[], order: KeyOrder): ReadValue | undefined {
  const scope = {};
  const all = variants.flatMap(({ fields }) => fields);
  const keys = [...new Set(all.map(({ key }) => key))];
  // The keys are tried in turn, so keys in the shape's order take one pass. Keys in another order take several.
  const steps = keys.map((key, i) => {
    const shape = commonShape(all.filter((field) => field.key === key).map((field) => field.shape));
    return `if (count > 0 && ${matches(encode(key))}) {
      count--;
      at += ${encode(key).length};
      ${readInto(`v${i}`, shape, order, scope)}
    }`;
  });
  const passes =
    order === "wire"
      ? steps.join("\n")
      : `for (let before = -1; count > 0 && count !== before; ) { before = count; ${steps.join("\n")} }`;
  const inKeyOrder = (fields: FieldShape[]): FieldShape[] =>
    fields.toSorted((a, b) => keys.indexOf(a.key) - keys.indexOf(b.key));
  return generate(
    `function readObject(decoder, depth) {
      ${readCount(0x80, 0xde)}
      const budget = decoder.budget, heavy = decoder.heavy;
      decoder.enter(count * 2, depth);
      let ${keys.map((_, i) => `v${i}`)};
      ${passes}
      if (count === 0) {
        ${variants.map(({ fields }) => build(inKeyOrder(fields), keys)).join("\n")}
      }
      decoder.at = start;
      decoder.budget = budget;
      decoder.heavy = heavy;
      return decoder.value(depth);
    }`,
    scope,
  );
}
