// The key-value store's documents, random picks, watches, searches and large values, on one server with two workers.

import assert from "node:assert/strict";
import { once } from "node:events";
import { after, beforeEach, test } from "node:test";
import fc from "fast-check";
import { Redis } from "ioredis";
import { createClient } from "redis";
import { RespConnection } from "respack/client";
import WebSocket from "ws";
import { Databases } from "../../examples/kv/data/databases.js";
import { addFloat } from "../../examples/kv/data/numbers.js";
import { sweepWatches } from "../../examples/kv/data/watches.js";
import { allRuns } from "../support/properties.js";
import { compiled, soon, until } from "../support/servers.js";
import { disk, onEachWorker, store } from "../support/stores.js";

const flags = ["--workers", "2", "--max-reply", "200KiB"];
const server = await store(compiled("examples/kv/app.ts"), "KV_DIR", flags, { KV_WEBSOCKET_PORT: "0" });
const { ask, connection } = server;
const [one, two] = await onEachWorker(server, 2);
const rows = disk(server.data);
beforeEach(() => ask("FLUSHALL"));
after(() => rows[Symbol.asyncDispose]().then(server[Symbol.asyncDispose]));

const numbers = (length) => Array.from({ length }, (_, i) => i);

/** Each line is sent in turn. A pattern stands for an error. */
async function play(script, on = connection) {
  for (const [line, expected] of script) {
    const reply = on.send(line.split(" "));
    if (expected instanceof RegExp) await assert.rejects(reply, expected, line);
    else assert.deepEqual(await reply, expected, line);
  }
}

test("JSON commands change a document by simple paths, and keep its numbers and the order of its keys", async () => {
  await using old = await RespConnection.open(server.url, { protocol: 2 });
  const document = '{"2":1,"1":{"a.b":[]},"big":12345678901234567890,"__proto__":"\\"]"}';
  await play(
    [
      ["JSON.SET d $.a 1", /created at the root/],
      ["JSON.SET d $ 1 XX", null],
      [`JSON.SET d $ ${document}`, "OK"],
      ["JSON.SET d . 1 NX", null],
      ["JSON.GET d", document],
      ["TYPE d", "ReJSON-RL"],
      ["GET d", /wrong kind/],
      ['JSON.ARRAPPEND d $.1["a.b"] 1 {"x":null} 2.5', [3]],
      ["JSON.ARRAPPEND d .1['a.b'] true", 4],
      ["JSON.ARRAPPEND d $.big 1", [null]],
      ["JSON.ARRAPPEND d big 1", /no array at the path "big"/],
      ["JSON.SET d $.1['a.b'][1].y 9007199254740992", "OK"],
      ["JSON.NUMINCRBY d $.1['a.b'][1].y 1", "[9007199254740993]"],
      ["JSON.NUMINCRBY d .1['a.b'][-2] 0.5", "3.0"],
      ["JSON.NUMINCRBY d .big 0", "12345678901234567890"],
      ["ZADD z 1e400 a", /not a valid float/],
      ["ZINCRBY z 1e-400 a", /not a valid float/],
      ["JSON.NUMINCRBY d $.1 1", "[null]"],
      ["JSON.NUMINCRBY d $.none 1", "[]"],
      ["JSON.NUMINCRBY d .2 1e999", /not a finite number/],
      ['JSON.NUMINCRBY d .2 "1"', /not a number/],
      ["JSON.NUMINCRBY none $ 1", /doesn't exist/],
      ["JSON.SET d $.none.deeper 1", null],
      ["JSON.SET d $.1['a.b'][9] 1", /index out of range/],
      ["JSON.TYPE d", "object"],
      ["JSON.TYPE d $.1['a.b'][2]", ["number"]],
      ["JSON.TYPE d $.none", []],
      ["JSON.TYPE none", null],
      ["JSON.DEL d $.1['a.b'][0]", 1],
      ["JSON.DEL d $.1['a.b'][-1]", 1],
      ["JSON.DEL d $.none", 0],
      ["JSON.GET d .1", '{"a.b":[{"x":null,"y":9007199254740993},3.0]}'],
      ["JSON.GET d $.2 $.none", '{"$.2":[1],"$.none":[]}'],
      ["JSON.GET d .none", /no value at the path/],
      ["JSON.GET d $..a", /bad path "\$..a"/],
      ["JSON.GET d $.*", /bad path/],
      ["JSON.SET d $.2 {x:1}", /bad JSON at character 1/],
      ['JSON.SET d $.2 {"a":1,"a":2}', /"a" twice/],
      [`JSON.SET d $.2 ${"[".repeat(128)}${"]".repeat(128)}`, /at most 128 deep/],
      ["JSON.DEL d", 1],
      ["JSON.GET d", null],
    ],
    old,
  );
});

test("node-redis and ioredis use the new kinds of value, and a password that is not needed does no harm", async (t) => {
  t.mock.method(console, "warn", () => {});
  const node = await createClient({ url: server.url, RESP: 3 }).connect();
  const ios = [2, 3].map((protocol) => new Redis(server.url, { password: "needless", protocol }));
  t.after(() => [node.destroy(), ...ios.map((io) => io.disconnect())]);
  await node.json.set("d", "$", { n: 1, list: [] });
  await node.zAdd("z", [
    { score: 0.1, value: "a" },
    { score: Number.POSITIVE_INFINITY, value: "b" },
  ]);
  const id = await node.xAdd(
    "s",
    "*",
    { f: "v" },
    { TRIM: { strategy: "MAXLEN", strategyModifier: "~", threshold: 5 } },
  );
  assert.deepEqual(
    [await node.json.numIncrBy("d", "$.n", 2), await node.json.type("d", { path: "$.n" }), await node.json.get("d")],
    [[3], ["integer"], { n: 3, list: [] }],
  );
  assert.deepEqual(
    (await node.zRangeWithScores("z", 0, -1)).map(({ score }) => score),
    [0.1, Number.POSITIVE_INFINITY],
  );
  assert.ok(Math.abs(Number.parseInt(id, 10) - Date.now()) < 60_000);
  for (const io of ios) assert.deepEqual(await io.xrange("s", "-", "+"), [[id, ["f", "v"]]]);
  await assert.rejects(ask("XREAD BLOCK 0 STREAMS s $"), /cannot BLOCK/);
});

test("float sums are exact in decimal, so a number and then its negative make 0", async () => {
  await play([
    ["INCRBYFLOAT f 0.024390243902439025", "0.02439024390243902"],
    ["INCRBYFLOAT f -0.024390243902439025", "0"],
    ["HINCRBYFLOAT h f 1000.1", "1000.1"],
    ["HINCRBYFLOAT h f -2e3", "-999.9"],
    ["INCRBYFLOAT f 1e-999999999", "0"],
    ["INCRBYFLOAT f 1e999999999", /NaN or Infinity/],
  ]);
  const add = (stored, by) => addFloat(stored, Buffer.from(String(by)), "");
  const finite = fc.oneof(
    fc.double({ noNaN: true, noDefaultInfinity: true }),
    fc.nat(999).map((n) => 1 / (n + 1)),
  );
  fc.assert(
    fc.property(finite, (n) => String(add(add(undefined, n), -n)) === "0"),
    allRuns(500),
  );
});

/** Fails about once in ten million runs for each kind if all are equally likely. */
function assertEven(picks, kinds) {
  const counts = Object.values(picks.reduce((all, pick) => Object.assign(all, { [pick]: (all[pick] ?? 0) + 1 }), {}));
  const mean = picks.length / kinds;
  assert.ok(
    counts.length === kinds && counts.every((count) => Math.abs(count - mean) < 5.5 * Math.sqrt(mean)),
    String(counts),
  );
}

test("random members, fields and keys are all equally likely", async () => {
  const repeat = (times, ...commands) => connection.pipeline(Array(times).fill(commands).flat());
  await connection.pipeline([
    ["SADD", "s", "a", "b", "c"],
    ["HSET", "h", "a", 1, "b", 2, "c", 3],
    ["SET", "k", 1],
  ]);
  for (const line of ["SRANDMEMBER s", "SRANDMEMBER s 2", "HRANDFIELD h", "RANDOMKEY"])
    assertEven((await repeat(300, line.split(" "))).flat(), 3);
  assertEven(await ask("SRANDMEMBER s -3000"), 3);
  assertEven(
    (await repeat(300, ["SPOP", "s"], ["SADD", "s", "a", "b", "c"])).filter((_, i) => i % 2 === 0),
    3,
  );
  // A large set is picked from in another way. Half of this one is crowded into a part of the order of hashes.
  await connection.send(["SADD", "large", numbers(4000)]);
  const inOrder = [...(await ask("SMEMBERS large"))];
  const crowded = new Set(inOrder.slice(0, 1000));
  await connection.send(["SREM", "large", inOrder.slice(1000).filter((_, i) => i % 3 > 0)]);
  const picks = await repeat(100, ["SRANDMEMBER", "large", 15]);
  assert.ok(picks.every((pick) => new Set(pick).size === 15));
  assertEven(
    picks.flat().map((pick) => crowded.has(pick)),
    2,
  );
  await play([
    ["HRANDFIELD h -2000000", /out of range/],
    ["HSCAN none 0 NOVALUES", ["0", []]],
    ["HSCAN h 0 MATCH a NOVALUES", ["0", ["a"]]],
    ["SSCAN s 0 NOVALUES", /syntax error/],
  ]);
});

test("EXEC gives null if another worker has changed a watched key, and only then", async () => {
  const changes = {
    "SET k v": true,
    "SET none v; DEL none": true,
    "LSET l 0 x": true,
    "RENAME k other": true,
    "EXPIRE k 100": true,
    "ZINCRBY z 1 a": true,
    FLUSHALL: true,
    "SADD s a; SREM s b; ZADD z 1 a; DEL none; SETNX k w; SET other v": false,
    "SELECT 1; SET k v; FLUSHDB; SELECT 0": false,
  };
  const lines = (text) => text.split("; ").map((line) => line.split(" "));
  const exec = async () => (await one.pipeline(lines("MULTI; PING; EXEC")))[2];
  for (const [change, aborts] of Object.entries(changes)) {
    await one.pipeline(lines("FLUSHALL; SET k v; RPUSH l x; SADD s a; ZADD z 1 a; WATCH k l s z none"));
    await two.pipeline(lines(change));
    assert.deepEqual([await exec(), await exec()], [aborts ? null : ["PONG"], ["PONG"]], change);
  }
  await one.pipeline(lines("MULTI; SET k v; PEXPIRE k 300; EXEC; WATCH k"));
  await until(async () => (await two.send(["EXISTS", "k"])) === 0);
  assert.equal(await exec(), null);

  await one.send(["WATCH", "k"]);
  await rows.storage.write(() => sweepWatches(new Databases(rows.storage), Date.now() + 3_500_000));
  assert.notEqual(rows.count("uv"), "0,0");
  await rows.storage.write(() => sweepWatches(new Databases(rows.storage), Date.now() + 7_300_000));
  assert.deepEqual([rows.count("uv"), await exec()], ["0,0", null]);
});

test("HLEN and DBSIZE leave out what has expired and is not yet swept", async () => {
  await connection.send(["HSET", "large", numbers(2400)]);
  const brief = ["large", "small"].map((name) => ["HSET", name, "brief", "v", 20]);
  await connection.pipeline([...brief, ["SET", "k", "v", "PX", 20]]);
  await until(async () => (await ask("EXISTS k")) === 0);
  await play([
    ["HLEN large", 1200],
    ["HLEN small", 0],
    ["DBSIZE", 1],
  ]);
});

test("PUBSUB counts the subscribers of every worker", async () => {
  await Promise.all([one.send(["SUBSCRIBE", "a", "b"]), two.send(["SUBSCRIBE", "a"]), two.send(["PSUBSCRIBE", "a*"])]);
  await play([
    ["PUBSUB NUMSUB a b c", ["a", 2, "b", 1, "c", 0]],
    ["PUBSUB CHANNELS [b-z]", ["b"]],
    ["PUBSUB NUMPAT", 1],
    ["PUBSUB OTHER", /unknown subcommand/],
  ]);
  await Promise.all([one.send(["UNSUBSCRIBE"]), two.send(["UNSUBSCRIBE"]), two.send(["PUNSUBSCRIBE"])]);
  assert.deepEqual(await ask("PUBSUB CHANNELS"), []);
});

test("LSRCH takes a regular expression, even one that would backtrack for ever", async () => {
  await connection.send(["RPUSH", "l", "Mohammed", "moé", "ab", `${"a".repeat(60_000)}!`]);
  await play([
    ["LSRCH l (?i)^mo(.*)$ REGEX", ["Mohammed", "moé"]],
    ["LSRCH l ^mo.$ regex", ["moé"]],
    ["LSRCHCOUNT l ^(a+)+$ REGEX", 0],
    ["LSRCHCOUNT l ^mo", 0],
    ["LSRCH l (a REGEX", /missing closing \)/],
    [`LSRCH l ${"a{999}".repeat(6)} REGEX`, /repeats too much/],
    [`LSRCH l ${"a{999}".repeat(5)} REGEX`, /60001 bytes is too long/],
    ["LSRCH l a OTHER", /syntax error/],
  ]);
});

/** Makes a key of each kind, with too much in it for one reply, and too many items to remove at once. */
function fill() {
  const wide = numbers(300).map((i) => String(i).padEnd(1000, "."));
  return connection.pipeline([
    ["RPUSH", "l", wide],
    ["SADD", "s", wide],
    ["ZADD", "z", wide.map((name, i) => [i, name])],
    ["SET", "k", "x".repeat(150_000)],
    ["JSON.SET", "d", "$", JSON.stringify(["x".repeat(150_000)])],
    ...wide.flatMap((name) => [
      ["HSET", "h", name, name, 100_000_000],
      ["XADD", "x", "*", "f", name],
    ]),
  ]);
}

test("no command builds more than --max-reply, and a pop that would takes nothing", async () => {
  await fill();
  const reads = `LRANGE l 0 -1; LGETALL l; LSRCH l .; SMEMBERS s; SUNION s s; SINTER s s; SDIFF s none; SRANDMEMBER s -999999; SSCAN s 0 COUNT 999
    HGETALL h; HKEYS h; HVALS h; HRANDFIELD h 300; ZRANGE z 0 -1; XRANGE x - +; XREAD STREAMS x 0; JSON.GET d $ $[0]; MGET ${"k ".repeat(50_000)}k`;
  await play(reads.split(/[;\n] */).map((line) => [line, /past the limit of 204800 bytes/]));
  const pops = ["LPOP l 300", "LMPOP 1 l RIGHT COUNT 299", "SPOP s 299", "SPOP s 300", "ZPOPMIN z 299"];
  await play([...pops.map((line) => [line, /none was removed/]), ["LLEN l", 300], ["SCARD s", 300], ["ZCARD z", 300]]);
});

test("what is deleted, trimmed or flushed is gone at once, and its rows follow without harm to what took its place", async () => {
  await fill();
  const replies = await connection.pipeline([
    ["MULTI"],
    ["LTRIM", "l", 100, 100],
    ["LPUSH", "l", numbers(70)],
    ["RPUSH", "l", numbers(70)],
    ["RENAME", "l", "list"],
    ["XTRIM", "x", "MAXLEN", 2],
    ["DEL", "h", "z", "d"],
    ["HSET", "h", "f", "v"],
    ["SET", "s", "v"],
    ["EXEC"],
  ]);
  assert.deepEqual(replies.at(-1), ["OK", 71, 141, "OK", 298, 3, 1, "OK"]);
  await until(() => rows.count("kmxt") === "5,144,0,0");
  const list = await ask("LRANGE list 0 -1");
  assert.deepEqual(list.map(Number.parseFloat), [...numbers(70).reverse(), 100, ...numbers(70)]);
  await play([
    ["HGETALL h", new Map([["f", "v"]])],
    ["XLEN x", 2],
    ["FLUSHDB", "OK"],
    ["DBSIZE", 0],
    ["SET k anew", "OK"],
  ]);
  await until(() => rows.count("kmxt") === "1,0,0,0");
  assert.deepEqual([await one.send(["GET", "k"]), await two.send(["KEYS", "*"])], ["anew", ["k"]]);
});

test("a WebSocket gets its channel's messages from every worker, until its id is closed", async () => {
  const { port } = await server.logged(/WebSockets are served/);
  const open = (id) => new WebSocket(`ws://127.0.0.1:${port}/stream/ws/${id}`);
  const refusalOf = async (id) => (await once(open(id), "error"))[0].message;
  const [id, other] = [await ask("WEBSOCKETOPEN news"), await ask("WEBSOCKETOPEN news")];
  assert.match(id, /^[\da-f]{48}$/);
  assert.match(await refusalOf("0".repeat(48)), /404/);
  const [socket, quiet] = [open(id), open(other)];
  const heard = [];
  socket.on("message", (data, isBinary) => heard.push([isBinary, JSON.parse(data)]));
  const ends = Promise.all([socket, quiet].map(async (each) => (await once(each, "close"))[0]));
  await Promise.all([once(socket, "open"), once(quiet, "open")]);
  assert.deepEqual(
    [await one.send(["PUBLISH", "news", '"é"']), await two.send(["PUBLISH", "news", Buffer.of(0xff)])],
    [2, 2],
  );
  await until(() => heard.length === 2);
  assert.deepEqual([await ask(`WEBSOCKETCLOSE ${id}`), await ask(`WEBSOCKETCLOSE ${id}`)], [1, 0]);
  await ask("PUBLISH news late");
  await ask(`WEBSOCKETCLOSE ${other}`);
  assert.deepEqual(await soon(ends), [1000, 1000]);
  assert.deepEqual(heard, [
    [false, { channel: "news", payload: '"é"', encoding: "utf8" }],
    [false, { channel: "news", payload: "/w==", encoding: "base64" }],
  ]);
  assert.match(await refusalOf(id), /404/);
  await until(async () => (await ask("PUBLISH news nobody")) === 0);
});
