import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { encode } from "respack/protocol";
import { Writer } from "#dist/protocol/bytes/writer";
import { Decoder, readAny } from "#dist/protocol/msgpack/decode";
import { writeAny } from "#dist/protocol/msgpack/encode";
import { shapeOf } from "#dist/protocol/msgpack/shape";
import { readerFor } from "#dist/protocol/msgpack/shape-decode";
import { writerFor } from "#dist/protocol/msgpack/shape-encode";
import { shapeOfValues } from "#dist/protocol/msgpack/shape-learn";
import { order } from "../fixtures/order.js";
import { share } from "../support/effort.js";
import { Peer, request } from "../support/peer.js";
import { runs, text, values } from "../support/properties.js";
import { DEMO_SOURCE, served } from "../support/servers.js";

const keys = fc.oneof(
  fc.constantFrom(
    "a",
    "b",
    "0",
    "7",
    "",
    "constructor",
    "toString",
    "__proto__",
    '"};throw 1;//',
    "\\",
    "\u2028",
    "é😀",
    "k".repeat(40),
  ),
  fc.string(),
);

const { schema: schemas } = fc.letrec((tie) => ({
  schema: fc.oneof(
    { maxDepth: 3, depthSize: "xlarge" },
    fc.constantFrom(
      { type: "string" },
      { type: "integer" },
      { type: ["boolean", "null"] },
      { "x-msgpack": "timestamp" },
      {},
    ),
    fc.record({ enum: fc.array(keys, { minLength: 1, maxLength: 3 }) }),
    fc
      .array(fc.array(fc.tuple(keys, tie("schema")), { maxLength: 3 }), { minLength: 2, maxLength: 3 })
      .map((variants) => ({
        oneOf: variants.map((fields, i) => ({
          properties: Object.fromEntries([...fields, ["kind", { const: `kind${i}` }]]),
          required: ["kind", ...fields.slice(1).map(([key]) => key)],
        })),
      })),
    fc.record({ items: tie("schema") }),
    tie("schema").map((schema) => ({ anyOf: [schema, { type: "null" }] })),
    {
      weight: 4,
      arbitrary: fc.array(fc.tuple(keys, tie("schema"), fc.boolean()), { maxLength: 18 }).map((fields) => ({
        properties: Object.fromEntries(fields.map(([key, schema]) => [key, schema])),
        required: fields.filter((field) => field[2]).map(([key]) => key),
      })),
    },
  ),
}));

/** A value that mostly fits its schema, and now and then has a key missing, added, moved or of another type. */
function valueFor(schema, pick) {
  const odd = () => pick(fc.nat, 14) === 7;
  if (odd()) return pick(() => values);
  if (schema.anyOf) return odd() ? null : valueFor(schema.anyOf[0], pick);
  if (schema.oneOf) return valueFor(pick(fc.constantFrom, ...schema.oneOf), pick);
  if (schema.enum || schema.const) return pick(fc.constantFrom, ...(schema.enum ?? [schema.const]));
  if (Array.isArray(schema.type)) return pick(fc.constantFrom, true, false, null);
  if (schema["x-msgpack"])
    return new Date(
      pick(() =>
        fc.oneof(
          fc.maxSafeNat().map((n) => n % 2 ** 44),
          fc.integer().map((n) => n * 1000),
        ),
      ),
    );
  if (schema.items) return Array.from({ length: pick(fc.nat, 3) }, () => valueFor(schema.items, pick));
  if (!schema.properties)
    return schema.type === "string"
      ? pick(() => text)
      : pick(() =>
          fc.oneof(
            fc.nat(300),
            fc.nat(),
            fc.double(),
            fc.constantFrom(-0, 127, 128, 255, 256, 65_535, 65_536, Number.NaN),
          ),
        );
  const entries = Object.entries(schema.properties)
    .filter(([key]) => (schema.required.includes(key) ? !odd() : pick(fc.boolean)))
    .map(([key, field]) => [key, odd() ? undefined : valueFor(field, pick)]);
  if (odd()) entries.reverse();
  if (odd()) entries.push(["extra", 1]);
  return Object.fromEntries(entries);
}

function outcome(read, input, depth, budget) {
  const decoder = new Decoder();
  decoder.budget = budget;
  try {
    // Followed by more of the same, so that reading past the end would find something plausible.
    const value = decoder.read(Buffer.concat([input, input]), 0, input.length, depth, read);
    return { value, again: encode(value), budget: decoder.budget };
  } catch (error) {
    return { error: error.message, name: error.name };
  }
}

function written(write, value) {
  const writer = new Writer();
  write(writer, value);
  return writer.take();
}

test("the fast lane agrees with the general codec on random schemas and values, wrong ones included", () => {
  let lanes = 0;
  fc.assert(
    fc.property(schemas, fc.gen(), (schema, pick) => {
      const shape = shapeOf(schema);
      const [read, write] = [readerFor(shape), writerFor(shape)];
      if (read !== readAny && write !== writeAny) lanes++;
      const value = valueFor(schema, pick);
      const input = written(writeAny, value);
      assert.deepEqual(written(write, value), input);
      const seen = shapeOfValues([value, valueFor(schema, pick)]);
      const [learnt, inAnyOrder] = [readerFor(seen), readerFor(shape, "any")];
      assert.deepEqual(written(writerFor(seen), value), input);
      const damaged = Buffer.from(input);
      damaged[pick(fc.nat, input.length - 1)] = pick(fc.nat, 255);
      for (const each of [input, damaged, input.subarray(0, pick(fc.nat, input.length))]) {
        for (const [depth, budget] of [
          [128, 1e6],
          [pick(fc.nat, 3), pick(fc.nat, 40)],
        ]) {
          const general = outcome(readAny, each, depth, budget);
          assert.deepEqual(outcome(read, each, depth, budget), general);
          assert.deepEqual(outcome(learnt, each, depth, budget), general);
          assert.deepEqual({ ...outcome(inAnyOrder, each, depth, budget), again: 0 }, { ...general, again: 0 });
        }
      }
    }),
    runs(800),
  );
  assert.ok(lanes > share(250), `only ${lanes} schemas had a fast lane`);
});

test("without code generation and WebAssembly, calls work all the same", async () => {
  await using server = await served(DEMO_SOURCE, [], {
    env: { NODE_OPTIONS: "--disallow-code-generation-from-strings --jitless" },
  });
  using peer = await Peer.open(server);
  assert.deepEqual(await peer.replies(2, request("echo.order", order), request("add", 1, 2)), [order, 3]);
  assert.equal(await peer.call("echo.text", "é😀".repeat(50)), "é😀".repeat(50));
});
