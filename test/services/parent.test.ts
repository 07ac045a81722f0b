// A call that a handler makes on behalf of the call that it serves.

import assert from "node:assert/strict";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { inspect } from "node:util";
import { command, defineApp, RpcError } from "respack";
import { close, connect, isRpcError, passOn, withOptions } from "respack/client";
import { testApp } from "respack/testing";
import { z } from "zod";
import { capture } from "../support/logs.js";
import { Peer, tagged } from "../support/peer.js";
import { freePort, gate, ROOT, soon } from "../support/servers.js";

const TRACE = { traceparent: `00-${"ab".repeat(16)}-${"cd".repeat(8)}-01`, tracestate: "a=b", baggage: "tier=gold" };
let hanging = { started: gate(), aborted: gate() };
const nextHang = () => (hanging = { started: gate(), aborted: gate() });
const hang = (_, { signal }) => {
  const { started, aborted } = hanging;
  started.open();
  signal.addEventListener("abort", () => aborted.open(signal.reason.code));
  return delay(60_000, 0, { signal });
};

const inner = await testApp(
  defineApp({
    commands: {
      seen: command().run((_, ctx) => ({ left: ctx.deadline - Date.now(), metadata: ctx.metadata })),
      hang: command().run(hang),
      endless: command()
        .yields(z.int())
        .run(async function* (args, ctx) {
          yield 1;
          await hang(args, ctx);
        }),
      missing: command()
        .errors({ NOT_FOUND: z.object({ id: z.int() }) })
        .run(() => Promise.reject(new RpcError("NOT_FOUND", "It is gone.", { id: 7 }))),
      typed: command()
        .arg("n", z.int())
        .run(() => 1),
    },
  }),
  { forward: ["request-id"], metadata: { service: "middle" } },
);
after(() => inner.close());
const child = (ctx, more) => withOptions(inner.client, { parent: ctx, ...more });

async function middle(commands, options = {}) {
  const { lines, logger } = capture("warn");
  return Object.assign(
    await testApp(defineApp({ commands }), { server: { logger, exposeErrors: false }, ...options }),
    { lines },
  );
}

/** The trace contexts with which calls of `seen` arrive during `work`. */
async function tracesIn(work) {
  const traces = [];
  const note = ({ command, traceparent, tracestate, baggage }) =>
    command === "seen" && traces.push({ traceparent, tracestate, baggage });
  subscribe("respack.server.call.start", note);
  await work().finally(() => unsubscribe("respack.server.call.start", note));
  return traces;
}

test("a parent carries its deadline, its trace and the listed metadata, and no other metadata", async () => {
  await using t = await middle({
    relay: command().run((_, ctx) => child(ctx).seen()),
    copied: command().run((_, ctx) => child({ ...ctx }, { metadata: { own: "x" }, timeout: 20_000 }).seen()),
    shown: command().run((_, ctx) => inspect(ctx).includes("[Call]")),
  });
  using peer = await Peer.open3(t.server);
  const options = { timeout: 5000, metadata: { "request-id": "r1", token: "secret" }, ...TRACE };
  const traces = await tracesIn(async () => {
    for (const [name, own] of [
      ["relay", {}],
      ["copied", { own: "x" }],
    ]) {
      const [, , { left, metadata }] = await peer.ask(tagged(1, options, name));
      assert.deepEqual(metadata, { service: "middle", "request-id": "r1", ...own });
      assert.ok(left > 0 && left <= 5002, String(left));
    }
    await child({ metadata: { ...TRACE, host: "front" } }).seen();
    const { metadata } = await child({ metadata: new Headers({ ...TRACE, "request-id": "r3" }) }).seen();
    assert.equal(metadata["request-id"], "r3");
  });
  assert.deepEqual(traces, [TRACE, TRACE, TRACE, TRACE]);
  assert.deepEqual((await child({}, {}).seen()).metadata, { service: "middle" });
  const again = withOptions(child({ metadata: { "request-id": "old" } }), { parent: {} });
  assert.deepEqual([(await again.seen()).metadata, await t.client.shown()], [{ service: "middle" }, true]);
  await assert.rejects(child({ deadline: Date.now() - 1 }).seen(), { code: "DEADLINE_EXCEEDED", mayHaveRun: false });
});

const WAYS = {
  parent: (ctx) => child(ctx).hang(),
  "a copy of the context": (ctx) => child({ ...ctx }).hang(),
  "a stream": async (ctx) => {
    for await (const _item of child(ctx).endless());
  },
  hand: (ctx) =>
    withOptions(inner.client, { signal: ctx.signal, timeout: Math.max(1, ctx.deadline - Date.now() - 1) }).hang(),
  "a wrapped error": (ctx) =>
    child(ctx)
      .hang()
      .catch((cause) => Promise.reject(new Error("It failed.", { cause }))),
  "Promise.any": (ctx) => Promise.any([child(ctx).hang()]),
};

for (const [way, run] of Object.entries(WAYS)) {
  test(`through ${way}, a deadline or a caller's leaving reaches the inner handler, and nothing is logged`, async () => {
    await using t = await middle({
      hop: command().run((_, ctx) => run(ctx)),
      // With a much shorter timeout, a pause of this process is enough for the inner server to refuse the call as too late.
      brief: command()
        .timeout(300)
        .run((_, ctx) => run(ctx)),
    });
    const codes = await Promise.all(
      Array.from({ length: 20 }, (_, i) =>
        delay(i)
          .then(() => t.client.brief())
          .catch(({ code }) => code),
      ),
    );
    assert.deepEqual(new Set(codes), new Set(["DEADLINE_EXCEEDED"]));
    await inner.client.seen();
    const { started, aborted } = nextHang();
    const leave = new AbortController();
    const call = withOptions(t.client, { signal: leave.signal }).hop();
    await started;
    leave.abort();
    await assert.rejects(call, { code: "CANCELLED" });
    assert.equal(await soon(aborted), "CANCELLED");
    assert.deepEqual(t.lines, []);
  });
}

test("a streaming handler's reader who leaves cancels the calls that the handler has made", async () => {
  const relay = command()
    .yields(z.int())
    .run((_, ctx) => child(ctx).endless());
  await using t = await middle({ relay });
  const { started, aborted } = nextHang();
  const items = t.client.relay();
  assert.equal((await items.next()).value, 1);
  const waiting = items.next();
  await started;
  await Promise.all([items.return(), waiting]);
  assert.deepEqual([await soon(aborted), t.lines], ["CANCELLED", []]);
});

test("a client opens another connection for more streams than one may have", async () => {
  const client = await inner.connect();
  const streams = Array.from({ length: 300 }, () => client.endless());
  assert.deepEqual(new Set(await Promise.all(streams.map(async (items) => (await items.next()).value))), new Set([1]));
  await close(client);
});

test("a dependency that is down, full or too slow gives DEPENDENCY_FAILED, which names the command and not the address", async () => {
  const down = await connect(`redis://127.0.0.1:${await freePort()}`, { lazy: true, failFast: true });
  await using full = await testApp(defineApp({ commands: { hang: command().run(hang) } }), { server: { maxCalls: 1 } });
  full.client.hang().catch(() => {});
  await using t = await middle({
    down: command().run((_, ctx) => withOptions(down, { parent: ctx }).stock.get()),
    full: command().run((_, ctx) => withOptions(full.client, { parent: ctx }).hang()),
    slow: command().run((_, ctx) => child(ctx, { timeout: 5 }).hang()),
    any: command().run((_, ctx) => Promise.any([withOptions(down, { parent: ctx }).get()])),
    further: command().run((_, ctx) => withOptions(t.client, { parent: ctx }).slow()),
    own: command().run(() => Promise.reject(new RpcError("DEPENDENCY_FAILED", "The bank is away."))),
    orphan: command().run(() => down.stock.get()),
    mistake: command().run((_, ctx) => child(ctx).typed("one")),
  });
  const expected = {
    down: ["stock.get", "UNAVAILABLE"],
    full: ["hang", "OVERLOADED"],
    slow: ["hang", "DEADLINE_EXCEEDED"],
    any: ["get", "UNAVAILABLE"],
    further: ["slow", "DEPENDENCY_FAILED"],
  };
  for (const [name, [command, code]] of Object.entries(expected)) {
    const message = `the call of ${command} failed with ${code}`;
    await assert.rejects(t.client[name](), {
      code: "DEPENDENCY_FAILED",
      message,
      data: { command, code },
      mayHaveRun: true,
    });
  }
  assert.deepEqual(new Set(t.lines.map(({ level }) => level)), new Set([40]));
  await assert.rejects(t.client.own(), { code: "DEPENDENCY_FAILED", message: "The bank is away." });
  for (const name of ["orphan", "mistake"])
    await assert.rejects(t.client[name](), { code: "UNEXPECTED_ERROR", mayHaveRun: true });
  assert.deepEqual([t.lines.at(-1).command, t.lines.at(-1).dependency], ["mistake", "typed"]);
  await close(down);
});

test("passOn passes a declared error on, and cannot make a call that ran say that it did not", async () => {
  await using t = await middle({
    find: command()
      .errors({ NOT_FOUND: z.object({ id: z.int() }) })
      .run((_, ctx) => child(ctx).missing().catch(passOn("GONE", "NOT_FOUND"))),
    other: command().run((_, ctx) => child(ctx).missing().catch(passOn("GONE"))),
    lie: command().run((_, ctx) => child(ctx).typed("one").catch(passOn("VALIDATION_ERROR"))),
  });
  const error = await t.client.find().catch((thrown) => thrown);
  assert.deepEqual(
    [isRpcError(error, t.client.find, "NOT_FOUND"), error.message, error.data],
    [true, "It is gone.", { id: 7 }],
  );
  for (const name of ["other", "lie"]) await assert.rejects(t.client[name](), { code: "UNEXPECTED_ERROR" });
});

test("a failed call's stack shows who called, also through an interceptor and for a stream", async () => {
  const intercepted = await inner.connect({ interceptors: [(call, next) => next(call)] });
  for (const client of [inner.client, intercepted]) {
    async function loadInvoice() {
      await client.missing();
    }
    async function readInvoices() {
      for await (const _item of withOptions(client, { timeout: 20 }).endless());
    }
    await assert.rejects(loadInvoice(), { stack: /^RpcError: It is gone\..*loadInvoice/s });
    await assert.rejects(readInvoices(), { stack: /readInvoices/ });
  }
});

test("an offloaded handler has the call's user, and passes on its deadline, trace, metadata and cancellation", async () => {
  const { lines, logger } = capture("warn");
  await using t = await testApp(join(ROOT, "test/fixtures/hop.mjs"), { server: { logger } });
  using peer = await Peer.open3(t.server);
  const { url } = inner.server;
  const options = { timeout: 15_000, metadata: { "request-id": "r2", token: "ann" }, ...TRACE };
  const traces = await tracesIn(async () => {
    const [, , [user, { left, metadata }]] = await peer.ask(tagged(1, options, "relay", url, "seen"));
    assert.deepEqual([user, metadata, left <= 15_002], [{ name: "ann" }, { "request-id": "r2" }, true]);
  });
  assert.deepEqual(traces, [TRACE]);
  const { started, aborted } = nextHang();
  const leave = new AbortController();
  const call = withOptions(t.client, { signal: leave.signal }).relay(url, "hang");
  await started;
  leave.abort();
  await assert.rejects(call, { code: "CANCELLED" });
  assert.equal(await soon(aborted), "CANCELLED");
  await assert.rejects(withOptions(t.client, { timeout: 50 }).relay(url, "hang"), { code: "DEADLINE_EXCEEDED" });
  await t.client.relay(url, "seen");
  assert.deepEqual(lines, []);
  await assert.rejects(t.client.relay(`redis://127.0.0.1:${await freePort()}`, "seen"), {
    code: "DEPENDENCY_FAILED",
    data: { command: "seen", code: "UNAVAILABLE" },
  });
});
