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

/** A form of a value that is written on the spot: when it applies, the code that writes it at `at`, and its size. */
type Form = [test: string, write: string, size: number];

/** Code that stores these bytes at `at`, four at a time. What it writes past their end is overwritten later. */
function store(bytes: Buffer): string {
  const padded = Buffer.concat([bytes], Math.ceil(bytes.length / 4) * 4);
  const words = Array.from({ length: padded.length / 4 }, (_, i) => padded.readInt32LE(i * 4));
  return words.map((word, i) => `view.setInt32(at + ${i * 4}, ${word}, true);`).join(" ");
}

const constant = (name: string, value: unknown): Form => [
  `${name} === ${JSON.stringify(value)}`,
  store(encode(value)),
  encode(value).length,
];

function formsOf(name: string, shape: Shape): Form[] {
  if (shape === "boolean") return [constant(name, true), constant(name, false)];
  if (typeof shape === "object" && "words" in shape) return shape.words.map((word) => constant(name, word));
  if (shape !== "number") return [];
  const isNumber = `typeof ${name} === "number"`;
  return [
    [`${isNumber} && !Number.isInteger(${name})`, `view.setUint8(at, 0xcb); view.setFloat64(at + 1, ${name});`, 9],
    [`${isNumber} && ${name} > 0 && ${name} < 0x80`, `view.setUint8(at, ${name});`, 1],
    [
      `${isNumber} && ${name} > 0xff && ${name} < 0x10000`,
      `view.setUint8(at, 0xcd); view.setUint16(at + 1, ${name});`,
      3,
    ],
  ];
}

/** The simple values that a function writes: how to tell them, and the function. */
const CALLS: Record<string, (name: string) => string> = {
  string: (name) => `if (typeof ${name} === "string") writeString(writer, ${name}); else`,
  number: (name) => `if (typeof ${name} === "number") writeNumber(writer, ${name}); else`,
  date: (name) => `if (${name} instanceof Date) writeDate(writer, ${name}); else`,
};

/** Code that writes `key` and the value called `name`. V8 inlines only so many calls, so the commonest steps are spelled out. */
function writeFrom(key: Buffer, name: string, shape: Shape, scope: Record<string, unknown>): string {
  scope[`write_${name}`] = writerFor(shape);
  const forms = [...formsOf(name, shape), constant(name, null)];
  const room = key.length + Math.max(...forms.map(([, , size]) => size)) + 3;
  return `if (writer.at + ${room} > writer.bytes.length) writer.reserve(${room});
    view = writer.view; at = writer.at;
    ${store(key)} at += ${key.length};
    ${forms.map(([test, write, size]) => `if (${test}) { ${write} writer.at = at + ${size}; } else`).join(" ")} {
      writer.at = at;
      ${(typeof shape === "string" && CALLS[shape]?.(name)) || ""} write_${name}(writer, ${name}, depth + 1);
    }`;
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
        ${writeFrom(Buffer.alloc(0), "item", shape.item, scope)}
      }
    }`,
    scope,
  );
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
    ({ key, shape }, i) => `if (v${i} !== undefined) { ${writeFrom(encode(key), `v${i}`, shape, scope)} }`,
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
