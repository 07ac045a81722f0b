// The fast lane for writing: an object's keys are ready as bytes.
// A value that differs from its shape goes to the general encoder, so the bytes are always the same.

import { generate } from "../bytes/generate.js";
import {
  encode,
  type WriteValue,
  writeAny,
  writeArrayHeader,
  writeDate,
  writeMapHeader,
  writeNumber,
  writeString,
} from "./encode.js";
import type { ArrayShape, ObjectShape, Shape, UnionShape } from "./shape.js";

export function writerFor(shape: Shape): WriteValue {
  if (typeof shape !== "object" || "words" in shape) return writeAny;
  return (
    ("item" in shape ? arrayWriter(shape) : "fields" in shape ? objectWriter(shape) : unionWriter(shape)) ?? writeAny
  );
}

const WRITERS = { writeAny, writeString, writeNumber, writeDate, writeArrayHeader, writeMapHeader };

/** A form of a value that is written on the spot: when it applies, and the code that writes it. */
type Form = [test: string, write: string];

const writeByte = (byte: string): string => `writer.reserve(1); writer.bytes[writer.at++] = ${byte};`;

function formsOf(name: string, shape: Shape): Form[] {
  if (shape === "string") return [[`typeof ${name} === "string"`, `writeString(writer, ${name});`]];
  if (shape === "number") return [[`typeof ${name} === "number"`, `writeNumber(writer, ${name});`]];
  if (shape === "boolean") return [[`typeof ${name} === "boolean"`, writeByte(`${name} ? 0xc3 : 0xc2`)]];
  if (shape === "date") return [[`${name} instanceof Date`, `writeDate(writer, ${name});`]];
  return shape !== undefined && "words" in shape
    ? shape.words.map((word) => [`${name} === ${JSON.stringify(word)}`, writeText(word)])
    : [];
}

/** Code that writes the value called `name`. */
function writeFrom(name: string, shape: Shape, scope: Record<string, unknown>): string {
  scope[`write_${name}`] = writerFor(shape);
  const forms = [...formsOf(name, shape), [`${name} === null`, writeByte("0xc0")]];
  return `${forms.map(([test, write]) => `if (${test}) { ${write} } else`).join(" ")} write_${name}(writer, ${name}, depth + 1);`;
}

function unionWriter({ tag, variants }: UnionShape): WriteValue | undefined {
  const writers = variants.map(({ shape }, i) => [`write${i}`, writerFor(shape)]);
  const cases = variants.map(
    ({ tags }, i) =>
      `${tags.map((each) => `case ${JSON.stringify(each)}:`).join(" ")} return write${i}(writer, value, depth);`,
  );
  return generate(
    `function writeUnion(writer, value, depth = 0) {
      switch (value?.[${JSON.stringify(tag)}]) { ${cases.join("\n")} }
      writeAny(writer, value, depth);
    }`,
    { writeAny, ...Object.fromEntries(writers) },
  );
}

function arrayWriter(shape: ArrayShape): WriteValue | undefined {
  const scope = { ...WRITERS };
  return generate(
    `function writeArray(writer, value, depth = 0) {
      if (!Array.isArray(value)) return writeAny(writer, value, depth);
      const count = value.length;
      let view, at;
      writeArrayHeader(writer, count);
      for (let i = 0; i < count; i++) {
        const item = value[i];
        ${writeFrom("item", shape.item, scope)}
      }
    }`,
    scope,
  );
}

/** Code that writes a known string four bytes at a time. What it writes past the string's end is overwritten later. */
function writeText(text: string): string {
  const bytes = encode(text);
  const padded = Buffer.concat([bytes], Math.ceil(bytes.length / 4) * 4);
  let code = `writer.reserve(${padded.length}); view = writer.view; at = writer.at;`;
  for (let at = 0; at < padded.length; at += 4) {
    code += `view.setInt32(at + ${at}, ${padded.readInt32LE(at)}, true);`;
  }
  return `${code} writer.at = at + ${bytes.length};`;
}

function objectWriter({ fields }: ObjectShape): WriteValue | undefined {
  const scope = { ...WRITERS };
  const reads = fields.map(({ key }, i) => {
    const quoted = JSON.stringify(key);
    return `let v${i};
      if (matched < keys.length && keys[matched] === ${quoted}) {
        matched++;
        v${i} = value[${quoted}];
        if (typeof v${i} === "function") return writeAny(writer, value, depth);
        if (v${i} !== undefined) count++;
      }`;
  });
  const writes = fields.map(
    ({ key, shape }, i) => `if (v${i} !== undefined) { ${writeText(key)} ${writeFrom(`v${i}`, shape, scope)} }`,
  );
  return generate(
    `function writeObject(writer, value, depth = 0) {
      if (typeof value !== "object" || value === null || value.constructor !== Object || typeof value.toJSON === "function")
        return writeAny(writer, value, depth);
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
