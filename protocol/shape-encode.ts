// The fast lane for writing: an object's keys are ready as bytes.
// A value that differs from its shape goes to the general encoder, so the bytes are always the same.

import { generate } from "./generate.js";
import { encode, type WriteValue, writeAny, writeArrayHeader, writeMapHeader } from "./msgpack-encode.js";
import type { ArrayShape, ObjectShape, Shape } from "./shape.js";

export function writerFor(shape: Shape): WriteValue {
  if (shape === undefined) return writeAny;
  return ("item" in shape ? arrayWriter(shape) : objectWriter(shape)) ?? writeAny;
}

function arrayWriter(shape: ArrayShape): WriteValue | undefined {
  return generate(
    `(writer, value, depth = 0) => {
      if (!Array.isArray(value)) return writeAny(writer, value, depth);
      const count = value.length;
      writeArrayHeader(writer, count);
      for (let i = 0; i < count; i++) writeItem(writer, value[i], depth + 1);
    }`,
    { writeAny, writeArrayHeader, writeItem: writerFor(shape.item) },
  );
}

/** Code that writes a key four bytes at a time. What it writes past the key's end is overwritten by the value. */
function writeKey(key: string): string {
  const bytes = encode(key);
  const padded = Buffer.concat([bytes], Math.ceil(bytes.length / 4) * 4);
  let code = `writer.reserve(${padded.length});`;
  for (let at = 0; at < padded.length; at += 4) {
    code += `writer.view.setInt32(writer.at + ${at}, ${padded.readInt32LE(at)}, true);`;
  }
  return `${code} writer.at += ${bytes.length};`;
}

function objectWriter({ fields }: ObjectShape): WriteValue | undefined {
  const scope: Record<string, unknown> = { writeAny, writeMapHeader };
  const reads = fields.map(({ key }, i) => {
    const quoted = JSON.stringify(key);
    return `let v${i};
      if (matched < keys.length && keys[matched] === ${quoted}) {
        matched++;
        v${i} = value[${quoted}];
        if (v${i} !== undefined) count++;
      }`;
  });
  const writes = fields.map(({ key, shape }, i) => {
    scope[`write${i}`] = writerFor(shape);
    return `if (v${i} !== undefined) { ${writeKey(key)} write${i}(writer, v${i}, depth + 1); }`;
  });
  return generate(
    `(writer, value, depth = 0) => {
      if (typeof value !== "object" || value === null || value.constructor !== Object) return writeAny(writer, value, depth);
      const keys = Object.keys(value);
      let matched = 0, count = 0;
      ${reads.join("\n")}
      if (matched !== keys.length) return writeAny(writer, value, depth);
      writeMapHeader(writer, count);
      ${writes.join("\n")}
    }`,
    scope,
  );
}
