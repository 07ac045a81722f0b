import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { propagation, SpanKind, trace } from "@opentelemetry/api";
import { BatchSpanProcessor, NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import { command, defineApp } from "respack";
import { withOptions } from "respack/client";
import { instrument, otel } from "respack/otel";
import { testApp } from "respack/testing";
import { z } from "zod";
import { Peer, request, words } from "../support/peer.js";
import { run, until } from "../support/servers.js";

/** As a propagator of B3 or Jaeger does, this one has a key of its own. */
const propagator = {
  fields: () => ["b3"],
  inject: (context, carrier, setter) => setter.set(carrier, "b3", JSON.stringify(trace.getSpanContext(context))),
  extract: (context, { b3 }) => (b3 ? trace.setSpanContext(context, { ...JSON.parse(b3), isRemote: true }) : context),
};
const exported = [];
const exporter = { export: (spans, done) => done({ code: exported.push(...spans) && 0 }), async shutdown() {} };
new NodeTracerProvider({
  spanProcessors: [new BatchSpanProcessor(exporter, { scheduledDelayMillis: 60_000 })],
}).register({ propagator });
after(() => propagation.disable());

const storage = new AsyncLocalStorage();
const STYLES = {
  run: (ctx, next) => storage.run(ctx.metadata.id, next),
  enterWith: (ctx, next) => next(storage.enterWith(ctx.metadata.id)),
};

for (const [style, enter] of Object.entries(STYLES))
  test(`a store that middleware sets by ${style}, and the span, are there for all of a call's code and no other's`, async () => {
    const seen = [];
    const look = (place, id) => {
      const expected = place === "bare" || place === "identify" ? undefined : id;
      return seen.push([place, storage.getStore() === expected, trace.getActiveSpan()?.spanContext().spanId, id]);
    };
    const base = command().use(enter);
    const untilAborted = (_, { signal, metadata }) =>
      new Promise((resolve) => signal.addEventListener("abort", () => resolve(look("abort", metadata.id))));
    const commands = {
      queued: base
        .concurrency(1)
        .returns(z.string().refine((id) => look("result", id)))
        .run(async (_, { metadata }) => {
          await delay(2);
          return look("handler", metadata.id) && metadata.id;
        }),
      timedOut: base.timeout(10).run(untilAborted),
      cancelled: base.run(untilAborted),
      failing: base.run(() => assert.fail()),
      stream: base.yields(z.int()).run(async function* (_, { metadata }) {
        try {
          for (;;) yield look("item", metadata.id) && (await delay(1, 1));
        } finally {
          look("finally", metadata.id);
        }
      }),
      bare: command().run((_, { metadata }) => look("bare", metadata.id)),
    };
    const identify = async ({ id }) => void look("identify", id);
    const onError = (_, { requestId }) => look("onError", requestId);
    await using t = await testApp(
      defineApp({ plugins: [otel()], identify: style === "run" ? identify : undefined, onError, commands }),
    );
    let ids = 0;
    const as = (options) =>
      withOptions(t.client, { metadata: { id: String(++ids), "request-id": String(ids) }, ...options });
    const firstItem = async (stream) => stream.next().then(() => stream.return());
    await Promise.allSettled(
      [1, 2, 3].flatMap(() => [
        as().queued(),
        as().bare(),
        as().timedOut(),
        as({ signal: AbortSignal.timeout(100) }).cancelled(),
        as().failing(),
        firstItem(as().stream()),
        as().bare(),
      ]),
    );
    await until(() => seen.filter(([place]) => /abort|finally/.test(place)).length === 9);
    const places = new Set(seen.map(([place]) => place));
    for (const place of ["handler", "result", "item", "onError", "bare"]) assert.ok(places.has(place), place);
    assert.deepEqual(
      seen.filter(([, isRight, span]) => !isRight || !span),
      [],
    );
    const pairs = new Set(seen.map(([, , span, id]) => `${span} ${id}`));
    assert.deepEqual([pairs.size, new Set(seen.map(([, , span]) => span)).size], [ids, ids]);
  });

test("a publisher's store reaches no listener, and a transaction's store reaches no call that waited for its limit", async () => {
  const seen = [];
  const note = () => seen.push(storage.getStore());
  const commands = {
    say: command().run((_, ctx) => storage.run("publisher", ctx.publish, "a", "")),
    limited: command()
      .concurrency(1)
      .run(() => delay(30, note())),
  };
  const transaction = (work) => storage.run("transaction", work);
  await using t = await testApp(
    defineApp({ pubsub: "internal", startup: (ctx) => ctx.subscribe("a", note), transaction, commands }),
  );
  await t.client.say();
  using peer = await Peer.open(t.server);
  await peer.replies(2, words("MULTI"), request("limited"), words("EXEC"));
  await t.client.limited();
  assert.deepEqual(seen, [undefined, "transaction", undefined]);
});

for (const setUp of ["the plugin", "instrument()", "both"])
  test(`with ${setUp}, served and refused calls have one span each in the caller's trace, exported at the stop`, async () => {
    exported.length = 0;
    const stop = setUp === "the plugin" ? undefined : instrument();
    const commands = {
      fine: command().run(() => 1),
      secret: command()
        .requireAuth()
        .run(() => 1),
      bad: command().run(() => assert.fail()),
    };
    const t = await testApp(
      defineApp({ plugins: setUp === "instrument()" ? [] : [otel()], authenticate: () => false, commands }),
    );
    const [, , { reason }] = await Promise.allSettled([t.client.fine(), t.client.secret(), t.client.bad()]);
    await t.close();
    stop?.();
    const [served, made] = [SpanKind.SERVER, SpanKind.CLIENT].map((wanted) =>
      exported
        .filter(({ kind, name }) => kind === wanted && name in commands)
        .sort((a, b) => a.name.localeCompare(b.name)),
    );
    assert.deepEqual(
      served.map(({ attributes }) => attributes["rpc.status_code"]),
      ["UNEXPECTED_ERROR", "OK", "PERMISSION_DENIED"],
    );
    assert.deepEqual(
      served.map((span) => span.parentSpanContext.spanId),
      made.map((span) => span.spanContext().spanId),
    );
    assert.equal(reason.message.includes(served[0].attributes["respack.error_id"]), setUp !== "instrument()");
  });

test("tracing does not take away a store that identify has entered", async () => {
  const identify = ({ tenant }) => storage.enterWith(tenant);
  const commands = { tenant: command().run(() => storage.getStore()) };
  await using t = await testApp(defineApp({ plugins: [otel()], identify, commands }));
  const answers = ["a", "b"].map((tenant) => withOptions(t.client, { metadata: { tenant } }).tenant());
  assert.deepEqual(await Promise.all(answers), ["a", "b"]);
});

test("a context manager that is built on async_hooks is told when a call's scopes have gone", async () => {
  const script = `import { createHook } from "node:async_hooks"; import { command, defineApp } from "respack"; import { testApp } from "respack/testing";
    const t = await testApp(defineApp({ use: [(_, next) => next()], commands: { one: command().run(() => 1) } }));
    const alive = new Set();
    createHook({ init: (id, type) => void (type === "respack" && alive.add(id)), destroy: (id) => void alive.delete(id) }).enable();
    for (let i = 0; i < 100; i++) await t.client.one();
    const made = alive.size;
    for (let i = 0; i < 100 && alive.size > 10; i++) await new Promise((resolve) => setTimeout(resolve, 5, gc()));
    console.log(made > 10, alive.size > 10);
    await t.close();`;
  const { stdout, stderr } = await run(process.execPath, ["--expose-gc", "--input-type=module", "-e", script]);
  assert.equal(stdout + stderr, "true false\n");
});
