import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import { command, defineApp } from "respack";
import { connect, RespConnection } from "respack/client";
import { decode, encode } from "respack/protocol";
import { testApp } from "respack/testing";
import { z } from "zod";
import { stringifyJson } from "#dist/protocol/json";
import { converterOf } from "#dist/schemas/conversion/converter";
import { adapt } from "#dist/schemas/libraries/index";
import { LIBRARIES } from "../fixtures/libraries.mjs";
import { share } from "../support/effort.js";
import { local } from "../support/servers.js";

/** Serves one command that keeps what its handler was given. */
async function keeping(schema) {
  const kept = { value: undefined };
  const server = await local({
    keep: command()
      .arg("v", schema)
      .run(({ v }) => {
        kept.value = v;
      }),
  });
  const [client, plain] = [await connect(server.url), await RespConnection.open(server.url)];
  return {
    plain,
    byMsgpack: (value) => client.keep(value).then(() => kept.value),
    byJson: (value) => plain.send(["JSON", "keep", stringifyJson(value)]).then(() => kept.value),
    async [Symbol.asyncDispose]() {
      for (const each of [client, plain, server]) await each[Symbol.asyncDispose]();
    },
  };
}

const date = fc.date({ noInvalidDate: true });
const big = fc.oneof(fc.bigInt(-9n, 9n), fc.bigInt(-(2n ** 63n), 2n ** 64n - 1n));
const plainRecord = (model) => fc.record(model, { noNullPrototype: true });
const mapOf = (key, value) => fc.array(fc.tuple(key, value)).map((entries) => new Map(entries));
const MIXED = {
  big,
  holes: fc.array(fc.option(fc.integer(), { nil: undefined })),
  either: fc.array(
    fc.oneof(
      plainRecord({ at: date }),
      plainRecord({ at: fc.integer() }),
      plainRecord({ data: fc.uint8Array().map((bytes) => Buffer.from(bytes)) }),
    ),
  ),
};
const COLLECTIONS = {
  set: fc.array(big).map((items) => new Set(items)),
  map: mapOf(fc.string(), date),
  byNumber: mapOf(fc.integer(), fc.string()),
};

for (const [library, load] of Object.entries(LIBRARIES)) {
  test(`${library}: a value of the schema's type reaches the handler unchanged, by msgpack and by JSON`, async () => {
    await using server = await keeping((await load()).mixed);
    const values = plainRecord(library === "arktype" ? MIXED : { ...MIXED, ...COLLECTIONS });
    const arrives = fc.asyncProperty(values, async (value) => {
      assert.deepEqual(await server.byMsgpack(value), value);
      // zod 3 does not show which class `z.instanceof` wants, so within a union it gets no bytes from JSON.
      const sent = library === "zod3" ? { ...value, either: value.either.filter((each) => "at" in each) } : value;
      assert.deepEqual(await server.byJson(sent), sent);
    });
    await fc.assert(arrives, { seed: 1, numRuns: share(40) });
  });
}

for (const library of ["zod4", "zod3", "valibot"]) {
  test(`${library}: an async check runs once for each value, and rejections fail only their call`, async () => {
    const seen = [];
    const check = async (name) => {
      seen.push(name);
      await nextTurn();
      if (name.startsWith("down")) throw new Error("the database is down");
      return name !== "taken";
    };
    await using server = await keeping((await LIBRARIES[library]()).checked(check));
    assert.deepEqual(await server.byMsgpack(["a", "b"]), ["a", "b"]);
    await assert.rejects(server.byMsgpack(["down1", "down2"]), { code: "UNEXPECTED_ERROR" });
    await assert.rejects(server.byJson(["taken"]), { code: "VALIDATION_ERROR" });
    assert.deepEqual(seen, ["a", "b", "down1", "down2", "taken"]);
  });
}

test("a union's value goes to the member that takes it as it is, or else to the member that fits", async () => {
  const at = new Date(0);
  await using server = await keeping(
    z.array(
      z.union([
        z.date(),
        z.string().max(3),
        z.number().max(9),
        z.bigint(),
        z.object({ id: z.bigint() }),
        z.object({ id: z.number(), tags: z.set(z.string()) }),
      ]),
    ),
  );
  const value = [at, "abc", 9, 10n, { id: 1n }, { id: 1, tags: new Set(["a"]) }];
  assert.deepEqual([await server.byMsgpack(value), await server.byJson(value)], [value, value]);
  await assert.rejects(server.byJson(["2024-02-30"]), { code: "VALIDATION_ERROR" });
});

test("bytes are described and read as bytes under describe, refine and compile", async () => {
  const bytes = z.instanceof(Uint8Array);
  for (const schema of [bytes.describe("A picture."), bytes.refine((each) => each.length > 0), z.compile(bytes)]) {
    await using server = await keeping(schema);
    assert.deepEqual(await server.byJson(Buffer.of(1, 2)), Buffer.of(1, 2));
    const { commands } = decode(await server.plain.send(["RPC.DESCRIBE"], { bytes: true }));
    assert.equal(commands[0].arguments[0].schema["x-msgpack"], "bin");
  }
});

test("a key that must be there may be undefined, and broken JSON is called that", async () => {
  await using server = await keeping(z.object({ a: z.union([z.string(), z.undefined()]) }));
  assert.deepEqual(await server.byMsgpack({ a: undefined }), { a: undefined });
  await assert.rejects(server.plain.send(["JSON", "keep", '{"a": "",}']), /is not JSON \(.*position 9/);
  assert.equal(await server.plain.send(["JSON", "keep", '\ufeff{"a": ""}']), "null");
});

test("a skipped argument gets its default, and null stays null where the schema takes it", async () => {
  const list = command()
    .arg("since", z.coerce.date().optional())
    .arg("limit", z.coerce.number().default(20))
    .arg("owner", z.string().nullable().default("me"))
    .arg("tag", z.string())
    .run((args) => args);
  await using t = await testApp(defineApp({ commands: { list } }));
  await using plain = await RespConnection.open(t.server.url);
  const send = async (...args) => decode(await plain.send(["list", ...args], { bytes: true }));
  const defaults = { limit: 20, owner: "me", tag: "x" };
  assert.deepEqual(await t.client.list(undefined, undefined, undefined, "x"), defaults);
  assert.deepEqual(await send("", "", "", encode("x")), defaults);
  assert.deepEqual(await send(...[null, null, null, "x"].map(encode)), { ...defaults, owner: null });
  await assert.rejects(send("", "", "", ""), { code: "VALIDATION_ERROR", message: /^tag: / });
});

test("a client that was not told of empty arguments sends nil", async () => {
  await using server = await local({
    first: command()
      .arg("a", z.unknown())
      .arg("b", z.int())
      .run(({ a }) => String(a)),
  });
  await using told = await connect(server.url);
  await using untold = await connect(server.url, { multiplex: false });
  assert.deepEqual([await told.first(undefined, 1), await untold.first(undefined, 1)], ["undefined", "null"]);
});

test("an object arrives without its methods, or as its toJSON gives it", async () => {
  const commands = {
    method: command().run(() => ({ id: 1, save() {} })),
    custom: command().run(() => ({ id: 1, toJSON: () => "one" })),
  };
  await using t = await testApp(defineApp({ commands }));
  assert.deepEqual([await t.client.method(), await t.client.custom()], [{ id: 1 }, "one"]);
});

test("only the keys that match a record's pattern are converted, and a coerced date takes a number in JSON", async () => {
  const { type } = await import("arktype");
  const value = { n_a: 1n, other: 1 };
  for (const schema of [z.looseRecord(z.string().regex(/^n_/), z.bigint()), type({ "[/^n_/]": "bigint" })]) {
    await using server = await keeping(schema);
    assert.deepEqual(await server.byMsgpack(value), value);
  }
  await using server = await keeping(z.coerce.date());
  assert.deepEqual(await server.byJson(0), new Date(0));
});

test("a list goes to the member of a union that it fills, and not to a longer tuple", async () => {
  const either = z.union([z.tuple([z.unknown(), z.date()]), z.tuple([z.bigint()])]);
  const { outline } = await adapt(either);
  assert.deepEqual(converterOf(outline, "msgpack")([3]), [3n]);
});
