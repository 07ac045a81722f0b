// The fast lane for reading: matches an object's keys as bytes, and builds it as a literal.
// An object that turns out to differ is read again by the general decoder, so the result is always the same.

import { generate } from "./generate.js";
import { type ReadValue, readAny } from "./msgpack-decode.js";
import { encode } from "./msgpack-encode.js";
import type { ArrayShape, ObjectShape, Shape } from "./shape.js";

export function readerFor(shape: Shape): ReadValue {
  if (shape === undefined) return readAny;
  return ("item" in shape ? arrayReader(shape) : objectReader(shape)) ?? readAny;
}

/** Code that sets `count` from a container's header, or leaves the value to the general decoder. */
const readCount = (fixed: number, wide: number): string => `
  const bytes = decoder.bytes, start = decoder.at, end = decoder.end;
  const type = start < end ? bytes[start] : 0;
  let count;
  if (type >= ${fixed} && type < ${fixed + 16}) { count = type - ${fixed}; decoder.at = start + 1; }
  else if (type === ${wide} || type === ${wide + 1}) { decoder.at = start + 1; count = decoder.unsigned(2 << (type - ${wide})); }
  else return decoder.value(depth);`;

function arrayReader(shape: ArrayShape): ReadValue | undefined {
  return generate(
    `(decoder, depth) => {
      ${readCount(0x90, 0xdc)}
      decoder.enter(count, depth);
      const items = new Array(count);
      for (let i = 0; i < count; i++) items[i] = readItem(decoder, depth - 1);
      return items;
    }`,
    { readItem: readerFor(shape.item) },
  );
}

function objectReader({ fields }: ObjectShape): ReadValue | undefined {
  const scope: Record<string, ReadValue> = {};
  // The keys up to the first optional one make the literal, and the others are set in the order in which they came.
  const firstOptional = fields.findIndex((field) => field.optional);
  const inLiteral = firstOptional < 0 ? fields.length : firstOptional;
  const steps = fields.map(({ key, optional, shape }, i) => {
    const expected = [...encode(key)];
    const sameBytes = expected.map((byte, k) => `bytes[at + ${k}] === ${byte}`).join(" && ");
    if (shape !== undefined) scope[`read${i}`] = readerFor(shape);
    const value = shape === undefined ? "decoder.value(depth - 1)" : `read${i}(decoder, depth - 1)`;
    return `at = decoder.at;
      let v${i};
      if (count > 0 && at + ${expected.length} <= end && ${sameBytes}) {
        count--;
        decoder.at = at + ${expected.length};
        v${i} = ${value};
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
        let at;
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
