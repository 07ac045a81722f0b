// The stores with more data than a worker's heap or a reply can hold.

import assert from "node:assert/strict";
import { test } from "node:test";
import { RespConnection } from "respack/client";
import { compiled, project, served, until } from "../support/servers.js";
import { disk, kill, store } from "../support/stores.js";

const [KV, QUEUE] = [compiled("examples/kv/app.ts"), compiled("examples/queue/app.ts")];
const batch = (from, length, make) => Array.from({ length }, (_, i) => make(from + i));
const outcomeOf = (reply) => (reply instanceof Error ? `${reply.code} ${reply.message}` : String(reply));
const TOO_LARGE = /^REPLY_TOO_LARGE/;

test("with a list of five million items and a heap of 512 MiB, commands answer or refuse, and its expiry outlasts a crash", async () => {
  using folder = project();
  const options = { env: { KV_DIR: folder.file("data"), NODE_OPTIONS: "--max-old-space-size=512" }, detached: true };
  await using first = await served(KV, [], options);
  const workers = first.children();
  await using connection = await RespConnection.open(first.url);
  for (let i = 0; i < 5e6; i += 5e4) await connection.send(["RPUSH", "list", batch(i, 5e4, String)]);
  const script = {
    "LRANGE list 0 -1": TOO_LARGE,
    "LPOP list 5000000": /none was removed/,
    "LREM list 1 1500000": /rewrite more than 1000000 items/,
    "COPY list other": /rewrite more than 1000000 items/,
    "LREM list -1 4999990": /^1$/,
    "LINSERT list AFTER 7 new": /^5000000$/,
    "LTRIM list 1000001 -1000000": /^OK$/,
    "LPUSH list a b": /^3000002$/,
    "LRANGE list 0 2": /^b,a,1000000$/,
    "PEXPIRE list 1": /^1$/,
  };
  for (const [line, expected] of Object.entries(script))
    assert.match(outcomeOf((await connection.pipeline([line.split(" ")]))[0]), expected, line);
  await using rows = disk(folder.file("data"));
  await until(() => rows.count("k") === "0");
  assert.deepEqual([await connection.send(["RPUSH", "list", "anew"]), first.children()], [1, workers]);
  await kill(first);

  const firstItem = () => rows.storage.read(() => Number(rows.storage.rows(Buffer.from("m")).next().value.value));
  const clearedTo = firstItem();
  assert.ok(clearedTo < 4e6);
  await using second = await served(KV, ["--workers", "2"], options);
  await using later = await RespConnection.open(second.url);
  await until(async () => (await later.send(["INCR", "meanwhile"])) > 0 && firstItem() > clearedTo + 100_000);
  assert.deepEqual(await later.send(["LRANGE", "list", 0, -1]), ["anew"]);
});

test("a command that would take too long is given up and rolled back, and the worker goes on", async () => {
  await using server = await store(KV, "KV_DIR");
  const workers = server.children();
  await server.connection.send(["SET", "large", Buffer.alloc(15 << 20)]);
  const endless = ["EXISTS", Array(99_000).fill("large")];
  const replies = await server.connection.pipeline([["MULTI"], ["SET", "a", 1], endless, ["SET", "b", 1], ["EXEC"]]);
  assert.match(outcomeOf(replies[4]), /was not stored: it was given up after 10 seconds/);
  assert.deepEqual([await server.ask("EXISTS a b large"), server.children()], [1, workers]);
});

test("many messages are retried in order, and flushed or destroyed at once, also across a crash", async () => {
  using folder = project();
  const options = { env: { QUEUE_DIR: folder.file("data"), QUEUE_ACTIVE_SECONDS: "0" }, detached: true };
  await using first = await served(QUEUE, [], options);
  await using connection = await RespConnection.open(first.url);
  await connection.pipeline(["a", "b"].map((id) => ["CONSUMER.CREATE", id, "t", 0]));
  await connection.pipeline(batch(0, 12_000, (i) => ["MSG.PUSH.TOPIC", "t", i]));
  const failAll = async () => {
    const keys = (await connection.pipeline(Array(12_000).fill(["MSG.PULL", "a"]))).map((text) => JSON.parse(text).key);
    await connection.pipeline(keys.map((key) => ["MSG.FAIL", "a", key, "why"]));
    return keys;
  };
  const keys = await failAll();
  await connection.send(["MSG.RETRYALL", "a"]);
  assert.deepEqual(await failAll(), keys);
  await connection.pipeline([
    ["CONSUMER.FLUSH.FAIL", "a"],
    ["CONSUMER.DESTROY", "b"],
    ["MSG.PUSH.TOPIC", "t", "last"],
  ]);
  await kill(first);

  await using rows = disk(folder.file("data"));
  assert.notEqual(rows.count("t"), "0");
  await using second = await served(QUEUE, [], options);
  await until(() => rows.count("smvt") === "0,0,1,0");
  await using later = await RespConnection.open(second.url);
  assert.equal(JSON.parse(await later.send(["MSG.PULL", "a"])).value, "last");
});
