// The key-value store beside a real redis-server.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { RespConnection } from "respack/client";
import { serialize } from "respack/protocol";
import { seeded } from "../support/proxy.js";
import { redisServer } from "../support/redis.js";
import { project, ROOT, served } from "../support/servers.js";

const folder = project();
const redis = await redisServer();
const kv = await served(join(ROOT, "examples/kv/app.ts"), ["--workers", "2"], { env: { KV_DIR: folder.file("data") } });
after(() => Promise.all([redis.stop(), kv.stop()]).then(folder[Symbol.dispose]));

// K is a key, V a value or a member, N an index or a count, I an integer, F a float, T a far moment, and P a pattern.
const FORMS =
  `GET K; SET K V; SET K V NX; SET K V XX GET; SET K V EXAT T; SET K V KEEPTTL; SET K V EX 0; SET K V NX XX; SETNX K V; GETSET K V; GETDEL K
  MGET K K; MSET K V K V; MSET K V K; MSETNX K V K V; APPEND K V; STRLEN K; GETRANGE K N N; SETRANGE K N V; INCR K; DECR K; INCRBY K I; DECRBY K I
  DEL K K; UNLINK K; EXISTS K K; TYPE K; RENAME K K; KEYS P; DBSIZE; SELECT N; EXPIREAT K T; EXPIREAT K T GT; EXPIREAT K T LT; EXPIREAT K T NX; PEXPIREAT K 1
  EXPIRE K -1; EXPIRE K 9223372036854775807; EXPIRETIME K; PEXPIRETIME K; PERSIST K; SCAN 0 MATCH P COUNT 999; SCAN 0 COUNT 999 TYPE set; INCRBYFLOAT float F
  HSET K V V; HSET K V V V V; HMSET K V V; HSETNX K V V; HGET K V; HMGET K V V; HGETALL K; HDEL K V V; HEXISTS K V; HLEN K; HKEYS K; HVALS K; HSTRLEN K V
  HINCRBY K V I; HINCRBYFLOAT floats V F; HSCAN K 0 COUNT 999; LPUSH K V V; RPUSH K V V V; LPUSHX K V; RPUSHX K V; LPOP K; RPOP K; LPOP K N; RPOP K N; LLEN K
  LRANGE K N N; LRANGE K 0 -1; LINDEX K N; LSET K N V; LREM K N V; LTRIM K N N; LINSERT K BEFORE V V; LINSERT K after V V; LMOVE K K LEFT RIGHT; RPOPLPUSH K K
  SADD K V V V; SREM K V; SMEMBERS K; SISMEMBER K V; SMISMEMBER K V V; SCARD K; SMOVE K K V; SUNION K K; SINTER K K; SDIFF K K; SUNIONSTORE K K K
  SINTERSTORE K K K; SDIFFSTORE K K K; SSCAN K 0 COUNT 999; SPOP K 99; SRANDMEMBER K 99; LLEN; PUBLISH K V; MULTI; EXEC; EXEC; EXEC; DISCARD`
    .split(/[;\n] */)
    .map((form) => form.split(" "));

const CHOICES = {
  K: ["a", "b", "c", "d", "e", "ab", "[x]", Buffer.of(0, 0xff, 13, 10), "k".repeat(3000)],
  V: ["", "1", "-5", "x", "y", "007", "9223372036854775807", Buffer.of(0xff, 0), "v".repeat(3000)],
  N: ["0", "1", "2", "-1", "-2", "5", "-9"],
  I: ["1", "-7", "9223372036854775807", "-9223372036854775808", "x", "1.5"],
  F: ["0.5", "-2.25", "1e2", "x"],
  T: ["4102444800", "4102444900"],
  P: ["*", "?", "a*", "*b", "[a-c]", "[^a]*", "[c-a]?", "\\[x\\]", "k*k*k", "[ab", "*\\"],
};
const UNORDERED = /^(KEYS|[HS]?SCAN|HKEYS|HVALS|HGETALL|SMEMBERS|SUNION|SINTER|SDIFF|SPOP|SRANDMEMBER)$/;

function shown(reply, unordered) {
  if (!Array.isArray(reply.value)) return serialize(reply).toString("latin1");
  const items = reply.value.map((item) =>
    Array.isArray(item) ? item.map((part) => shown(part)).join() : shown(item, unordered),
  );
  return `${reply.type} ${unordered ? items.sort() : items}`;
}

for (const [protocol, seed] of [
  [2, 1],
  [3, 2],
  [3, Number(process.env.SEED ?? 3)],
]) {
  test(`random commands give the same replies here and on Redis, in RESP${protocol} from seed ${seed}`, async () => {
    await using ours = await RespConnection.open(kv.url, { protocol });
    await using theirs = await RespConnection.open(redis.url, { protocol });
    const random = seeded(seed);
    const pick = (list) => list[Math.floor(random() * list.length)];
    let queueing = false;
    const commands = Array.from({ length: 6000 }, (_, i) => {
      const form = i % 400 === 0 ? [i % 800 === 0 ? "FLUSHALL" : "FLUSHDB"] : pick(FORMS);
      // Replies in no set order are compared only outside a batch.
      if (queueing && UNORDERED.test(form[0])) return ["EXISTS", "a"];
      queueing = form[0] === "MULTI" || (queueing && form[0] !== "EXEC" && form[0] !== "DISCARD");
      if (form[0] === "SELECT") return ["SELECT", pick(["0", "0", "0", "15", "16"])];
      return form.map((word) => (Object.hasOwn(CHOICES, word) ? pick(CHOICES[word]) : word));
    });
    const [here, there] = await Promise.all(
      [ours, theirs].map((connection) => Promise.all(commands.map((words) => connection.sendExact(words)))),
    );
    for (const [i, words] of commands.entries()) {
      const unordered = UNORDERED.test(words[0]);
      assert.equal(
        shown(here[i], unordered),
        shown(there[i], unordered),
        `${i}: ${words.join(" ").slice(0, 200)}: ${shown(here[i]).slice(0, 200)} / ${shown(there[i]).slice(0, 200)}`,
      );
    }
  });
}
