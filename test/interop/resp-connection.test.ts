// The plain connection, against a real redis-server.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { RespConnection, RpcError } from "respack/client";
import { redisServer } from "../support/redis.js";
import { until } from "../support/servers.js";

const redis = await redisServer(["--requirepass", "sesame", "--enable-debug-command", "local"]);
after(() => redis.stop());

const open = (protocol, options) =>
  RespConnection.open(`${redis.url}/${protocol}`, { protocol, password: "sesame", ...options });

for (const protocol of [2, 3]) {
  test(`RESP${protocol}: commands, bytes, errors and pipelines`, async () => {
    await using connection = await open(protocol);
    assert.equal(await connection.send(["SET", "k", Buffer.of(0xff, 13, 10)]), "OK");
    assert.deepEqual(await connection.send(["GET", "k"], { bytes: true }), Buffer.of(0xff, 13, 10));
    await assert.rejects(connection.send(["LPUSH", "k", 1]), { code: "WRONGTYPE" });
    for (const words of [["GET", undefined], ["GET", [{}]], [[]]])
      await assert.rejects(connection.send(words), TypeError);
    await connection.send([
      ["HSET", "flags"],
      new Map([
        ["on", true],
        ["off", [false]],
      ]),
    ]);
    assert.deepEqual(await connection.pipeline([["HMGET", "flags", ["on", new Set(["off"])]]]), [["1", "0"]]);
    const [wide, missing, error, , hash] = await connection.pipeline([
      ["INCRBY", "n", 2n ** 62n],
      ["GET", "none"],
      ["NOPE"],
      ["HSET", "h", "a", 1],
      ["HGETALL", "h"],
    ]);
    assert.deepEqual(
      [wide, missing, error instanceof RpcError, hash],
      [2n ** 62n, null, true, protocol === 3 ? new Map([["a", "1"]]) : ["a", "1"]],
    );
    assert.match(await connection.send(["CLIENT", "INFO"]), new RegExp(` db=${protocol} `));
    await assert.rejects(open(protocol, { password: "wrong" }), { code: "WRONGPASS" });
  });

  test(`RESP${protocol}: cursor commands are async iterators`, async () => {
    await using connection = await open(protocol);
    const keys = Array.from({ length: 300 }, (_, i) => `user:${i}`);
    await connection.pipeline([...keys.map((key) => ["SET", key, 1]), ["SADD", "set", ...keys]]);
    for (const scan of [connection.scan(["SCAN"], ["MATCH", "user:*"]), connection.scan(["SSCAN", "set"])]) {
      const found = new Set();
      for await (const key of scan) found.add(key);
      assert.deepEqual(found, new Set(keys));
    }
  });

  test(`RESP${protocol}: messages are pushes, and never taken for replies`, async () => {
    await using listener = await open(protocol);
    await using publisher = await open(protocol);
    const pushes = [];
    listener.onPush((push) => pushes.push(push));
    assert.deepEqual(await listener.send(["SUBSCRIBE", "a", "b"]), ["subscribe", "b", 2]);
    await listener.send(["PSUBSCRIBE", "c*"]);
    await publisher.pipeline([
      ["PUBLISH", "a", "one"],
      ["PUBLISH", "cat", "two"],
      ["RPUSH", "list", "message", "a", "x"],
    ]);
    assert.match(String(await listener.send(["PING"])), /^pong/i);
    assert.deepEqual(
      await listener
        .pipeline([["UNSUBSCRIBE"], ["PUNSUBSCRIBE"], ["LRANGE", "list", 0, -1]])
        .then((replies) => replies[2]),
      ["message", "a", "x"],
    );
    assert.deepEqual(pushes, [
      ["message", "a", "one"],
      ["pmessage", "c*", "cat", "two"],
    ]);
  });
}

test("every RESP3 type that Redis can send arrives as its JavaScript value", async () => {
  await using connection = await open(3);
  const pushes = [];
  connection.onPush((push) => pushes.push(push[0]));
  const kinds = ["double", "bignum", "null", "set", "true", "verbatim", "attrib", "push"];
  const replies = await connection.pipeline(kinds.map((kind) => ["DEBUG", "PROTOCOL", kind]));
  assert.deepEqual(replies.slice(0, 6), [
    Number("3.141"),
    1234567999999999999999999999999999999n,
    null,
    new Set([0, 1, 2]),
    true,
    "This is a verbatim\nstring",
  ]);
  assert.match(
    `${replies[6]}|${replies[7]}`,
    /^Some real reply following the attribute\|Some real reply following the push/,
  );
  assert.equal((await connection.sendExact(["DEBUG", "PROTOCOL", "attrib"])).attributes.length, 1);
  await until(() => pushes.includes("server-cpu-usage"));
});

test("a silent or lost connection fails what is owed, and everything after", async () => {
  await using connection = await open(3, { timeout: 700 });
  await assert.rejects(connection.send(["BLPOP", "never", 0]), {
    code: "CONNECTION_LOST",
    message: /no reply within 700 ms/,
  });
  await assert.rejects(connection.send(["PING"]), { code: "UNAVAILABLE" });
});

test("a command after which replies would reach the wrong caller is refused, with the rest of its pipeline", async () => {
  await using server = await redisServer();
  await using plain = await RespConnection.open(server.url);
  for (const command of [["client", Buffer.from("Reply"), "skip"], ["MONITOR"], ["sync"]])
    await assert.rejects(plain.pipeline([["SET", "k", "v"], command]), { name: "TypeError", message: /one reply/ });
  assert.equal(await plain.send(["GET", "k"]), null);
});
