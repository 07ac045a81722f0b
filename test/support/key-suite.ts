// What every store of idempotency keys must do. Each test serves one app twice, as two servers with one database.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import fc from "fast-check";
import { command, defineApp, RpcError } from "respack";
import { withOptions } from "respack/client";
import { idempotency } from "respack/idempotency";
import { testApp } from "respack/testing";
import { z } from "zod";
import { Peer, words } from "./peer.js";
import { runs } from "./properties.js";
import { gate, until } from "./servers.js";

/** `open()` gives a new store on the one database, with `sql(tx, text)`, which gives rows, and `close()`. */
export function keySuite(name, open) {
  async function twoServers(options = {}) {
    const opened = [await open(), await open()];
    const [{ store, sql }] = opened;
    const ask = (text) => store.transaction(async (tx) => sql(tx, text));
    for (const text of [
      "DROP TABLE IF EXISTS respack_keys",
      "DROP TABLE IF EXISTS writes",
      "CREATE TABLE writes (n integer NOT NULL)",
    ])
      await ask(text);
    const state = { runs: 0, during: async (_ctx) => {} };
    const keys = idempotency({ store: (resources) => resources.store, userId: (user) => user.id, ...options });
    const writing = (resultOf) => async (args, ctx) => {
      const run = ++state.runs;
      await sql(ctx.tx, `INSERT INTO writes VALUES (${run})`);
      await state.during(ctx);
      return resultOf(args, ctx, run);
    };
    const base = command().arg("value", z.any().optional()).use(keys.once);
    const commands = {
      write: base.run(writing((_, _ctx, run) => run)),
      other: base.run(writing((_, _ctx, run) => run)),
      echo: base.run(
        writing(({ value }) => ({
          value,
          at: new Date(0),
          bytes: Buffer.from("é"),
          set: new Set([1]),
          big: 2n ** 62n,
        })),
      ),
      broken: base.returns(z.string()).run(writing(() => 1)),
      derive: base.run((_, ctx) => [ctx.deriveKey("a"), ctx.deriveKey("b")]),
      random: base.arg("id", z.number().default(Math.random)).run(writing(({ id }) => id)),
    };
    const app = defineApp({
      plugins: [keys],
      identify: ({ user }) => user && { id: user === "nameless" ? undefined : user },
      commands,
    });
    const servers = await Promise.all(opened.map((resources) => testApp(app, { resources })));
    return Object.assign(state, {
      servers,
      ask,
      sql,
      as: (idempotencyKey, server = 0, more = {}) => withOptions(servers[server].client, { idempotencyKey, ...more }),
      writes: async () => (await ask("SELECT n FROM writes ORDER BY n")).map(({ n }) => n),
      async [Symbol.asyncDispose]() {
        await Promise.all(servers.map((server) => server.close()));
        await Promise.all(opened.map((each) => each.close()));
      },
    });
  }

  test(`${name}: repeats on two servers wait for the first call, and get its reply without running`, async () => {
    await using t = await twoServers();
    const [started, release] = [gate(), gate()];
    t.during = () => {
      started.open();
      return release;
    };
    const calls = Array.from({ length: 30 }, (_, i) => t.as("k", i % 2).write("a"));
    await started;
    await assert.rejects(t.as("k", 1, { timeout: 40 }).write("a"), { code: "DEADLINE_EXCEEDED" });
    release.open();
    assert.deepEqual(new Set(await Promise.all(calls)), new Set([1]));
    assert.deepEqual([await t.as("k", 1).write("a"), t.runs, await t.writes()], [1, 1, [1]]);
  });

  test(`${name}: a call that fails stores nothing, and its key runs again`, async () => {
    await using t = await twoServers();
    await assert.rejects(t.as("k").broken(), { code: "UNEXPECTED_ERROR" });
    const failures = [
      () => Promise.reject(new RpcError("NO", "no")),
      () => assert.fail(),
      (ctx) => delay(10_000, 0, { signal: ctx.signal }).catch(() => {}),
      // The handler hides an error after which the database has given the transaction up.
      (ctx) =>
        (async () =>
          t.sql(
            ctx.tx,
            name === "PostgreSQL" ? "SELECT 1 / 0" : "INSERT OR ROLLBACK INTO writes VALUES (NULL)",
          ))().catch(() => {}),
    ];
    for (const [i, failure] of failures.entries()) {
      t.during = failure;
      await assert.rejects(t.as("k", 0, { timeout: i === 2 ? 100 : 0 }).write());
    }
    t.during = async () => {};
    const run = await t.as("k", 1).write();
    assert.deepEqual([await t.as("k").write(), await t.writes()], [run, [run]]);
  });

  test(`${name}: a key belongs to a user, a command and its arguments`, async () => {
    await using t = await twoServers();
    const by = (user, key = "k") => t.as(key, 0, { metadata: { user } });
    const calls = () => [
      t.as("k").write(),
      by("ann").write(),
      by("bo").write(),
      by("ann").other(),
      by("null").write(),
      by("an", "nk").write(),
      by("ann", "'; --é").write(),
    ];
    const replies = await Promise.all(calls());
    assert.deepEqual([new Set(replies).size, await Promise.all(calls())], [7, replies]);
    await assert.rejects(by("ann").write(1), { code: "IDEMPOTENCY_KEY_REUSED" });
    await assert.rejects(by("nameless").write(), /needs a `userId`/);
    assert.equal(await t.as("r").random(1), await t.as("r", 1).random(1));
    const derived = await Promise.all([by("ann").derive(), by("bo").derive(), by("ann", "j").derive()]);
    assert.deepEqual([new Set(derived.flat()).size, t.runs], [6, 8]);
  });

  test(`${name}: a stored reply serves msgpack and JSON callers alike, and distinct keys never meet`, async () => {
    await using t = await twoServers();
    using peer = await Peer.open(t.servers[1].server);
    const asJson = (key, value) =>
      peer.text(words("RPC.WITH", JSON.stringify({ idempotencyKey: key }), "JSON", "echo", JSON.stringify(value)));
    let count = 0;
    const property = fc.asyncProperty(fc.jsonValue({ maxDepth: 2 }), async (given) => {
      const value = JSON.parse(JSON.stringify([given]).replaceAll("__proto__", "proto"));
      const [a, b] = [`a${++count}`, `b${count}`];
      const first = [await t.as(a).echo(value), await asJson(b, value)];
      assert.deepEqual([await t.as(b).echo(value), await asJson(a, value)], first);
      assert.equal(t.runs, 2 * count);
    });
    await fc.assert(property, runs(100));
    assert.equal(await peer.text(words("JSON", "write")), String(2 * count + 1));
  });

  test(`${name}: a key expires, and expired keys are deleted`, async () => {
    await using t = await twoServers({ ttl: 150 });
    await t.as("gone").write();
    const began = Date.now();
    const first = await t.as("k").write();
    await until(async () => (await t.as("k", 1).write()) !== first);
    assert.ok(Date.now() - began >= 150);
    await until(async () => (await t.ask("SELECT id FROM respack_keys")).length === 0);
  });

  test(`${name}: a key records its format, and one of a later format is neither read nor run again`, async () => {
    await using t = await twoServers();
    await t.as("k").write();
    assert.deepEqual(
      (await t.ask("UPDATE respack_keys SET format = format + 1 RETURNING format")).map(({ format }) => format),
      [2],
    );
    await assert.rejects(t.as("k").write(), /stored in format 2, and this release knows up to 1/);
    assert.equal(t.runs, 1);
  });
}
