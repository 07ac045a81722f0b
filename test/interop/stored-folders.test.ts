// What the stores find in a folder that an earlier release wrote, or that a kill -9 left behind.

import assert from "node:assert/strict";
import { test } from "node:test";
import { RespConnection } from "respack/client";
import { EARLIER, FIRST, SECOND } from "../support/releases.js";
import { compiled, project, served, until } from "../support/servers.js";
import { disk, killUnderLoad } from "../support/stores.js";

const [KV, QUEUE] = ["examples/kv/app.ts", "examples/queue/app.ts"];
const numbers = (length) => Array.from({ length }, (_, i) => i);
const LONG = "n".repeat(3000);
const FAR = 4102444800000;

async function sendAll(connection, commands) {
  const replies = await connection.pipeline(commands, { bytes: true });
  assert.deepEqual(
    replies.filter((reply) => reply instanceof Error),
    [],
  );
  return replies;
}

// The large value ends a round of the journal, so that some rows are in lmdb and the later ones only in the journal.
const KV_WRITES = [0, 15].flatMap((db) => [
  ["SELECT", db],
  ["MSET", "plain", db, Buffer.of(0, 0xff), Buffer.of(0xff, 0), LONG, "long name"],
  ["RPUSH", "list", numbers(500)],
  ["SET", "large", "x".repeat(1_100_000)],
  ["LPUSH", "list", "first"],
  ["SADD", "set", numbers(500), LONG],
  ["HSET", "hash", "a", 1, LONG, 2],
  ["HSET", "hash", "brief", 3, 100_000_000],
  ["PEXPIREAT", "set", FAR],
  ["SET", "lapsed", "v", "PX", 1],
]);
const KV_READS = [0, 15].flatMap((db) => [
  ["SELECT", db],
  ["MGET", "plain", Buffer.of(0, 0xff), LONG, "large", "lapsed"],
  ["LRANGE", "list", 0, -1],
  ["SMEMBERS", "set"],
  ["HGETALL", "hash"],
  ["PEXPIRETIME", "set"],
]);

for (const release of EARLIER) {
  const servedByRelease = (...args) => release.launch(...args).ready();
  /** 0.1 refuses a folder that has been migrated, and 0.2 opens it. */
  const goBack = async (app, env) => {
    if (release === FIRST) assert.match((await release.launch(app, [], { env }).ended).stderr, /in format 2/);
    else assert.equal((await (await servedByRelease(app, [], { env })).stop()).code, 0);
  };

  test(`a key-value folder that ${release.name} closed opens whole`, async () => {
    using folder = project();
    const env = { KV_DIR: folder.file("data"), KV_WEBHOOK_ORIGINS: "http://127.0.0.1:9" };
    const reads = [...KV_READS, ["KEYS", "*"], ["DBSIZE"]];
    await using old = await servedByRelease(KV, [], { env });
    await using writer = await RespConnection.open(old.url);
    await sendAll(writer, KV_WRITES);
    const webhook = await writer.send(["WEBHOOKSET", "news", "http://127.0.0.1:9/"]);
    await until(async () => (await writer.send(["EXISTS", "lapsed"])) === 0);
    const before = await sendAll(writer, reads);
    await old.stop();

    await using server = await served(compiled(KV), [], { env });
    await using connection = await RespConnection.open(server.url);
    assert.deepEqual(await sendAll(connection, reads), before);
    await connection.send(["GC"]);
    assert.match(await connection.send(["INFO", "keyspace"]), /db0:keys=7,expires=1,.*\r\ndb15:keys=7,expires=1,/);
    assert.equal(await connection.send(["WEBHOOKDEL", webhook]), 1);
    await connection.send(["FLUSHALL"]);
    await using rows = disk(env.KV_DIR);
    await until(() => rows.count("kmxnt") === "0,0,0,0,0");
    await server.stop();
    await goBack(KV, env);
  });

  test(`a key-value folder of ${release.name} that kill -9 cut off opens with every answered write`, async () => {
    using folder = project();
    const env = { KV_DIR: folder.file("data") };
    let before: unknown;
    const answered = await killUnderLoad(
      KV,
      env,
      (connection, id) => connection.send(["SET", id, id]).then(() => id),
      async (connection) => {
        await sendAll(connection, KV_WRITES);
        await until(async () => (await connection.send(["EXISTS", "lapsed"])) === 0);
        before = await sendAll(connection, KV_READS);
        await connection.send(["SELECT", 0]);
      },
      servedByRelease,
    );
    await using server = await served(compiled(KV), [], { env });
    await using connection = await RespConnection.open(server.url);
    assert.deepEqual(await connection.send(["MGET", answered]), answered);
    assert.equal(await connection.send(["DBSIZE"]), (await connection.send(["KEYS", "*"])).length);
    assert.deepEqual(await sendAll(connection, KV_READS), before);
  });

  test(`a queue folder of ${release.name} that kill -9 cut off opens with every message in its place`, async () => {
    using folder = project();
    const env = { QUEUE_DIR: folder.file("data"), QUEUE_ACTIVE_SECONDS: "0" };
    const reads = [
      ["CONSUMER.INFO", "a"],
      ["MSG.KEYS", "a"],
      ...["pending", "active", "completed", "failed"].map((status) => ["MSG.LIST.JSON", "a", status]),
    ];
    let [before, keys] = [];
    const setUp = async (connection) => {
      await sendAll(connection, [
        ["CONSUMER.CREATE", "a", "a/#", 9],
        ["CONSUMER.CREATE", "b", "b", 0],
      ]);
      await sendAll(
        connection,
        numbers(8).map((i) => ["MSG.PUSH.TOPIC", `a/${i}`, "é".repeat(i === 3 ? 600_000 : 1)]),
      );
      keys = (await sendAll(connection, Array(5).fill(["MSG.PULL", "a"]))).map((reply) => JSON.parse(reply).key);
      await sendAll(connection, [
        ["MSG.COMPLETE", "a", keys[0]],
        ...keys.slice(1, 4).map((key) => ["MSG.FAIL", "a", key, "why"]),
        ["MSG.RETRY", "a", keys[1]],
      ]);
      before = await sendAll(connection, reads);
    };
    const push = (connection, id) => connection.send(["MSG.PUSH.TOPIC", "b", id]).then(() => id);
    const answered = await killUnderLoad(QUEUE, env, push, setUp, servedByRelease);

    await using server = await served(compiled(QUEUE), [], { env });
    await using connection = await RespConnection.open(server.url);
    assert.deepEqual(await sendAll(connection, reads), before);
    const kept = JSON.parse(await connection.send(["MSG.LIST.JSON", "b", "pending"])).map(({ value }) => value);
    assert.deepEqual(
      answered.filter((id) => !kept.includes(id)),
      [],
    );
    await sendAll(connection, [
      ["CONSUMER.FLUSH.COMPLETE", "a"],
      ["MSG.RETRYALL", "a"],
    ]);
    assert.equal(JSON.parse(await connection.send(["MSG.PULL", "a"])).key, keys[2]);
    await server.stop();
    await goBack(QUEUE, env);
  });
}

test("sorted sets, streams and documents keep every answered write through kill -9 of 0.2 and of this release", async () => {
  using folder = project();
  const env = { KV_DIR: folder.file("data") };
  const answered = [];
  for (const round of [1, 2, 3]) {
    const write = async (connection, id) => {
      const name = `${round}-${id}`;
      const words = [
        ["ZADD", "ranked", id.split("-")[1], name],
        ["XADD", "log", "*", "name", name],
        ["JSON.SET", `doc:${name}`, "$", JSON.stringify([name])],
      ];
      await sendAll(connection, words);
      return name;
    };
    answered.push(
      ...(await (round === 1
        ? killUnderLoad(KV, env, write, undefined, (...args) => SECOND.launch(...args).ready())
        : killUnderLoad(compiled(KV), env, write))),
    );
  }
  await using server = await served(compiled(KV), [], { env });
  await using connection = await RespConnection.open(server.url);
  const ranked = await connection.send(["ZRANGE", "ranked", 0, -1]);
  const logged = (await connection.send(["XRANGE", "log", "-", "+"])).map(([, [, name]]) => name);
  assert.deepEqual(
    answered.filter((name) => !ranked.includes(name) || !logged.includes(name)),
    [],
  );
  assert.deepEqual(await connection.pipeline(ranked.map((name) => ["ZRANK", "ranked", name])), numbers(ranked.length));
  assert.deepEqual(
    await connection.pipeline([
      ["ZCARD", "ranked"],
      ["XLEN", "log"],
    ]),
    [ranked.length, logged.length],
  );
  assert.deepEqual(
    await connection.pipeline(answered.map((name) => ["JSON.GET", `doc:${name}`])),
    answered.map((name) => JSON.stringify([name])),
  );
  assert.equal(await connection.send(["DBSIZE"]), (await connection.send(["KEYS", "*"])).length);
});
