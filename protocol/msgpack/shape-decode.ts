// The fast lane for reading: matches an object's keys as bytes, and builds it as a literal.
// An object that turns out to differ is read again by the general decoder, so the result is always the same.

import { generate } from "../bytes/generate.js";
import { readUtf8 } from "../bytes/utf8.js";
import { type ReadValue, readAny } from "./decode.js";
import { encode } from "./encode.js";
import type { ArrayShape, ObjectShape, Shape } from "./shape.js";

export function readerFor(shape: Shape): ReadValue {
  if (typeof shape !== "object") return readAny;
  return ("item" in shape ? arrayReader(shape) : objectReader(shape)) ?? readAny;
}

/** Code that sets `count` from a container's header, or leaves the value to the general decoder. */
const readCount = (fixed: number, wide: number): string => `
  const bytes = decoder.bytes, view = decoder.view(), start = decoder.at, end = decoder.end;
  const type = start < end ? bytes[start] : 0;
  let count, at, size;
  if (type >= ${fixed} && type < ${fixed + 16}) { count = type - ${fixed}; decoder.at = start + 1; }
  else if (type === ${wide} || type === ${wide + 1}) { decoder.at = start + 1; count = decoder.unsigned(2 << (type - ${wide})); }
  else return decoder.value(depth);`;

/** Code that reads a value into `target`. The commonest forms of a string and a number are read on the spot. */
function readInto(target: string, shape: Shape, scope: Record<string, unknown>): string {
  const general = `${target} = decoder.value(depth - 1);`;
  if (shape === undefined) return general;
  if (shape === "string") {
    return `at = decoder.at; size = bytes[at] - 0xa0;
      if (size >= 0 && size < 32 && at + size < end && (${target} = readUtf8(bytes, at + 1, at + 1 + size)) !== undefined) decoder.at = at + 1 + size;
      else ${general}`;
  }
  if (shape === "number") {
    return `at = decoder.at;
      if (at < end && bytes[at] < 0x80) { ${target} = bytes[at]; decoder.at = at + 1; }
      else if (at + 9 <= end && bytes[at] === 0xcb) { ${target} = view.getFloat64(at + 1); decoder.at = at + 9; }
      else ${general}`;
  }
  scope[`read_${target}`] = readerFor(shape);
  return `${target} = read_${target}(decoder, depth - 1);`;
}

/** Code that says whether these bytes stand at `at`, comparing four at a time where it can. */
function matches(expected: Buffer): string {
  if (expected.length < 4) return [...expected].map((byte, i) => `bytes[at + ${i}] === ${byte}`).join(" && ");
  const places = Array.from({ length: Math.ceil(expected.length / 4) }, (_, i) => Math.min(i * 4, expected.length - 4));
  return places.map((i) => `view.getInt32(at + ${i}, true) === ${expected.readInt32LE(i)}`).join(" && ");
}

function arrayReader(shape: ArrayShape): ReadValue | undefined {
  const scope = { readUtf8 };
  return generate(
    `(decoder, depth) => {
      ${readCount(0x90, 0xdc)}
      decoder.enter(count, depth);
      const items = new Array(count);
      for (let i = 0; i < count; i++) {
        let item;
        ${readInto("item", shape.item, scope)}
        items[i] = item;
      }
      return items;
    }`,
    scope,
  );
}

function objectReader({ fields }: ObjectShape): ReadValue | undefined {
  const scope = { readUtf8 };
  // The keys up to the first optional one make the literal, and the others are set in the order in which they came.
  const firstOptional = fields.findIndex((field) => field.optional);
  const inLiteral = firstOptional < 0 ? fields.length : firstOptional;
  const steps = fields.map(({ key, optional, shape }, i) => {
    const expected = encode(key);
    return `at = decoder.at;
      let v${i};
      if (count > 0 && at + ${expected.length} <= end && ${matches(expected)}) {
        count--;
        decoder.at = at + ${expected.length};
        ${readInto(`v${i}`, shape, scope)}
      }${optional ? "" : " else break lane;"}`;
  });
  const keys = fields.map((field) => JSON.stringify(field.key));
  const literal = keys.slice(0, inLiteral).map((key, i) => `${key}: v${i}`);
  const rest = keys.map((key, i) => `if (v${i} !== undefined) object[${key}] = v${i};`).slice(inLiteral);
  return generate(
    `(decoder, depth) => {
      ${readCount(0x80, 0xde)}
      const budget = decoder.budget;
      lane: {
        decoder.enter(count * 2, depth);
        ${steps.join("\n")}
        if (count !== 0) break lane;
        const object = { ${literal.join(", ")} };
        ${rest.join("\n")}
        return object;
      }
      decoder.at = start;
      decoder.budget = budget;
      return decoder.value(depth);
    }`,
    scope,
  );
}
