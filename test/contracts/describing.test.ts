import assert from "node:assert/strict";
import { test } from "node:test";
import { Validator } from "@seriousme/openapi-schema-validator";
import { toStandardJsonSchema } from "@valibot/to-json-schema";
import { type } from "arktype";
import { Schema as S } from "effect";
import { command } from "respack";
import * as v from "valibot";
import { z } from "zod";
import { pythonClient } from "#dist/cli/generate/python-client";
import { typeScriptClient } from "#dist/cli/generate/typescript-client";
import { gapsIn } from "#dist/contract/diff/gaps";
import { openApiOf } from "#dist/gateway/routes/openapi";
import { contractFor } from "../support/contracts.js";

const echo = (schema) =>
  command()
    .arg("value", schema)
    .returns(schema)
    .run(({ value }) => value);

const ORDERS = {
  zod() {
    const order = z.object({ sku_of_order: z.string() }).meta({ id: "Order" });
    return [order, z.array(order), z.object({ last: order.optional() })];
  },
  valibot() {
    const order = v.pipe(v.object({ sku_of_order: v.string() }), v.metadata({ id: "Order" }));
    return [order, v.array(order), v.object({ last: v.optional(order) })].map(toStandardJsonSchema);
  },
};

for (const [library, schemas] of Object.entries(ORDERS)) {
  test(`a named schema of ${library} stands once, under its name, in every output`, async () => {
    const [place, list, summary] = schemas().map(echo);
    const contract = await contractFor({ place, list, summary }, { title: "Orders", version: "2.1" });
    const openApi = openApiOf(contract, "", true);
    assert.deepEqual(await new Validator().validate(JSON.parse(JSON.stringify(openApi))), { valid: true });
    assert.deepEqual([openApi.info.title, openApi.info.version], ["Orders", "2.1"]);
    const outputs = [
      [JSON.stringify(contract), /"sku_of_order":/g, /"Order":\{/],
      [JSON.stringify(openApi), /"sku_of_order":/g, /"Order":\{/],
      [typeScriptClient(contract), /sku_of_order/g, /export interface Order /],
      [pythonClient(contract), /sku_of_order/g, /^Order = _t\.TypedDict/m],
    ];
    for (const [text, field, name] of outputs) assert.deepEqual([text.match(field).length, name.test(text)], [1, true]);
  });
}

test("a named schema whose input differs from its result is two schemas", async () => {
  const { schemas } = await contractFor({ save: echo(z.object({ n: z.int().default(1) }).meta({ id: "Note" })) });
  assert.deepEqual([schemas.Note.required, schemas.NoteInput.required], [["n"], undefined]);
});

test("dates and bytes are described alike for zod, valibot and ArkType", async () => {
  const { commands } = await contractFor({
    zod: echo(z.object({ at: z.date(), data: z.instanceof(Uint8Array) })),
    valibot: echo(toStandardJsonSchema(v.object({ at: v.date(), data: v.instance(Uint8Array) }))),
    arktype: echo(type({ at: "Date", data: "TypedArray.Uint8" })),
  });
  const described = commands.flatMap((each) => [each.arguments[0].schema, each.returns]);
  assert.deepEqual(
    described.map(({ properties: { at, data } }) => `${at["x-msgpack"]} ${data["x-msgpack"]}`),
    Array(6).fill("timestamp bin"),
  );
});

test("each member of an Effect union is described as itself", async () => {
  const number = { type: "number" };
  const bigint = { type: "integer", format: "int64" };
  const [text, nothing] = [{ type: "string" }, { type: "null" }];
  const cases = [
    [S.UndefinedOr(S.Number), { anyOf: [number], "x-optional": true }],
    [S.NullOr(S.Number), { anyOf: [number, nothing] }],
    [S.Union([S.String, S.Number]), { anyOf: [text, number] }],
    [S.Union([S.Number, S.String, S.BigInt]), { anyOf: [bigint, number, text] }],
    [
      S.NullOr(S.Union([S.Literals(["a", "b"]), S.Number])),
      { anyOf: [{ ...text, enum: ["a", "b"] }, number, nothing] },
    ],
    [
      S.NullOr(S.Enum({ a: 1, b: 2 })),
      { anyOf: [{ ...number, enum: [1], title: "a" }, { ...number, enum: [2], title: "b" }, nothing] },
    ],
  ];
  for (const [schema, expected] of cases) {
    const { commands } = await contractFor({ c: echo(S.toStandardJSONSchemaV1(S.toStandardSchemaV1(schema))) });
    assert.deepEqual([commands[0].arguments[0].schema, commands[0].returns], [expected, expected]);
  }
});

test("what cannot be described is found with its place and its cause, and the advice mends it", async () => {
  const gaps = async (commands) => Object.fromEntries(gapsIn(await contractFor(commands)));
  const giving = (schema) =>
    command()
      .returns(schema)
      .run(() => {});
  const length = z.string().transform((text) => text.length);
  assert.deepEqual(
    await gaps({ a: giving(v.string()), b: giving(z.object({ n: length })), c: giving(z.array(z.custom())) }),
    { valibot: [["a", "result"]], transform: [["b", "result.n"]], custom: [["c", "result[]"]] },
  );
  const mended = {
    a: giving(toStandardJsonSchema(v.string())),
    b: giving(z.object({ n: length.pipe(z.number()) })),
    c: giving(z.array(z.custom().meta({ type: "string" }))),
  };
  assert.deepEqual(await gaps(mended), {});
});

test("generated types keep other keys, and say where undefined arrives as null", async () => {
  const contract = await contractFor({
    loose: echo(z.looseObject({ id: z.int() })),
    counts: echo(z.object({ id: z.string() }).catchall(z.number())),
    maybe: echo(z.array(z.union([z.date(), z.string().optional()]))),
  });
  const [typeScript, python] = [typeScriptClient(contract), pythonClient(contract)];
  assert.match(typeScript, /Promise<\{ id: number; \[key: string\]: unknown \}>/);
  assert.match(typeScript, /Promise<\{ id: string; \[key: string\]: number \| string \}>/);
  assert.match(typeScript, /Promise<Array<Date \| string \| null>>/);
  assert.match(python, /^CountsResult: _t.TypeAlias = _b.dict\[_b.str, _t.Union\[_b.float, _b.str\]\]/m);
});

test("each command's error has its own Python type, and a default before a required argument can be asked for", async () => {
  const failing = (data) =>
    command()
      .errors({ NOT_FOUND: data })
      .run(() => {});
  const middle = command()
    .arg("a", z.string().default("x"))
    .arg("b", z.int())
    .run(() => {});
  const contract = await contractFor({
    a: failing(z.object({ sku: z.string() })),
    b: failing(z.object({ id: z.int() })),
    middle,
  });
  assert.match(pythonClient(contract), /^class BNotFoundError\(NotFoundError\):\n.*\n\n {4}data: BNotFoundData$/m);
  assert.match(typeScriptClient(contract), /\[a: string \| null, b: number\]/);
});
