// Contracts that come before their server.

import assert from "node:assert/strict";
import { test } from "node:test";
import { type } from "arktype";
import { Schema } from "effect";
import { Schema as Schema3 } from "effect3";
import { defineApp, implement } from "respack";
import { connect, pin } from "respack/client";
import { command } from "respack/contract";
import * as v from "valibot";
import { z } from "zod";
import { z as z3 } from "zod3";
import { freePort, local, project, respack, run } from "../support/servers.js";

const serving = (contract, handlers, more, options) =>
  local(defineApp({ commands: implement(contract, handlers), ...more }), options);

test("handlers that do not fit the contract are all named, and a handler may have the server's options", async () => {
  const find = command().arg("id", z.int()).returns(z.int()).idempotent();
  const contract = { find, group: { a: find, b: find, c: find } };
  const wrong = {
    extra() {},
    group: { a: find.returns(z.string()).run(() => ""), b: find, c: command().run(() => 1) },
  };
  assert.throws(() => implement(contract, wrong), {
    message:
      /extra has a handler, but is not in the contract; find needs a handler.*group.a is not the contract's.*group.b needs a handler.*group.c is not/,
  });
  assert.throws(
    () => implement({ find: find.run(() => 1) }, {}),
    /find must be a command\(\) builder without .run\(\)/,
  );
  await assert.rejects(serving({ find: find.keepsKeys() }, { find: () => 1 }), /needs .use\(keys.once\)/);
  const group = {
    a: find.use((_, next) => next({ ten: 10 })).run(({ id }, { ten }) => id * ten),
    b: find.offload().run(({ id }) => -id),
    c: find.timeout(1).run(() => new Promise(() => {})),
  };
  await using server = await serving(contract, { find: ({ id }) => id, group });
  await using client = await connect(server.url, { contract });
  const answers = [client.find(1), client.group.a(2), client.group.b(3), client.group.c(4).catch(({ code }) => code)];
  assert.deepEqual(await Promise.all(answers), [1, 20, -3, "DEADLINE_EXCEEDED"]);
});

test("a caller gets what the handler returned, in every library, from the first call on", async () => {
  const value = () => ({ ids: new Set([1n, 2n ** 60n]), by: new Map([["a", [3n]]]) });
  const standard = Schema.toStandardSchemaV1;
  const cases = {
    zod: [z.object({ ids: z.set(z.bigint()), by: z.map(z.string(), z.array(z.bigint())) }), value()],
    zod3: [z3.object({ ids: z3.set(z3.bigint()), by: z3.map(z3.string(), z3.array(z3.bigint())) }), value()],
    valibot: [v.object({ ids: v.set(v.bigint()), by: v.map(v.string(), v.array(v.bigint())) }), value()],
    effect: [
      standard(
        Schema.Struct({
          ids: Schema.ReadonlySet(Schema.BigInt),
          by: Schema.ReadonlyMap(Schema.String, Schema.Array(Schema.BigInt)),
        }),
      ),
      value(),
    ],
    effect3: [Schema3.standardSchemaV1(Schema3.Set(Schema3.BigInt)), ["1"], new Set([1n])],
    ark: [type({ n: "bigint", ids: "Set" }), { n: 1n, ids: new Set(["a"]) }],
    nothing: [z.void(), undefined],
    holes: [z.array(z.int().optional()), [undefined, 1]],
    piped: [z.string().transform(BigInt).pipe(z.bigint()), "5", 5n],
    coerced: [z.coerce.bigint(), 5, 5n],
    listed: [z.set(z.int()).transform((set) => [...set]), new Set([1]), [1]],
    listedToo: [
      v.pipe(
        v.set(v.number()),
        v.transform((set) => [...set]),
      ),
      new Set([1]),
      [1],
    ],
    counted: [type("bigint").pipe(Number), 5n, 5],
  };
  const each = (make) => Object.fromEntries(Object.entries(cases).map(([name, given]) => [name, make(...given)]));
  const contract = {
    one: each((schema) => command().returns(schema)),
    many: each((schema) => command().yields(schema)),
  };
  await using server = await serving(contract, {
    one: each((_, given) => () => given),
    many: each((_, given) => () => [given]),
  });
  await using client = await connect(server.url, { contract });
  await using pinned = await pin(client);
  for (const [name, [, given, expected = given]] of Object.entries(cases)) {
    const got = [await client.one[name](), (await client.many[name]().next()).value, await pinned.one[name]()];
    assert.deepEqual(got, [expected, expected, expected], name);
  }
});

test("results are validated again only on request", async () => {
  let checks = 0;
  const even = z.int().refine(async (n) => ++checks && n % 2 === 0);
  const contractWith = (schema) => ({ echo: command().arg("n", z.int()).returns(schema) });
  await using server = await serving(contractWith(z.int()), { echo: ({ n }) => n });
  await using trusting = await connect(server.url, { contract: contractWith(even) });
  assert.deepEqual([await trusting.echo(1), checks], [1, 0]);
  await using checking = await connect(server.url, { contract: contractWith(even), validate: true });
  assert.equal(await checking.echo(2), 2);
  await assert.rejects(checking.echo(1), { code: "BAD_REPLY", message: /breaks the contract/ });
});

test("connect refuses a server that would break the client, and takes one that has only grown or hides commands", async () => {
  const find = command()
    .arg("id", z.int())
    .returns(z.object({ sku: z.string() }));
  const grown = {
    find: command()
      .arg("key", z.number())
      .arg("more", z.int().optional())
      .returns(z.object({ sku: z.string(), n: z.int() }))
      .requireAuth(),
    secret: find,
    added: find,
  };
  const [port, answer] = [await freePort(), () => ({ sku: "tea", n: 1 })];
  const broken = { find: find.returns(z.object({ sku: z.int() })), gone: find };
  await using lazy = await connect(`redis://127.0.0.1:${port}`, { contract: broken, lazy: true });
  const early = lazy.find(1).catch(({ code }) => code);
  const hooks = { authenticate: () => "ann", authorize: (_, name) => name !== "secret" };
  await using server = await serving(grown, { find: answer, secret: answer, added: answer }, hooks, { port });
  for (const isLazy of [false, true]) {
    await using client = await connect(server.url, { contract: { find, secret: find }, password: "p", lazy: isLazy });
    assert.equal((await client.find(1)).sku, "tea");
  }
  await assert.rejects(connect(server.url, { contract: broken, password: "p" }), {
    code: "CONTRACT_MISMATCH",
    message: /find result.sku: the type was integer, and is now string; gone: the command is gone$/,
  });
  assert.equal(await early, "CONTRACT_MISMATCH");
});

test("a contract loads no server code, and the tools take it as they take its app", async () => {
  using folder = project({
    "api.mjs": `import { command } from "respack/contract"; import { z } from "zod";
      export const contract = { books: { find: command().arg("id", z.int()).arg("all", z.boolean().default(false)).returns(z.string().refine(Boolean)) } };`,
    "app.mjs": `import { defineApp, implement } from "respack"; import { contract } from "./api.mjs";
      export default defineApp({ commands: implement(contract, { books: { find: () => "Dune" } }) });`,
    "hooks.mjs":
      "export const load = (url, context, next) => (/dist.(server|client|workers)/.test(url) ? Promise.reject(new Error(url)) : next(url, context));",
    "load.mjs":
      'import { register } from "node:module"; register("./hooks.mjs", import.meta.url); await import("./api.mjs");',
  });
  const [api, app] = ["api.mjs", "app.mjs"].map(folder.file);
  const [loaded, own, served, strict] = await Promise.all([
    run(process.execPath, [folder.file("load.mjs")]),
    ...[api, app].map((file) => respack(["describe", "--json", "--app", file])),
    respack(["diff", api, app, "--strict"]),
  ]);
  assert.equal(loaded.code, 0, loaded.stderr);
  assert.match(own.stdout, /books.find/);
  assert.equal(own.stdout, served.stdout);
  assert.equal(strict.code, 1);
  assert.match(strict.stdout, /^unchecked +books.find result: it has a refinement.*\n\n1 place could not be checked/);
});
