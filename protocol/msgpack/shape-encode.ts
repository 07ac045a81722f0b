// The fast lane for writing: an object's keys are ready as bytes.
// A value that differs from its shape goes to the general encoder, so the bytes are always the same.

import { generate } from "../bytes/generate.js";
import {
  encode,
  type WriteValue,
  writeAny,
  writeArrayHeader,
  writeMapHeader,
  writeNumber,
  writeString,
} from "./encode.js";
import type { ArrayShape, ObjectShape, Shape } from "./shape.js";

export function writerFor(shape: Shape): WriteValue {
  if (typeof shape !== "object") return writeAny;
  return ("item" in shape ? arrayWriter(shape) : objectWriter(shape)) ?? writeAny;
}

const WRITERS = { writeAny, writeString, writeNumber, writeArrayHeader, writeMapHeader };

/** Code that writes the value called `name`. */
function writeFrom(name: string, shape: Shape, scope: Record<string, unknown>): string {
  scope[`write_${name}`] = writerFor(shape);
  const general = `write_${name}(writer, ${name}, depth + 1);`;
  if (typeof shape !== "string") return general;
  return `if (typeof ${name} === "${shape}") ${shape === "string" ? "writeString" : "writeNumber"}(writer, ${name}); else ${general}`;
}

function arrayWriter(shape: ArrayShape): WriteValue | undefined {
  const scope = { ...WRITERS };
  return generate(
    `(writer, value, depth = 0) => {
      if (!Array.isArray(value)) return writeAny(writer, value, depth);
      const count = value.length;
      writeArrayHeader(writer, count);
      for (let i = 0; i < count; i++) {
        const item = value[i];
        ${writeFrom("item", shape.item, scope)}
      }
    }`,
    scope,
  );
}

/** Code that writes a key four bytes at a time. What it writes past the key's end is overwritten by the value. */
function writeKey(key: string): string {
  const bytes = encode(key);
  const padded = Buffer.concat([bytes], Math.ceil(bytes.length / 4) * 4);
  let code = `writer.reserve(${padded.length}); view = writer.view; at = writer.at;`;
  for (let at = 0; at < padded.length; at += 4) {
    code += `view.setInt32(at + ${at}, ${padded.readInt32LE(at)}, true);`;
  }
  return `${code} writer.at = at + ${bytes.length};`;
}

function objectWriter({ fields }: ObjectShape): WriteValue | undefined {
  const scope = { ...WRITERS };
  const reads = fields.map(({ key, shape }, i) => {
    const quoted = JSON.stringify(key);
    return `let v${i};
      if (matched < keys.length && keys[matched] === ${quoted}) {
        matched++;
        v${i} = value[${quoted}];
        ${shape === undefined ? `if (typeof v${i} === "function") return writeAny(writer, value, depth);` : ""}
        if (v${i} !== undefined) count++;
      }`;
  });
  const writes = fields.map(
    ({ key, shape }, i) => `if (v${i} !== undefined) { ${writeKey(key)} ${writeFrom(`v${i}`, shape, scope)} }`,
  );
  return generate(
    `(writer, value, depth = 0) => {
      if (typeof value !== "object" || value === null || value.constructor !== Object) return writeAny(writer, value, depth);
      const keys = Object.keys(value);
      let matched = 0, count = 0, view, at;
      ${reads.join("\n")}
      if (matched !== keys.length) return writeAny(writer, value, depth);
      writeMapHeader(writer, count);
      ${writes.join("\n")}
    }`,
    scope,
  );
}
