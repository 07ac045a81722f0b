import assert from "node:assert/strict";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { inspect } from "node:util";
import { context, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-node";
import { command, defineApp, RpcError } from "respack";
import { close, connect, isRpcError, RespConnection, withOptions } from "respack/client";
import { instrument } from "respack/otel";
import { testApp } from "respack/testing";
import { z } from "zod";
import { order } from "../fixtures/order.js";
import { proxyTo, scripted } from "../support/proxy.js";
import { DEMO, DEMO_SOURCE, freePort, gate, local, run, until } from "../support/servers.js";

process.env.DEMO_PASSWORD = "p@ss/wörd";
const appOf = (commands) => testApp(defineApp({ commands }));

test("the client calls the demo, with a password from the options or the URL, or none", async () => {
  await using t = await testApp(DEMO_SOURCE, { password: "p@ss/wörd" });
  assert.deepEqual(
    await Promise.all([t.client.add(1, 2), t.client.echo.order(order), t.client.whoami(), t.client.count(undefined)]),
    [3, order, "demo", 1],
  );
  await using byUrl = await connect(t.server.url.replace("//", `//:${encodeURIComponent("p@ss/wörd")}@`));
  assert.equal(await byUrl.whoami(), "demo");
  await assert.rejects((await t.connect()).whoami(), {
    code: "PERMISSION_DENIED",
    command: "whoami",
    mayHaveRun: false,
  });
  await assert.rejects(t.connect({ password: "wrong" }), { code: "PERMISSION_DENIED", message: /refused the login/ });
  await assert.rejects(t.client.add("1", 2), { code: "VALIDATION_ERROR", data: { path: ["a"], kind: "invalid_type" } });
  await assert.rejects(
    t.client.echo.any(() => {}),
    /function cannot be written/,
  );
  assert.deepEqual([await t.client.add.bind(null, 1)(2), await t.client.add.apply(null, [1, 2])], [3, 3]);
  await assert.rejects(
    connect("http://user:secret@localhost"),
    (error) => /looks like redis:/.test(error.message) && !/secret/.test(inspect(error)),
  );
});

test("no name is taken away from commands, and showing a client calls nothing", async () => {
  const names = ["close", "name", "call", "constructor", "toString", "$", "__proto__"];
  const called = [];
  const named = () =>
    Object.fromEntries(names.map((name) => [name, command().run((_, ctx) => called.push(ctx.command))]));
  await using t = await appOf({ ...named(), group: named() });
  assert.deepEqual([JSON.stringify(t.client), String(t.client)], ["{}", "[respack client]"]);
  // Node 26 marks a proxy as such.
  assert.match(inspect(t.client), /^(\{\}|Proxy\(\{\}\))$/);
  for (const name of names) await Promise.all([t.client[name](), t.client.group[name]()]);
  assert.deepEqual(
    called,
    names.flatMap((name) => [name, `group.${name}`]),
  );
});

test("a fast call overtakes a slow one on the same connection, and the calls of one tick leave in one write", async () => {
  const released = gate();
  const add = command()
    .arg("a", z.int())
    .arg("b", z.int())
    .run(({ a, b }) => a + b);
  await using server = await local({ add, slow: command().run(() => released) });
  using proxy = await proxyTo(server);
  await using client = await connect(proxy.url);
  const slow = client.slow();
  assert.equal(await Promise.race([slow, client.add(1, 2)]), 3);
  proxy.upstream.length = 0;
  const numbers = Array.from({ length: 100 }, (_, i) => i);
  assert.deepEqual(await Promise.all(numbers.map((i) => client.add(i, 0))), numbers);
  released.open("slow");
  assert.deepEqual([proxy.upstream.length, proxy.accepted, await slow], [1, 1, "slow"]);
});

test("a timeout and a cancellation reach the handler's signal, and metadata its context", async () => {
  const seen = [];
  const wait = command().run(
    (_, ctx) => new Promise((resolve) => seen.push(ctx) && ctx.signal.addEventListener("abort", resolve)),
  );
  await using t = await testApp(defineApp({ commands: { wait, meta: command().run((_, ctx) => ctx.metadata) } }), {
    metadata: { a: "1", b: "1" },
  });
  await assert.rejects(withOptions(t.client, { timeout: 500 }).wait(), { code: "DEADLINE_EXCEEDED", mayHaveRun: true });
  assert.ok(Math.abs(seen[0].deadline - Date.now()) < 1000);
  const controller = new AbortController();
  const cancellable = withOptions(t.client, { signal: controller.signal });
  const cancelled = cancellable.wait();
  await until(() => seen.length === 2);
  controller.abort("enough");
  await assert.rejects(cancelled, { code: "CANCELLED", cause: "enough" });
  await assert.rejects(cancellable.wait(), { code: "CANCELLED", mayHaveRun: false });
  await until(() => seen.every(({ signal }) => signal.aborted));
  assert.deepEqual(
    seen.map(({ signal }) => signal.reason.code),
    ["DEADLINE_EXCEEDED", "CANCELLED"],
  );
  assert.deepEqual(await withOptions(t.client, { metadata: { b: "2\r\n" } }).meta(), { a: "1", b: "2\r\n" });
  await assert.rejects(withOptions(t.client, { metadata: { n: 1 } }).meta(), /must be a string/);
});

test("an RpcError arrives whole, and a declared one has its data checked", async () => {
  const throwing = command()
    .errors({ NOT_FOUND: z.object({ id: z.int() }) })
    .arg("code", z.string())
    .arg("data", z.unknown());
  const find = throwing.run(({ code, data }) => Promise.reject(new RpcError(code, "no\nway", data)));
  await using t = await appOf({ find, other: find });
  const error = await t.client.find("NOT_FOUND", { id: 1, internal: true }).catch((thrown) => thrown);
  assert.deepEqual([error instanceof RpcError, error.message, error.data], [true, "no\nway", { id: 1 }]);
  assert.deepEqual(
    [isRpcError(error, t.client.find, "NOT_FOUND"), isRpcError(error, t.client.other, "NOT_FOUND")],
    [true, false],
  );
  await assert.rejects(t.client.find("NOT_FOUND", { id: "x" }), { code: "UNEXPECTED_ERROR" });
  await assert.rejects(t.client.find("OTHER", [2n ** 60n]), { code: "OTHER", data: [2n ** 60n] });
});

test("interceptors run around calls and streams, outermost first, and may change them", async () => {
  const events = [];
  const logging = async (call, next) => {
    events.push(`${call.command} ${call.args}`);
    return next(call).catch((error) => error.code);
  };
  await using t = await testApp(DEMO, {
    interceptors: [logging, (call, next) => next({ ...call, args: call.args.map((n) => n * 2) })],
  });
  assert.deepEqual([await t.client.add(1, 2), await t.client.add(1)], [6, "NUM_ARG_MISMATCH"]);
  for await (const n of t.client.range(1)) events.push(n);
  assert.deepEqual(events, ["add 1,2", "add 1", "range 1", 0, 1]);
});

test("without multiplexing the client sends only what a Tino server knows", async () => {
  const requests = [];
  using tino = await scripted((words, socket) => {
    requests.push(words);
    if (words[0] === "AUTH") socket.write("+OK\r\n");
    else if (words[0] === "ADD") socket.write("$1\r\n\x03\r\n");
    else if (words[0] !== "HANG") socket.end(`-INVALID_COMMAND ${words[0]}\r\n`);
  });
  await using client = await connect(tino.url, { multiplex: false, password: "x" });
  assert.equal(await client.add(1, 2), 3);
  assert.deepEqual(requests, [
    ["AUTH", "x"],
    ["ADD", "\x01", "\x02"],
  ]);
  await assert.rejects(withOptions(client, { timeout: 20 }).hang(), { code: "DEADLINE_EXCEEDED" });
  assert.equal(await client.add(1, 2), 3);
  await assert.rejects(connect(tino.url), /multiplex: false/);
});

test("without multiplexing, a late reply never goes to the next call, and a stream arrives all at once", async () => {
  await using t = await testApp(DEMO, { multiplex: false });
  const [late, next] = await Promise.allSettled([withOptions(t.client, { timeout: 10 }).sleep(60), t.client.add(1, 2)]);
  assert.deepEqual([late.reason.code, next.value], ["DEADLINE_EXCEEDED", 3]);
  const items = [];
  for await (const n of t.client.range(3)) items.push(n);
  assert.deepEqual(items, [0, 1, 2]);
});

test("closing lets calls finish, fails those that outlast it, and lets the process exit", async () => {
  await using t = await testApp(DEMO);
  const [quick, slow] = [t.client.sleep(20), t.client.sleep(60_000).catch(({ code }) => code)];
  await close(t.client, { timeout: 1000 });
  assert.deepEqual([await quick, await slow], [20, "CONNECTION_LOST"]);
  await assert.rejects(t.client.add(1, 2), { code: "UNAVAILABLE", message: /closed/ });
  const script = `import { close, connect, pin } from "respack/client";
    const client = await connect(["${t.server.url}", "redis://127.0.0.1:${await freePort()}"], { connections: 2, timeout: 500000 });
    await (await pin(client)).add(1, 2);
    await client.range(1e9).next();
    await close(client);
    setTimeout(() => console.log(process.getActiveResourcesInfo().filter((name) => /TCP|Timeout/.test(name)).length), 50);`;
  // The one that is left is the timer which is printing.
  assert.deepEqual(await run(process.execPath, ["--input-type=module", "-e", script]), {
    code: 0,
    signal: null,
    stdout: "1\n",
    stderr: "",
  });
});

test("calls are published on diagnostics channels", async () => {
  const events = [];
  const channels = ["client.call.start", "server.call.start", "server.call.end", "client.call.end"];
  const listener = ({ command: name, code }, channel) => events.push(`${channel} ${name} ${code}`);
  await using t = await testApp(DEMO);
  for (const name of channels) subscribe(`respack.${name}`, listener);
  await t.client.add("x", 1).catch(() => {});
  for (const name of channels) unsubscribe(`respack.${name}`, listener);
  assert.deepEqual(
    events,
    channels.map((name) => `respack.${name} add ${name.endsWith("end") ? "VALIDATION_ERROR" : undefined}`),
  );
});

test("OpenTelemetry sees one trace from the client through the server and on to the next", async () => {
  const exporter = new InMemorySpanExporter();
  const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
  provider.register();
  const stop = instrument();
  const ended = gate();
  await using inner = await testApp(DEMO);
  const relay = command().run(async () => {
    await delay(1);
    for await (const _item of inner.client.range(2));
    await inner.client.fail("secret").finally(ended.open);
  });
  await using outer = await appOf({ relay });
  const root = trace.getTracer("test").startSpan("root");
  await assert.rejects(context.with(trace.setSpan(context.active(), root), () => outer.client.relay()));
  await ended;
  stop();
  await provider.forceFlush();
  const spans = exporter.getFinishedSpans();
  const label = (span) => (span ? `${SpanKind[span.kind]} ${span.name}` : "root");
  const parentOf = (span) => spans.find((other) => other.spanContext().spanId === span.parentSpanContext.spanId);
  assert.deepEqual(spans.map((span) => `${label(parentOf(span))} > ${label(span)}`).sort(), [
    "CLIENT fail > SERVER fail",
    "CLIENT range > SERVER range",
    "CLIENT relay > SERVER relay",
    "SERVER relay > CLIENT fail",
    "SERVER relay > CLIENT range",
    "root > CLIENT relay",
  ]);
  assert.deepEqual(new Set(spans.map((span) => span.spanContext().traceId)), new Set([root.spanContext().traceId]));
  assert.deepEqual(
    spans
      .filter(({ status }) => status.code === SpanStatusCode.ERROR)
      .map(({ attributes }) => attributes["error.type"]),
    Array(4).fill("UNEXPECTED_ERROR"),
  );
  await provider.shutdown();
});

test("the call after a Tino server's error goes to a new connection, and a server that stays open keeps its connection", async () => {
  for (const closes of [true, false]) {
    const sockets = new Set();
    using tino = await scripted(([name], socket) => {
      sockets.add(socket);
      if (socket.writableEnded) return;
      if (name !== "FAIL") socket.write(name === "PING" ? "+PONG\r\n" : "$1\r\n\x07\r\n");
      else if (closes) socket.end("-UNEXPECTED_ERROR\r\n");
      else socket.write("-UNEXPECTED_ERROR\r\n");
    });
    await using client = await connect(tino.url, { multiplex: false });
    for (let i = 0; i < 12; i++) {
      await assert.rejects(client.fail(), { code: "UNEXPECTED_ERROR" });
      assert.equal(await client.seven(), 7);
    }
    assert.equal(sockets.size, closes ? 13 : 1);
  }
});

test("an argument's toJSON is heeded at every call, and no timeout is too long for a timer", async () => {
  const echo = command()
    .arg("value", z.unknown())
    .run(({ value }) => delay(1, value));
  await using echoing = await local({ echo }, { drainTimeout: 2 ** 31 - 1 });
  await using caller = await connect(echoing.url, { timeout: 2 ** 31 - 1 });
  const user = Object.assign(Object.create({ toJSON: () => ({ name: "ann" }) }), { name: "ann", secret: "hunter2" });
  for (let i = 0; i < 40; i++) assert.deepEqual(await caller.echo(user), { name: "ann" });
  await using plain = await RespConnection.open(echoing.url, { timeout: 2 ** 32, connectTimeout: 2 ** 32 });
  assert.equal(await plain.send(["JSON", "echo", "1"]), "1");
});
