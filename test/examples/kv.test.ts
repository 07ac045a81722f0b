import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { Redis } from "ioredis";
import { createClient } from "redis";
import { RespConnection } from "respack/client";
import { LmdbStorage } from "../../examples/storage/lmdb.js";
import { keyOf } from "../../examples/storage/storage.js";
import { CLI, compiled, launch, Program, project, served, until } from "../support/servers.js";
import { disk, killUnderLoad, store } from "../support/stores.js";

const KV = compiled("examples/kv/app.ts");
const kv = (flags, env) => store(KV, "KV_DIR", flags, env);

// For the tests that need no flags. Each keeps to keys of its own.
const shared = await kv();
after(() => shared[Symbol.asyncDispose]());

test("npm run kv serves ioredis and node-redis through their ordinary methods, with a password", async (t) => {
  using folder = project();
  const env = { KV_DIR: folder.file("data"), KV_PASSWORD: "sesame" };
  await using server = await new Program("npm", ["run", "kv", "--", "--port", "0", "--no-metrics", "--workers", "2"], {
    env,
  }).ready();
  const io = new Redis(server.url, { password: "sesame", db: 3 });
  const node = await createClient({ url: server.url, password: "sesame", database: 3 }).connect();
  const listener = await node.duplicate().connect();
  t.after(() => [io.disconnect(), node.destroy(), listener.destroy()]);
  for (const client of [node, listener]) client.on("error", () => {});
  assert.deepEqual(
    await io
      .multi()
      .set("s", "é", "EX", 100)
      .hset("h", { a: 1 })
      .rpush("l", "x", "y")
      .sadd("set", "m")
      .incr("n")
      .exec(),
    ["OK", 1, 2, 1, 1].map((reply) => [null, reply]),
  );
  assert.deepEqual(
    [
      await node.get("s"),
      (await node.ttl("s")) > 90,
      { ...(await node.hGetAll("h")) },
      await node.lRange("l", 0, -1),
      await node.sMembers("set"),
    ],
    ["é", true, { a: "1" }, ["x", "y"], ["m"]],
  );
  await node.mSet(Object.fromEntries(Array.from({ length: 100 }, (_, i) => [`k${i}`, "v"])));
  const scanned = [];
  for await (const page of io.scanStream({ match: "k*" })) scanned.push(...page);
  assert.deepEqual([scanned.length, new Set(scanned).size, await io.dbsize()], [100, 100, 105]);
  const heard = [];
  await listener.subscribe("news", (message) => heard.push(message));
  assert.equal(await io.publish("news", "hi"), 1);
  await until(() => heard[0] === "hi");
  await using stranger = await RespConnection.open(server.url);
  await assert.rejects(stranger.send(["GET", "s"]), { code: "NOAUTH" });
});

test("HDEL and LREM with only a key delete it under KV_REDIX=1, and are refused otherwise", async () => {
  await using redix = await kv([], { KV_REDIX: "1" });
  for (const server of [shared, redix])
    for (const line of ["HSET map a 1 b 2", "RPUSH row a b"]) await server.ask(line);
  for (const line of ["HDEL map", "LREM row"]) await assert.rejects(shared.ask(line), /wrong number of arguments/);
  for (const line of ["HDEL row", "LREM map"]) await assert.rejects(redix.ask(line), { code: "WRONGTYPE" });
  await assert.rejects(redix.ask("LREM row 1"), /wrong number of arguments/);
  const replies = [];
  for (const line of [
    "HDEL map a",
    "LREM row 0 a",
    "EXISTS map row",
    "HDEL map",
    "LREM row",
    "EXISTS map row",
    "HDEL map",
  ])
    replies.push(await redix.ask(line));
  assert.deepEqual([replies, await shared.ask("EXISTS map row")], [[1, 1, 2, 1, 1, 0, 0], 2]);
});

test("Redix's forms work where Redis has no meaning for them", async () => {
  const script = {
    "SET k v 60000": "OK",
    "GET none dflt": "dflt",
    "GET k dflt": "v",
    "INCR n 5": 5,
    "HINCR h n": 1,
    "HINCR h n 4": 5,
    "HEXISTS h": 1,
    "HEXISTS none": 0,
    "LPUSHU l 3 1 3 apple": 3,
    "LPUSHU l 1 8": 4,
    "LGETALL l": ["8", "apple", "1", "3"],
    "LGETALL l 1 2": ["apple", "1"],
    "LCOUNT l": 4,
    "LSUM l": "12",
    "LAVG l": "4",
    "LMIN l": "1",
    "LMAX l": "8",
    "LMAX none": null,
    "LSRCH l ppl": ["apple"],
    "LSRCHCOUNT l [0-3]": 2,
    "ENCODE hex hi": "6869",
    "ENCODE md5 a": "0cc175b9c0f1b6a831c399e269772661",
    "RANDINT 7 7": 7,
    GC: 0,
    "INCRBYFLOAT f 0.1": "0.1",
    "INCRBYFLOAT f 0.2": "0.3",
  };
  for (const [line, expected] of Object.entries(script)) assert.deepEqual(await shared.ask(line), expected, line);
  const shapes = {
    UUIDV4: /^[\da-f-]{36}$/,
    UNIQID: /^[\da-f]{32}$/,
    "RANDSTR 5": /^[\w-]{5}$/,
    "PTTL k": /^(5\d{4}|60000)$/,
    TIME: /^\d{10},\d+$/,
  };
  for (const [line, shape] of Object.entries(shapes)) assert.match(String(await shared.ask(line)), shape);
  await assert.rejects(shared.ask("WEBSOCKETOPEN news"), /set KV_WEBSOCKET_PORT/);
  await assert.rejects(shared.ask("SETRANGE huge 17000000 x"), /exceeds maximum/);
  await shared.ask(`RPUSH long ${"a".repeat(100_000)}`);
  assert.equal(await shared.ask(`LSRCHCOUNT long ${"*a".repeat(100)}b`), 0);
});

test("a pop too large for one reply is refused, and takes nothing", async () => {
  await using connection = await RespConnection.open(shared.url);
  for (const fill of "abc") {
    await connection.send(["RPUSH", "list", Buffer.alloc(6 << 20, fill)]);
    await connection.send(["SADD", "set", Buffer.alloc(6 << 20, fill)]);
  }
  for (const pop of ["LPOP list 3", "RPOP list 9", "SPOP set 3"])
    await assert.rejects(connection.send(pop.split(" ")), /none was removed/);
  assert.deepEqual(
    (await connection.send(["RPOP", "list", 2])).map((item) => item[0]),
    ["c", "b"],
  );
  assert.deepEqual([await connection.send(["LLEN", "list"]), await connection.send(["SCARD", "set"])], [1, 3]);
});

test("keys and fields expire, and then leave the disk", async () => {
  await using server = await kv(["--workers", "2"]);
  for (const line of [
    "SET s v 200",
    "RPUSH l a b",
    "PEXPIRE l 200",
    "HSET old f v 2000",
    "RENAME old h",
    "HSET mixed f v 200",
    "HSET mixed stays v",
  ])
    await server.ask(line);
  await until(async () => (await server.ask("DBSIZE")) === 1 && (await server.ask("HLEN mixed")) === 1);
  assert.deepEqual([await server.ask("EXISTS s l h"), await server.ask("HKEYS mixed")], [0, ["stays"]]);
  await using rows = disk(server.data);
  await until(() => rows.count("kmx") === "1,1,0");
});

test("INCR from six workers loses no count, a batch is atomic, and a write is seen at once by every worker", async () => {
  await using server = await kv(["--workers", "6", "--max-lag", "0"]);
  const connections = await Promise.all(Array.from({ length: 12 }, () => RespConnection.open(server.url)));
  const seen = [];
  await Promise.all(
    connections.map(async (connection, who) => {
      for (let i = 0; i < 40; i++) {
        const [a, , b] = (
          await connection.pipeline([["MULTI"], ["INCR", "a"], ["PUBLISH", "c", "m"], ["INCR", "b"], ["EXEC"]])
        )[4];
        const [laterA, laterB] = await connections[(who + 1) % 12]
          .send(["MGET", "a", "b"])
          .then((reply) => reply.map(Number));
        assert.ok(a === b && laterA === laterB && laterA >= a);
        seen.push(await connection.send(["INCR", "n"]));
      }
    }),
  ).finally(() => Promise.all(connections.map((connection) => connection.close())));
  assert.deepEqual([new Set(seen).size, await server.ask("GET n")], [480, "480"]);
});

test("after kill -9 of the whole server under load, every answered write is there", async () => {
  using folder = project();
  const env = { KV_DIR: folder.file("data") };
  const answered = await killUnderLoad(KV, env, (connection, id) => connection.send(["SET", id, id]).then(() => id));
  await using server = await served(KV, [], { env });
  await using connection = await RespConnection.open(server.url);
  assert.deepEqual(await connection.send(["MGET", ...answered]), answered);
});

test("a disk that takes no more gives an error, and the server goes on with what it had", async () => {
  using folder = project();
  const limited = [
    "-c",
    'ulimit -f 4096 && exec "$@"',
    "sh",
    process.execPath,
    CLI,
    "serve",
    KV,
    "--port",
    "0",
    "--no-metrics",
    "--workers",
    "1",
  ];
  await using server = await new Program("sh", limited, { env: { KV_DIR: folder.file("data") } }).ready();
  await using connection = await RespConnection.open(server.url);
  await connection.send(["SET", "kept", "1"]);
  await assert.rejects(connection.send(["SET", "large", Buffer.alloc(8 << 20)]), {
    code: "ERR",
    message: /the write was not stored/,
  });
  assert.match(
    String(
      (await connection.pipeline([["MULTI"], ["INCR", "kept"], ["SET", "large", Buffer.alloc(8 << 20)], ["EXEC"]]))[3],
    ),
    /not stored/,
  );
  assert.deepEqual(
    await connection.pipeline([
      ["EXISTS", "large"],
      ["INCR", "kept"],
    ]),
    [0, 2],
  );
});

test("a store of a newer format, or of another kind, is refused", async () => {
  using folder = project();
  for (const [format, expected] of [
    [{ kind: "kv", version: 3 }, /in format 3/],
    [{ kind: "queue", version: 1 }, /holds a queue store/],
  ]) {
    const storage = new LmdbStorage(folder.file("data"));
    await storage.write(() => storage.put(keyOf("format"), Buffer.from(JSON.stringify(format))));
    await storage.close();
    assert.match((await launch(KV, [], { env: { KV_DIR: folder.file("data") } }).ended).stderr, expected);
  }
});

test("a webhook gets each message once, only at a listed origin, and no redirect is followed", async (t) => {
  const posts = [];
  const http = createServer(async (request, response) => {
    posts.push(`${request.method} ${request.url} ${Buffer.concat(await request.toArray())}`);
    response.writeHead(request.url === "/moved" ? 307 : 200, { location: "/elsewhere", connection: "close" }).end();
  }).listen(0, "127.0.0.1");
  await once(http, "listening");
  t.after(() => http.close());
  const origin = `http://127.0.0.1:${http.address().port}`;
  await assert.rejects(shared.ask(`WEBHOOKSET news ${origin}/hook`), /KV_WEBHOOK_ORIGINS/);
  await using server = await kv(["--workers", "3"], { KV_WEBHOOK_ORIGINS: origin });
  for (const url of [origin.replace("127.0.0.1", "localhost"), origin.replace("//", "//user@"), `blob:${origin}/x`])
    await assert.rejects(server.ask(`WEBHOOKSET news ${url}`), { code: "ERR" });
  const id = await server.ask(`WEBHOOKSET news ${origin}/hook`);
  await server.ask(`WEBHOOKSET other ${origin}/moved`);
  for (const line of ['PUBLISH news "one"', "PUBLISH other two", `WEBHOOKDEL ${id}`, "PUBLISH news three"]) {
    await using connection = await RespConnection.open(server.url);
    await connection.send(line.split(" "));
  }
  await server.stop();
  assert.deepEqual(posts.sort(), [
    'POST /hook {"channel":"news","payload":"\\"one\\"","encoding":"utf8"}',
    'POST /moved {"channel":"other","payload":"two","encoding":"utf8"}',
  ]);
});
