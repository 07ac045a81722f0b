// The key-value store beside a real redis-server.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { RespConnection } from "respack/client";
import { serialize } from "respack/protocol";
import { seeded } from "../support/proxy.js";
import { PYTHON, redisServer } from "../support/redis.js";
import { project, ROOT, run, served } from "../support/servers.js";

const folder = project();
const redis = await redisServer();
const kv = await served(join(ROOT, "examples/kv/app.ts"), ["--workers", "2"], { env: { KV_DIR: folder.file("data") } });
after(() => Promise.all([redis.stop(), kv.stop()]).then(folder[Symbol.dispose]));

const formsOf = (text) => text.split(/[;\n] */).map((form) => form.split(" "));

// A capital letter stands for one of its CHOICES.
const FORMS = {
  strings:
    formsOf(`GET K; SET K V; SET K V NX; SET K V XX GET; SET K V EXAT T; SET K V KEEPTTL; SET K V EX 0; SET K V NX XX; SETNX K V
    GETSET K V; GETDEL K; MGET K K; MSET K V K V; MSET K V K; MSETNX K V K V; APPEND K V; STRLEN K; GETRANGE K N N; SETRANGE K N V; INCR K; DECR K
    INCRBY K I; DECRBY K I; INCRBYFLOAT float F; GETEX K; GETEX K PERSIST; GETEX K EXAT T; GETEX K PXAT 1; GETEX K EX 0; GETEX K EX x; GETEX K PERSIST EX 9`),
  keys: formsOf(`DEL K K; UNLINK K; EXISTS K K; TYPE K; RENAME K K; RENAMENX K K; KEYS P; DBSIZE; SELECT D; EXPIREAT K T; EXPIREAT K T GT
    EXPIREAT K T LT; EXPIREAT K T NX; PEXPIREAT K 1; EXPIRE K -1; EXPIRE K 9223372036854775807; EXPIRETIME K; PEXPIRETIME K; PERSIST K
    SCAN 0 MATCH P COUNT 999; SCAN 0 COUNT 999 TYPE set; SCAN 0 COUNT 999 TYPE zset; COPY K K; COPY K K REPLACE; COPY K K DB D REPLACE; PUBLISH K V
    PUBSUB NUMSUB K K; PUBSUB NUMPAT; PUBSUB CHANNELS P; INFO keyspace`),
  hashes:
    formsOf(`HSET K V V; HSET K V V V V; HMSET K V V; HSETNX K V V; HGET K V; HMGET K V V; HGETALL K; HDEL K V V; HEXISTS K V; HLEN K; HKEYS K
    HVALS K; HSTRLEN K V; HINCRBY K V I; HINCRBYFLOAT floats V F; HSCAN K 0 COUNT 999; HRANDFIELD K 99; HRANDFIELD K 99 WITHVALUES; HRANDFIELD K 0`),
  lists:
    formsOf(`LPUSH K V V; RPUSH K V V V; RPUSH K V V V V V; LPUSHX K V; RPUSHX K V; LPOP K; RPOP K; LPOP K N; RPOP K N; LPOP K x; LLEN K; LRANGE K N N
    LRANGE K 0 -1; LINDEX K N; LSET K N V; LREM K N V; LTRIM K N N; LINSERT K BEFORE V V; LINSERT K after V V; LMOVE K K LEFT RIGHT; RPOPLPUSH K K
    LPOS K V; LPOS K V RANK N; LPOS K V COUNT N RANK N; LPOS K V MAXLEN N COUNT 0; LMPOP 2 K K LEFT; LMPOP N K RIGHT COUNT N`),
  sets: formsOf(`SADD K V V V; SADD K V; SREM K V; SMEMBERS K; SISMEMBER K V; SMISMEMBER K V V; SCARD K; SMOVE K K V; SUNION K K; SINTER K K; SDIFF K K
    SUNIONSTORE K K K; SINTERSTORE K K K; SDIFFSTORE K K K; SSCAN K 0 COUNT 999; SPOP K 99; SPOP K 0; SRANDMEMBER K 99; SINTERCARD 2 K K; SINTERCARD N K K LIMIT N`),
  sortedSets:
    formsOf(`ZADD K S V; ZADD K S V S V S V; ZADD K S V S V; ZADD K O S V; ZADD K O O S V; ZADD K O CH S V S V; ZINCRBY K S V; ZSCORE K V; ZMSCORE K V V
    ZRANK K V; ZREVRANK K V; ZCARD K; ZCOUNT K B B; ZRANGE K N N; ZRANGE K 0 -1 WITHSCORES; ZRANGE K N N REV; ZRANGE K B B BYSCORE; ZRANGE K N N LIMIT N N
    ZRANGE K B B BYSCORE REV LIMIT N N WITHSCORES; ZREVRANGE K N N WITHSCORES; ZRANGEBYSCORE K B B LIMIT N N; ZREVRANGEBYSCORE K B B WITHSCORES; ZREM K V V
    ZREMRANGEBYRANK K N N; ZREMRANGEBYSCORE K B B; ZPOPMIN K; ZPOPMAX K; ZPOPMIN K N; ZPOPMAX K N; ZSCAN K 0 COUNT 999`),
  streams:
    formsOf(`XADD K A V V; XADD K A V V; XADD K A V V V V; XADD K X V V; XADD K NOMKSTREAM A V V; XADD K MAXLEN N A V V; XADD K MINID = X A V V; XLEN K
    XRANGE K - +; XRANGE K R R; XRANGE K R + COUNT N; XREVRANGE K R R; XREVRANGE K + - COUNT N; XREAD STREAMS K X; XREAD COUNT N STREAMS K K X $; XDEL K X X
    XREAD STREAMS K K 0 0; XTRIM K MAXLEN N; XTRIM K MINID X; XTRIM K MAXLEN 1 LIMIT N`),
  transactions: formsOf(
    "MULTI; MULTI; EXEC; EXEC; EXEC; EXEC; DISCARD; WATCH K; WATCH K K; WATCH K K K; UNWATCH; EXEC x",
  ),
};

const CHOICES = {
  K: ["a", "b", "c", "d", "e", "ab", "[x]", Buffer.of(0, 0xff, 13, 10), "k".repeat(3000)],
  V: ["", "1", "-5", "x", "y", "007", "9223372036854775807", Buffer.of(0xff, 0), "v".repeat(3000)],
  N: ["0", "1", "2", "-1", "-2", "5", "-9"],
  I: ["1", "-7", "9223372036854775807", "-9223372036854775808", "x", "1.5"],
  F: ["0.5", "-2.25", "1e2", "x", "inf"],
  T: ["4102444800", "4102444900"],
  P: ["*", "?", "a*", "*b", "[a-c]", "[^a]*", "[c-a]?", "\\[x\\]", "k*k*k", "[ab", "*\\"],
  D: ["0", "0", "0", "0", "15", "16"],
  // Scores, the bounds of their ranges, and the options of ZADD.
  S: ["0", "1", "1", "2", "-1.5", "1e3", "0.25", "inf", "-inf", "nan"],
  B: ["-inf", "-inf", "+inf", "+inf", "0", "(0", "1", "(1", "-1.5", "(inf", "1000", "x"],
  O: ["NX", "XX", "GT", "LT", "CH", "INCR"],
  // The ids of streams: to add, to find, and as bounds.
  A: ["1-*", "2-*", "2-*", "3-*", "3-*", "3-*", "0-*"],
  X: ["0", "0-1", "1", "1-1", "2-0", "2-1", "3-0", "3-2", "x", "-", "1-"],
  R: ["-", "+", "1", "2", "3", "(1-0", "(2", "(3-1", "(0-0", "2-1", "(-"],
};
const UNORDERED =
  /^(KEYS|[HSZ]?SCAN|HKEYS|HVALS|HGETALL|HRANDFIELD|SMEMBERS|SUNION|SINTER|SDIFF|SPOP|SRANDMEMBER|INFO)$/;
// With a word more, these are Redix's forms, or have Redis's `syntax error` where they have a wrong number of arguments here.
// Redis does not read the options of HSCAN and its like if the key is missing.
const NOT_LONGER = /^(GET|SET|INCR|HSET|[LRS]POP|SRANDMEMBER|PUBSUB|INFO|[HSZ]SCAN)$/;
// With a word less, these give a random member, Redix's answer, or the server's own facts.
const NOT_SHORTER = /^(HSET|HEXISTS|SPOP|SRANDMEMBER|HRANDFIELD|PUBSUB|INFO|[HSZ]SCAN)$/;

function shown(reply, unordered) {
  // Redis estimates avg_ttl from samples, and this store gives 0.
  if (!Array.isArray(reply.value))
    return serialize(reply)
      .toString("latin1")
      .replace(/^.*\r\n(txt:)?# Keyspace|avg_ttl=\d+/g, "");
  const items = reply.value.map((item) =>
    Array.isArray(item) ? item.map((part) => shown(part)).join() : shown(item, unordered),
  );
  return `${reply.type} ${unordered ? items.sort() : items}`;
}

const pickerOf = (random) => (list) => list[Math.floor(random() * list.length)];

/** Each stretch of 200 commands favours one kind of value, so that keys of that kind live long enough to grow. */
function randomCommands(random, length) {
  const pick = pickerOf(random);
  const all = Object.values(FORMS).flat();
  let [queueing, favoured] = [false, all];
  return Array.from({ length }, (_, i) => {
    if (i % 200 === 0) favoured = pick(Object.values(FORMS));
    let form =
      i % 200 === 0
        ? [pick(["FLUSHALL", "FLUSHDB"])]
        : pick(pick([favoured, favoured, favoured, favoured, all, FORMS.transactions]));
    const [name] = form;
    if (i % 200 > 0 && random() < 0.02 && !NOT_LONGER.test(name)) form = [...form, "x"];
    else if (form.length > 1 && random() < 0.02 && !NOT_SHORTER.test(name)) form = form.slice(0, -1);
    // Replies in no set order are compared only outside a batch.
    if (queueing && UNORDERED.test(name)) return ["EXISTS", "a"];
    const isBare = form.length === 1;
    queueing = (name === "MULTI" && isBare) || (queueing && name !== "EXEC" && !(name === "DISCARD" && isBare));
    return form.map((word) => (Object.hasOwn(CHOICES, word) ? pick(CHOICES[word]) : word));
  });
}

/** Sends the commands to both servers, and gives this store's replies. */
async function compare(commands, protocol = 3) {
  await using ours = await RespConnection.open(kv.url, { protocol });
  await using theirs = await RespConnection.open(redis.url, { protocol });
  const [here, there] = await Promise.all(
    [ours, theirs].map((connection) => Promise.all(commands.map((words) => connection.sendExact(words)))),
  );
  for (const [i, words] of commands.entries()) {
    const [a, b] = [here[i], there[i]].map((reply) => shown(reply, UNORDERED.test(words[0])));
    const line = words.map((word) => String(word).slice(0, 20)).join(" ");
    assert.equal(a, b, `${i}: ${line.slice(0, 200)}: ${a.slice(0, 200)} / ${b.slice(0, 200)}`);
  }
  return here;
}

const SEED = Number(process.env.SEED ?? 3);

for (const [protocol, seed] of [
  [2, 1],
  [3, 2],
  [3, SEED],
]) {
  test(`random commands give the same replies here and on Redis, in RESP${protocol} from seed ${seed}`, async () => {
    const commands = randomCommands(seeded(seed), 8000);
    const replies = await compare(commands, protocol);
    const outcomes = replies.filter((_, i) => commands[i][0] === "EXEC").map(({ type }) => type.replace("-array", ""));
    assert.deepEqual(new Set(outcomes), new Set(["array", "null", "error"]));
  });
}

test("sorted sets, lists and streams of thousands of items agree with Redis as they grow and shrink", async () => {
  const random = seeded(SEED);
  const pick = pickerOf(random);
  const upTo = (n) => Math.floor(random() * n);
  const many = (most, make) => Array.from({ length: 1 + upTo(most) }, make).flat();
  const [member, score, item] = [() => `m${upTo(40_000)}`, () => upTo(2000) - 1000, () => upTo(300)];
  const near = (from, most) => [from, from + upTo(most)];
  let time = 0;
  const steps = [
    () => [["ZADD", "z", ...many(900, () => [score(), member()])]],
    () => [["ZADD", "z", ...many(900, () => [score(), member()])]],
    () => [
      ["ZREM", "z", ...many(200, member)],
      [pick(["ZPOPMIN", "ZPOPMAX"]), "z", upTo(150)],
    ],
    () => [
      pick([
        ["ZREMRANGEBYRANK", "z", ...near(upTo(9000), 400)],
        ["ZREMRANGEBYSCORE", "z", ...near(score(), 40)],
      ]),
    ],
    () =>
      many(9, () => [
        ["ZRANK", "z", member()],
        ["ZCOUNT", "z", ...near(score(), 900)],
      ]),
    () => many(9, () => [[pick(["ZRANGE", "ZREVRANGE"]), "z", ...near(upTo(9000), 9), "WITHSCORES"]]),
    () => [
      [pick(["LPUSH", "RPUSH"]), "l", ...many(900, item)],
      ["LTRIM", "l", upTo(150), -1 - upTo(150)],
    ],
    () => [
      ["LREM", "l", upTo(7) - 3, item()],
      ["LINSERT", "l", "AFTER", item(), "new"],
      ["RPOP", "l", upTo(150)],
    ],
    () => many(150, () => [["XADD", "s", `${++time}-0`, "f", time]]),
    () => [
      pick([
        ["XTRIM", "s", "MAXLEN", upTo(900)],
        ["XTRIM", "s", "MINID", upTo(time)],
        ["XDEL", "s", upTo(time)],
      ]),
    ],
  ];
  const whole = (z, l, s) => [
    ["ZRANGE", z, 0, -1],
    ["LRANGE", l, 0, -1],
    ["XRANGE", s, "-", "+"],
    ["XLEN", s],
  ];
  const commands = [["FLUSHALL"], ...Array.from({ length: 400 }, () => pick(steps)()).flat(), ["ZCARD", "z"]];
  const replies = await compare([
    ...commands,
    ...whole("z", "l", "s"),
    ...["z", "l", "s"].map((key) => ["COPY", key, `${key}2`]),
    ...whole("z2", "l2", "s2"),
    // This empties whole spans of the ranking's upper level.
    ["ZREMRANGEBYRANK", "z", 100, -100],
    ...Array.from({ length: 100 }, () => pick(steps.slice(0, 6))()).flat(),
    ...whole("z", "l", "s"),
  ]);
  assert.ok(replies[commands.length - 1].value > 8192, "the sorted set has grown to several spans on two levels");
});

test("redis-py's transaction() loses no count among threads that are on different workers", async () => {
  const script = `
import redis, sys, threading
client = redis.Redis(port=int(sys.argv[1]))
tries = []
def step(pipe):
    tries.append(1)
    value = int(pipe.get("counted") or 0)
    pipe.multi()
    pipe.set("counted", value + 1)
threads = [threading.Thread(target=lambda: [client.transaction(step, "counted") for _ in range(100)]) for _ in range(4)]
for thread in threads: thread.start()
for thread in threads: thread.join()
print(int(client.get("counted")), len(tries) > 400, client.info("keyspace")["db0"]["keys"] == client.dbsize())
client.json().set("doc", "$", {"a": [1], "n": 1.5})
print(client.json().arrappend("doc", "$.a", "b"), client.json().numincrby("doc", ".n", 1), client.json().type("doc", "$.a"), client.json().get("doc"))
`;
  const { stdout, stderr } = await run(PYTHON, ["-c", script, String(kv.port)]);
  assert.equal(stdout + stderr, "400 True True\n[2] 2.5 [b'array'] {'a': [1, 'b'], 'n': 2.5}\n");
});
