import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { RespConnection } from "respack/client";
import { matches } from "../../examples/queue/topics.js";
import { seeded } from "../support/proxy.js";
import { compiled, launch, Program, project, served, until } from "../support/servers.js";
import { disk, killUnderLoad, store } from "../support/stores.js";

const QUEUE = compiled("examples/queue/app.ts");
const queue = (flags, env) => store(QUEUE, "QUEUE_DIR", flags, env);
const counts = (...numbers) =>
  ["pending", "active", "delayed", "completed", "failed"].map((status, i) => `${status}:${numbers[i]}`);

test("filters match as MQTT's do, and so do topics that have wildcards", () => {
  const cases = {
    "a/b a/b": true,
    "a/+ a/b": true,
    "a/+ a/b/c": false,
    "a/+ a": false,
    "a/# a": true,
    "a/# a/b/c": true,
    "+/+ /b": true,
    "# $sys": false,
    "$sys/# $sys/x": true,
    "a ab": false,
    "a/+ +/b": true,
    "a/+/c a/#": true,
    "a/+ b/#": false,
    "+ a/+": false,
    "+ /#": false,
  };
  for (const [pair, expected] of Object.entries(cases)) {
    const words = pair.split(" ");
    assert.deepEqual([matches(...words), matches(...words.reverse())], [expected, expected], pair);
  }
});

test("a topic's message is copied to each consumer, and goes from pending through active to completed or failed", async () => {
  await using server = await queue();
  const { ask } = server;
  const pull = async () => JSON.parse(await ask("MSG.PULL a"));
  for (const line of [
    "CONSUMER.CREATE a orders/+,orders/# 2",
    "CONSUMER.CREATE b other 0",
    "CONSUMER.TOPICS.SET b orders/eu",
  ])
    assert.equal(await ask(line), "OK");
  assert.deepEqual(
    [
      await ask("CONSUMER.LIST"),
      await ask("CONSUMER.TOPICS.GET b"),
      await ask("CONSUMER.EXISTS a"),
      await ask("CONSUMER.EXISTS c"),
    ],
    [["a", "b"], ["orders/eu"], "true", "false"],
  );
  assert.deepEqual(
    [
      await ask('MSG.PUSH.TOPIC orders/eu "é"'),
      await ask("MSG.PUSH.TOPIC orders/us two"),
      await ask("MSG.PUSH.TOPIC none x"),
    ],
    [2, 1, 0],
  );
  const third = await ask("MSG.PUSH.CONSUMER a three");
  const [first, second] = [await pull(), await pull()];
  assert.deepEqual(
    [first.topic, first.value, first.status, second.value, first.activeAt >= first.createdAt],
    ["orders/eu", '"é"', "active", "two", true],
  );
  assert.deepEqual(
    [await pull(), await ask("CONSUMER.CONCURRENCYOK a"), await ask("MSG.COUNTS a")],
    [null, "false", counts(1, 2, 0, 0, 0)],
  );
  for (const { key } of [first, second]) await ask(`MSG.FAIL a ${key} broken`);
  assert.deepEqual(
    JSON.parse(await ask("MSG.LIST.JSON a failed")).map(({ error }) => error),
    ["broken", "broken"],
  );
  await ask("MSG.RETRYALL a");
  assert.deepEqual(
    await ask("MSG.KEYS a"),
    [first.key, second.key, third].map((key) => `pending:${key}`),
  );
  await ask(`MSG.COMPLETE a ${(await pull()).key}`);
  await ask(`MSG.FAIL a ${(await pull()).key} again`);
  await ask(`MSG.RETRY a ${second.key}`);
  await ask(`MSG.FAIL a ${(await pull()).key} again`);
  assert.deepEqual(await ask("MSG.KEYS a"), [`pending:${third}`, `completed:${first.key}`, `failed:${second.key}`]);
  for (const line of ["CONSUMER.FLUSH.FAIL a", "CONSUMER.FLUSH.COMPLETE a", `MSG.DEL a pending ${third}`])
    await ask(line);
  assert.deepEqual(
    [await ask("MSG.COUNTS a"), await pull(), JSON.parse(await ask("CONSUMER.INFO b")).counts.pending],
    [counts(0, 0, 0, 0, 0), null, 1],
  );
  await Promise.all(
    [
      "MSG.PUSH.TOPIC orders/eu x",
      "CONSUMER.DESTROY a",
      "CONSUMER.DESTROY b",
      "CONSUMER.CREATE b other 0",
      "MSG.PUSH.TOPIC other y",
    ].map(ask),
  );
  assert.deepEqual(
    [await ask("CONSUMER.LIST"), await ask("MSG.COUNTS b"), (await ask("MSG.KEYS b")).length],
    [["b"], counts(1, 0, 0, 0, 0), 1],
  );
});

test("a wildcard reaches each consumer once; lists stop at --max-reply; what is flushed is gone, and leaves the disk", async () => {
  await using server = await queue(["--max-reply", "1KiB"]);
  const { ask, connection } = server;
  const topics = { a: "/consumer/a,/consumer/a/more", b: "/consumer/b", c: "/other" };
  await connection.pipeline(Object.entries(topics).map((pair) => ["CONSUMER.CREATE", pair, 1]));
  assert.deepEqual(
    await connection.pipeline(Array(100).fill(["MSG.PUSH.TOPIC", "/consumer/#", "hello"])),
    Array(100).fill(2),
  );
  const { key, topic } = JSON.parse(await ask("MSG.PULL a"));
  assert.deepEqual(
    [topic, await ask("MSG.COUNTS a"), await ask("MSG.PULL a")],
    ["/consumer/#", counts(99, 1, 0, 0, 0), null],
  );
  await ask("CONSUMER.CONCURRENCY.SET a 2");
  assert.equal(JSON.parse(await ask("MSG.PULL a")).value, "hello");
  for (const line of ["MSG.KEYS a", "MSG.LIST.JSON a pending"])
    await assert.rejects(ask(line), { code: "REPLY_TOO_LARGE" });
  const flush = [
    ["MSG.FAIL", "a", key, "why"],
    ["CONSUMER.FLUSH.FAIL", "a"],
    ["CONSUMER.DESTROY", "b"],
    ["MSG.RETRYALL", "a"],
  ];
  const [replies] = (await connection.pipeline([["MULTI"], ...flush, ["MSG.RETRY", "a", key], ["EXEC"]])).slice(-1);
  assert.match(replies.join(), /^OK,OK,OK,OK,.*no such message/);
  assert.deepEqual(await ask("MSG.COUNTS a"), counts(98, 1, 0, 0, 0));
  await using rows = disk(server.data);
  await until(() => rows.count("smvt") === "1,1,99,0");
});

test("random pushes, pulls, retries and deletions leave the lines that plain arrays would have", async () => {
  await using server = await queue([], { QUEUE_ACTIVE_SECONDS: "0" });
  const { ask } = server;
  const random = seeded(8);
  const pick = (items) => items[Math.floor(random() * items.length)];
  const lines = { pending: [], active: [], delayed: [], completed: [], failed: [] };
  const take = (status) => lines[status].splice(lines[status].indexOf(pick(lines[status])), 1)[0];
  // Now and then a payload is larger than the journal, so that rows are read from lmdb too.
  const push = async () =>
    lines.pending.push(await ask(`MSG.PUSH.CONSUMER a ${"x".repeat(random() < 0.03 ? 1.1e6 : 1)}`));
  const pull = async () => {
    const key = lines.pending.shift();
    assert.equal(JSON.parse(await ask("MSG.PULL a"))?.key, key);
    if (key !== undefined) lines.active.push(key);
  };
  const moving = (from, line, arrive) => async () => {
    const key = take(from);
    if (key === undefined) return;
    await ask(line.replace("KEY", key));
    arrive?.(key);
  };
  const fail = moving("active", "MSG.FAIL a KEY why", (key) => lines.failed.push(key));
  const steps = [
    ...[push, push, push, pull, pull, pull, fail, fail],
    moving("active", "MSG.COMPLETE a KEY", (key) => lines.completed.push(key)),
    moving("failed", "MSG.RETRY a KEY", (key) => lines.pending.unshift(key)),
    moving("pending", "MSG.DEL a pending KEY"),
    () => ask("MSG.RETRYALL a").then(() => lines.pending.unshift(...lines.failed.splice(0))),
    () => random() < 0.3 && ask("CONSUMER.FLUSH.FAIL a").then(() => lines.failed.splice(0)),
    () => random() < 0.3 && ask("CONSUMER.FLUSH.COMPLETE a").then(() => lines.completed.splice(0)),
  ];
  await ask("CONSUMER.CREATE a x 0");
  for (let i = 0; i < 800; i++) {
    await pick(steps)();
    const expected = Object.entries(lines).flatMap(([status, keys]) => keys.map((key) => `${status}:${key}`));
    assert.deepEqual(await ask("MSG.KEYS a"), expected, `step ${i}`);
  }
  assert.deepEqual(await ask("MSG.COUNTS a"), counts(...Object.values(lines).map((keys) => keys.length)));
});

test("an unknown consumer, key or status, or a bad filter, gets an error that names it", async () => {
  await using server = await queue();
  await server.ask("CONSUMER.CREATE a x 0");
  const key = await server.ask("MSG.PUSH.CONSUMER a m");
  const cases = {
    "MSG.PULL nobody": /no such consumer "nobody"/,
    "MSG.COMPLETE a nokey": /no such message "nokey"/,
    [`MSG.COMPLETE a ${key}`]: /is pending, not active or delayed/,
    "MSG.LIST.JSON a odd": /no such status "odd"/,
    "CONSUMER.CREATE b ok,a/#/b 0": /bad filter "a\/#\/b"/,
    "CONSUMER.TOPICS.SET a a+": /bad filter "a\+"/,
    "MSG.PUSH.TOPIC a/#/b m": /bad topic "a\/#\/b"/,
    "CONSUMER.CONCURRENCY.SET a -1": /concurrency/,
    [`MSG.PUSH.CONSUMER a ${"\x01".repeat(3_000_000)}`]: /the payload takes more than/,
    "CONSUMER.CREATE b x -1": /concurrency/,
  };
  for (const [line, message] of Object.entries(cases)) await assert.rejects(server.ask(line), { code: "ERR", message });
  assert.deepEqual(
    [await server.ask("CONSUMER.LIST"), await server.ask("MSG.COUNTS a")],
    [["a"], counts(1, 0, 0, 0, 0)],
  );
  assert.match(
    (await launch(QUEUE, [], { env: { QUEUE_DIR: server.data, QUEUE_ACTIVE_SECONDS: "soon" } }).ended).stderr,
    /QUEUE_ACTIVE_SECONDS must be/,
  );
});

test("with six workers and many pullers, no message is handed to two", async () => {
  using folder = project();
  const env = { QUEUE_DIR: folder.file("data"), QUEUE_PASSWORD: "sesame" };
  await using server = await new Program(
    "npm",
    ["run", "queue", "--", "--port", "0", "--no-metrics", "--workers", "6", "--max-lag", "0"],
    { env },
  ).ready();
  await assert.rejects(RespConnection.open(server.url, { password: "wrong" }), { code: "WRONGPASS" });
  const connections = await Promise.all(
    Array.from({ length: 18 }, () => RespConnection.open(server.url, { password: "sesame" })),
  );
  const values = Array.from({ length: 1000 }, (_, i) => String(i));
  await connections[0].pipeline([
    ["CONSUMER.CREATE", "a", "#", 0],
    ...values.map((value) => ["MSG.PUSH.TOPIC", "t", value]),
  ]);
  const pulled = [];
  await Promise.all(
    connections.map(async (connection) => {
      for (
        let reply = await connection.send(["MSG.PULL", "a"]);
        reply !== null;
        reply = await connection.send(["MSG.PULL", "a"])
      )
        pulled.push(JSON.parse(reply).value);
      await connection.close();
    }),
  );
  assert.deepEqual(
    pulled.sort((a, b) => a - b),
    values,
  );
});

test("after kill -9 every answered push is there for both consumers, and what was active comes back through the watchdog", async () => {
  using folder = project();
  const env = { QUEUE_DIR: folder.file("data") };
  const setUp = (connection) =>
    connection.pipeline([
      ["CONSUMER.CREATE", "a", "#", 0],
      ["CONSUMER.CREATE", "b", "#", 0],
      ["MSG.PUSH.CONSUMER", "a", "held"],
      ["MSG.PULL", "a"],
    ]);
  const answered = await killUnderLoad(
    QUEUE,
    env,
    (connection, id) => connection.send(["MSG.PUSH.TOPIC", "t", id]).then(() => id),
    setUp,
  );
  await using server = await served(QUEUE, [], {
    env: { ...env, QUEUE_ACTIVE_SECONDS: "0.2", QUEUE_DELAYED_SECONDS: "0.3" },
  });
  await using connection = await RespConnection.open(server.url);
  const list = async (id, status) => JSON.parse(await connection.send(["MSG.LIST.JSON", id, status]));
  const [a, b] = [await list("a", "pending"), await list("b", "pending")].map((messages) =>
    messages.map(({ value }) => value),
  );
  assert.deepEqual([answered.filter((id) => !a.includes(id)), a], [[], b]);
  const lost = await until(async () => (await list("a", "failed"))[0]);
  assert.ok(Date.parse(lost.failedAt) - Date.parse(lost.delayedAt) >= 300);
  await connection.send(["MSG.RETRYALL", "a"]);
  assert.equal(JSON.parse(await connection.send(["MSG.PULL", "a"])).value, "held");
});

test("the heartbeat comes once however many workers run, and an idle consumer is removed", async () => {
  await using server = await queue(["--workers", "3"], { QUEUE_HEARTBEAT_SECONDS: "0.25", QUEUE_IDLE_SECONDS: "2" });
  await using listener = await RespConnection.open(server.url);
  const beats = [];
  listener.onPush(([, , message]) => beats.push(message));
  await listener.send(["SUBSCRIBE", "idle"]);
  await listener.pipeline([
    ["CONSUMER.CREATE", "idle", "", 0],
    ["MSG.PUSH.CONSUMER", "idle", "m"],
    ["CONSUMER.CREATE", "busy", "", 0],
  ]);
  const since = Date.now();
  await until(
    async () => (await server.ask("MSG.PULL busy")) === null && (await server.ask("CONSUMER.EXISTS idle")) === "false",
  );
  assert.ok(beats.length > 0 && beats.length <= (Date.now() - since) / 250 + 2, `${beats.length} beats`);
  assert.deepEqual([beats.at(-1), await server.ask("CONSUMER.LIST")], ['{"consumer":"idle","pending":1}', ["busy"]]);
});

test("time in which the server was down does not make a consumer idle", async () => {
  await using first = await queue();
  await first.ask("CONSUMER.CREATE a x 0");
  await Promise.all([first.stop(), delay(2500)]);
  const env = { QUEUE_DIR: first.data, QUEUE_IDLE_SECONDS: "2.5", QUEUE_HEARTBEAT_SECONDS: "0.05" };
  await using second = await served(QUEUE, [], { env });
  await using connection = await RespConnection.open(second.url);
  let beats = 0;
  connection.onPush(() => beats++);
  await connection.send(["SUBSCRIBE", "a"]);
  // A heartbeat follows the watchdog's round, so it shows that the consumer has been judged.
  const exists = () => connection.send(["CONSUMER.EXISTS", "a"]);
  await until(async () => beats > 0 || (await exists()) === "false", 10_000);
  assert.equal(await exists(), "true");
});
