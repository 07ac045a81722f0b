import assert from "node:assert/strict";
import { createReadStream } from "node:fs";
import { createInterface } from "node:readline";
import { PassThrough, Readable } from "node:stream";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp } from "respack";
import { close, connect, withOptions } from "respack/client";
import { testApp } from "respack/testing";
import { z } from "zod";
import { proxyTo } from "../support/proxy.js";
import { gate, local, soon } from "../support/servers.js";

async function collect(stream) {
  const items = [];
  for await (const item of stream) items.push(item);
  return items;
}

function endless() {
  const state = { made: 0, finished: gate() };
  const numbers = command()
    .yields(z.int())
    .run(async function* (_, { signal }) {
      try {
        for (;;) yield state.made++;
      } finally {
        state.finished.open(signal.reason.code);
      }
    });
  return Object.assign(state, { app: defineApp({ commands: { numbers } }) });
}

const receiving = command().receives(z.int());
const app = defineApp({
  commands: {
    sum: receiving
      .arg("start", z.int())
      .run(async ({ start }, { input }) => (await collect(input)).reduce((a, b) => a + b, start)),
    first: receiving.run(async (_, { input }) => (await input[Symbol.asyncIterator]().next()).value),
    double: receiving.yields(z.int()).run(async function* (_, { input }) {
      for await (const n of input) yield n * 2;
    }),
  },
});

test("a slow reader slows the producer, and break runs its finally", async () => {
  const stream = endless();
  await using t = await testApp(stream.app);
  for await (const n of t.client.numbers()) {
    await delay(5);
    if (n === 40) break;
  }
  assert.equal(await soon(stream.finished), "CANCELLED");
  assert.ok(stream.made < 200, `${stream.made} items`);
});

test("a timeout, a signal and a lost connection each end a stream on both sides", async () => {
  const stop = new AbortController();
  const ways = {
    DEADLINE_EXCEEDED: { options: { timeout: 500 }, interrupt: () => {} },
    CANCELLED: { options: { signal: stop.signal }, interrupt: () => stop.abort() },
    CONNECTION_LOST: { options: {}, interrupt: (proxy) => proxy.cut() },
  };
  for (const [code, { options, interrupt }] of Object.entries(ways)) {
    const stream = endless();
    await using server = await local(stream.app);
    using proxy = await proxyTo(server);
    await using client = await connect(proxy.url);
    const read = async () => {
      for await (const n of withOptions(client, options).numbers()) if (n === 5000) setImmediate(interrupt, proxy);
    };
    await assert.rejects(read, { code, mayHaveRun: true });
    assert.equal(await soon(stream.finished), code === "CONNECTION_LOST" ? "CANCELLED" : code);
  }
});

test("input is any iterable, of any length, and both directions can run at once", async () => {
  await using t = await testApp(app);
  const many = Array.from({ length: 20_000 }, (_, i) => i);
  assert.deepEqual([await t.client.sum([], 5), await t.client.sum(many, 0)], [5, 199_990_000]);
  assert.deepEqual(
    await collect(t.client.double(many)),
    many.map((n) => n * 2),
  );
  let heard = gate();
  async function* conversation() {
    for (let n = 1; n < 100; heard = gate()) {
      yield n;
      n = await heard;
    }
  }
  const replies = [];
  for await (const n of t.client.double(conversation())) heard.open(replies.push(n) && n);
  assert.deepEqual(replies, [2, 4, 8, 16, 32, 64, 128]);
});

test("wrong or failing input fails the call, and input that is no longer wanted is closed", async () => {
  await using t = await testApp(app);
  await assert.rejects(t.client.sum([1, "x"], 0), { code: "VALIDATION_ERROR", mayHaveRun: true });
  await assert.rejects(t.client.sum(5, 0), /pass an iterable/);
  function* broken() {
    yield 1;
    throw new Error("the disk is gone");
  }
  await assert.rejects(t.client.sum(broken(), 0), /the disk is gone/);
  const closed = gate();
  function* ones() {
    try {
      for (;;) yield 1;
    } finally {
      closed.open(true);
    }
  }
  assert.deepEqual([await t.client.first(ones()), await closed], [1, true]);
});

test("a Node stream as input neither crashes the caller nor loses its start, and is closed with the call", async () => {
  const any = command().receives(z.unknown());
  await using t = await testApp(
    defineApp({ commands: { all: any.run((_, { input }) => collect(input)), none: any.run(() => 1) } }),
  );
  await assert.rejects(t.client.all(createReadStream("/no/such/file")), { code: "ENOENT" });
  assert.deepEqual(await t.client.all(createInterface({ input: Readable.from(["a\nb\n"]) })), ["a", "b"]);
  const idle = new PassThrough();
  assert.deepEqual([await t.client.none(idle), idle.destroyed], [1, true]);
});

test("a stream that is read slowly but steadily does not expire", async () => {
  await using t = await testApp(endless().app, { server: { cursorTimeout: 700 } });
  let last = 0;
  for await (last of t.client.numbers()) if ((await delay(100, last)) === 18) break;
  assert.equal(last, 18);
});

test("return and close end a stream that is waiting", async () => {
  const quiet = command()
    .yields(z.int())
    .run(async function* (_, { signal }) {
      yield await delay(600_000, 1, { signal });
    });
  await using t = await testApp(defineApp({ commands: { quiet } }));
  const stream = t.client.quiet();
  const waiting = stream.next();
  await delay(20);
  assert.deepEqual([(await stream.return()).done, (await waiting).done], [true, true]);
  await Promise.all([
    assert.rejects(t.client.quiet().next(), { code: "CANCELLED" }),
    close(t.client, { timeout: 600_000 }),
  ]);
});
