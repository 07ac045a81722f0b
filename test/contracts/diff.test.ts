import assert from "node:assert/strict";
import { test } from "node:test";
import { toStandardJsonSchema as valibot } from "@valibot/to-json-schema";
import { type } from "arktype";
import { Schema as S } from "effect";
import { command } from "respack";
import * as v from "valibot";
import { z } from "zod";
import { z as z3 } from "zod3";
import { diff } from "#dist/contract/diff/diff";
import { contractFor } from "../support/contracts.js";

const lineOf = ({ verdict, path, message, serversFirst }) =>
  `${verdict}${verdict === "safe" && serversFirst ? ", servers first" : ""} | ${path} | ${message}`;

/** The changes between two forms of one command. */
async function changes(before, after, [oldApp, newApp] = [{}, {}]) {
  const contractOf = (builder, app) => contractFor(builder ? { c: builder.run(() => {}) } : {}, app);
  return diff(await contractOf(before, oldApp), await contractOf(after, newApp)).map(lineOf);
}

const base = command().returns(z.null());
const taking = (schema) => base.arg("a", schema);
const giving = (schema) => command().returns(schema);
const effect = (schema) => S.toStandardJSONSchemaV1(S.toStandardSchemaV1(schema));
const text = z.string();
const treeOf = (name) => {
  const tree = z.object({
    name,
    get children() {
      return z.array(tree);
    },
  });
  return tree;
};
const card = z.object({ kind: z.literal("card"), number: text });
const cash = z.object({ kind: z.literal("cash") });

const CASES = {
  "a removed command": [base, undefined, "breaking |  | the command is gone"],
  "a new command": [undefined, base, "safe, servers first |  | the command is new"],
  "two swapped arguments of one type": [
    base.arg("from", text).arg("to", text),
    base.arg("to", text).arg("from", text),
    "breaking | from | the argument's position was 1, and is now 2",
    "breaking | to | the argument's position was 2, and is now 1",
  ],
  "a renamed argument": [
    taking(text),
    base.arg("b", text),
    "breaking | a | the name that HTTP callers use was a, and is now b",
  ],
  "a new required argument": [base, taking(text), "breaking | a | the argument is new, and is required"],
  "a new optional argument": [
    base,
    taking(text.optional()),
    "safe, servers first | a | the argument is new, and is optional",
  ],
  "an argument that loses its default": [
    taking(text.default("x")),
    taking(text),
    "breaking | a | the argument was optional, and is now required",
  ],
  "an argument whose null becomes a default": [
    taking(z.int().nullable()),
    taking(z.int().default(10)),
    "breaking | a | the type was integer or null, and is now integer",
  ],
  "an argument that keeps null and gains a default": [
    taking(z.int().nullable()),
    taking(z.int().nullable().default(10)),
    "safe, servers first | a | the argument was required, and is now optional",
  ],
  "an optional argument that gains a default": [taking(z.int().optional()), taking(z.int().default(10))],
  "a changed union with a number in Effect": [
    giving(effect(S.Struct({ m: S.NullOr(S.Number) }))),
    giving(effect(S.Struct({ m: S.Union([S.Number, S.Boolean]) }))),
    "breaking | result.m | the type was number or null, and is now number or boolean",
  ],
  "a field that no longer takes undefined in ArkType": [
    taking(type({ list: type({ n: "string | undefined" }).array() })),
    taking(type({ list: type({ n: "string" }).array() })),
    "breaking | a.list[].n | the field was optional, and is now required",
  ],
  "an item that no longer takes undefined in ArkType": [
    taking(type({ n: "string | undefined", list: "(string | undefined)[]" })),
    taking(type({ n: "string | undefined", list: "string[]" })),
    "unknown | a | the code that converts it is gone",
  ],
  "an object that no longer keeps other keys, however its library says so": [
    taking(z.object({ n: text }).meta({ additionalProperties: true })),
    taking(z.object({ n: text })),
    "breaking | a | any other key was kept, and is now dropped",
  ],
  "a tighter bound on an input": [
    taking(z.int().max(100)),
    taking(z.int().max(10)),
    "breaking | a | the maximum was 100, and is now 10",
  ],
  "a wider bound on an input": [
    taking(text.max(10)),
    taking(text.max(100)),
    "safe, servers first | a | the greatest length was 10, and is now 100",
  ],
  "a wider bound on a result": [
    giving(z.array(text).min(1)),
    giving(z.array(text)),
    "breaking | result | the least length was 1, and is now 0",
  ],
  "a changed type": [taking(text), taking(z.int()), "breaking | a | the type was string, and is now integer"],
  "a date that becomes text": [
    giving(z.date()),
    giving(z.iso.datetime()),
    "breaking | result | the type was date, and is now string",
  ],
  "a renamed field of a result": [
    giving(z.object({ total: z.int() })),
    giving(z.object({ sum: z.int() })),
    "breaking | result.total | the field is gone",
  ],
  "a newly nullable field of a result": [
    giving(z.object({ lines: z.array(z.object({ sku: text })) })),
    giving(z.object({ lines: z.array(z.object({ sku: text.nullable() })) })),
    "breaking | result.lines[].sku | the type was string, and is now string or null",
  ],
  "a new field of a result": [
    giving(z.object({})),
    giving(z.object({ note: text })),
    "safe, servers first | result.note | the field is new, and is required",
  ],
  "a field that an input no longer reads": [
    taking(z.object({ note: text.optional() })),
    taking(z.object({})),
    "breaking | a.note | the field is gone",
  ],
  "a new enum value in a result": [
    giving(z.enum(["open", "paid"])),
    giving(z.enum(["open", "paid", "lost"])),
    'breaking | result | the value "lost" is new',
  ],
  "a new enum value in an input": [
    taking(z.enum(["open"])),
    taking(z.enum(["open", "paid"])),
    'safe, servers first | a | the value "paid" is new',
  ],
  "a new member of a result's union": [
    giving(z.discriminatedUnion("kind", [card])),
    giving(z.discriminatedUnion("kind", [card, cash])),
    'breaking | result | the member with kind "cash" is new',
  ],
  "a change inside one member of a union": [
    taking(z.discriminatedUnion("kind", [cash, card])),
    taking(z.discriminatedUnion("kind", [card.extend({ number: text.min(12) }), cash])),
    "breaking | a.number | the least length was 0, and is now 12",
  ],
  "a change inside a recursive type": [
    taking(treeOf(text)),
    taking(treeOf(text.min(1))),
    "breaking | a.name | the least length was 0, and is now 1",
  ],
  "a schema that only gains a name": [giving(card), giving(card.meta({ id: "Card" }))],
  "an unchanged recursive type": [
    taking(treeOf(text)).returns(treeOf(text)),
    taking(treeOf(text)).returns(treeOf(text)),
  ],
  "a newly needed login": [base, base.requireAuth(), "breaking |  | a login was not needed, and is now needed"],
  "lost idempotence": [base.idempotent(), base, "breaking |  | the command was idempotent, and is now not idempotent"],
  "a call that becomes a stream": [
    giving(text),
    command().yields(text),
    "breaking |  | the command was a call with one result, and is now a stream",
  ],
  "a stream's tighter input": [
    base.receives(z.number()),
    base.receives(z.number().min(0)),
    "breaking | input | the minimum was not set, and is now 0",
  ],
  "the data of a declared error": [
    base.errors({ GONE: z.object({ id: z.int() }) }),
    base.errors({ GONE: z.object({ id: text }) }),
    "breaking | GONE.id | the type was integer, and is now string",
  ],
  "a changed pattern": [
    taking(text.regex(/^a/)),
    taking(text.regex(/^[ab]/)),
    "unknown | a | the pattern was /^a/, and is now /^[ab]/",
  ],
  "a new refinement": [
    taking(text),
    taking(text.refine((given) => given !== "")),
    "unknown | a | the code that checks it is new",
  ],
  "a changed refinement": [
    taking(text.refine((given) => given !== "a")),
    taking(text.refine((given) => given !== "b")),
    "unknown | a | the code that checks it has changed",
  ],
  "a tighter bound on a date": [
    taking(z.date()),
    taking(z.date().min(new Date(0))),
    "unknown | a | the code that checks it is new",
  ],
  "an input that stops converting": [
    taking(z.coerce.number()),
    taking(z.number()),
    "breaking | a | converting other values was on, and is now off",
  ],
  "the same schema in another library": [
    taking(z.object({ at: z.date(), name: text.max(5) })),
    taking(valibot(v.object({ at: v.date(), name: v.pipe(v.string(), v.maxLength(5)) }))),
  ],
  "a finer step": [
    taking(z.number().multipleOf(0.3)),
    taking(z.number().multipleOf(0.1)),
    "safe, servers first | a | the step was 0.3, and is now 0.1",
  ],
  "a wider bound on a Set and on a bigint": [
    taking(z.tuple([z.set(text).max(1), z.bigint().lt(5n)])),
    taking(z.tuple([z.set(text).max(2), z.bigint().lte(5n)])),
    "safe, servers first | a[0] | the greatest length was 1, and is now 2",
    "safe, servers first | a[1] | the maximum was 4, and is now 5",
  ],
  "an earlier member of a union that would drop a field": [
    taking(z.object({ id: text, count: z.int() })),
    taking(z.union([z.object({ id: text }), z.object({ id: text, count: z.int() })])),
    "unknown | a.count | the field was read, and is now missing in an earlier member of the union",
  ],
  "a tighter bound before a transform in valibot": [
    taking(valibot(v.optional(v.pipe(v.string(), v.maxLength(5), v.transform(Number), v.number())))),
    taking(valibot(v.optional(v.pipe(v.string(), v.maxLength(4), v.transform(Number), v.number())))),
    "breaking | a | the greatest length was 5, and is now 4",
  ],
  "a tighter bound in ArkType": [
    taking(type({ n: "number < 10" })),
    taking(type({ n: "number < 5" })),
    "breaking | a.n | the maximum was just below 10, and is now just below 5",
  ],
};

for (const [name, [before, after, ...expected]] of Object.entries(CASES)) {
  test(`diff judges ${name}`, async () => {
    const found = await changes(before, after);
    // What is safe beside a change that breaks is not the point of that case.
    const isSafe = (line) => line.startsWith("safe");
    assert.deepEqual(expected.every(isSafe) ? found : found.filter((line) => !isSafe(line)), expected);
  });
}

test("a change to what happens before or after the described schema is not missed", async () => {
  const parsed = (most) => valibot(v.pipe(v.string(), v.transform(Number), v.number(), v.maxValue(most)));
  const pairs = [
    [parsed(100), parsed(10)],
    [valibot(v.pipe(v.string(), v.trim(), v.email())), valibot(v.pipe(v.string(), v.email()))],
    [type("string.json.parse").to({ a: "string" }), type("string.json.parse").to({ a: "string", b: "string" })],
    [text.trim().max(3), text.max(3)],
    [text.regex(/^[a-z]+$/i), text.regex(/^[a-z]+$/)],
    [z.preprocess(Number, z.number()), z.number()],
    [text.transform(Number).pipe(z.number()), text.transform(Number.parseInt).pipe(z.number())],
    [z.stringbool(), z.stringbool({ truthy: ["true"] })],
    [z.jwt(), z.jwt({ alg: "RS256" })],
    [z.map(z.int(), z.object({})), z.map(z.int(), z.object({ a: text }))],
  ];
  for (const [i, [before, after]] of pairs.entries()) {
    assert.match((await changes(taking(before), taking(after)))[0] ?? "", /^unknown/, `pair ${i}`);
    assert.doesNotMatch((await changes(taking(before), taking(before))).join(), /unknown|breaking/, `pair ${i}`);
  }
});

test("a schema that cannot be described is never called safe", async () => {
  const [same] = await changes(taking(z3.string()), taking(z3.number()));
  assert.match(same, /^unchecked \| a \| it is not described.*zod 4/);
  const [lost] = await changes(taking(text), taking(z3.string()));
  assert.equal(lost, "unknown | a | the type was string, and is now not described");
  assert.match((await changes(command(), command())).join(), /^unchecked \| result .*\.returns\(\)/);
});

test("a declared error's changed status breaks HTTP callers", async () => {
  const failing = base.errors({ NOT_FOUND: null });
  assert.deepEqual(await changes(failing, failing, [{}, { statuses: { NOT_FOUND: 404 } }]), [
    "breaking | NOT_FOUND | the HTTP status was 422, and is now 404",
  ]);
});

test("an unchanged app passes against what 0.2 wrote for it, and a changed app does not", async () => {
  const number = { anyOf: [{ type: "number" }, { type: "string", enum: ["Infinity", "-Infinity", "NaN"] }] };
  const struct = {
    type: "object",
    properties: { n: number, o: { anyOf: [...number.anyOf, { type: "null" }] } },
    required: ["n"],
    additionalProperties: true,
  };
  const object = { type: "object", properties: { a: { type: "string" } } };
  const failures = async (schema, input, output = input) => {
    const now = await contractFor({
      c: giving(schema)
        .arg("a", schema)
        .run(() => {}),
    });
    const old = structuredClone(now);
    old.commands[0].arguments[0].schema = input;
    old.commands[0].returns = output;
    return diff(old, now)
      .filter(({ verdict }) => verdict !== "safe")
      .map(lineOf);
  };
  assert.deepEqual(await failures(effect(S.Number), number), []);
  assert.deepEqual(await failures(effect(S.Struct({ n: S.Number, o: S.optional(S.Number) })), struct), []);
  assert.deepEqual(await failures(type({ a: "string | undefined" }), { ...object, required: ["a"] }, object), []);
  const maybe = { ...struct, properties: { n: struct.properties.o } };
  assert.deepEqual(await failures(effect(S.Struct({ n: S.UndefinedOr(S.Number) })), maybe), []);
  assert.deepEqual(await failures(type({ "a?": "string | undefined" }), object), []);
  assert.deepEqual(await failures(effect(S.Struct({ n: S.Number, o: S.optionalKey(S.Number) })), struct), [
    "breaking | a.o | the type was number or null, and is now number",
  ]);
});
