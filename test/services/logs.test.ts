// Log lines and spans that can be joined across services.

import assert from "node:assert/strict";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { command, defineApp, serve } from "respack";
import { connect } from "respack/client";
import { z } from "zod";
import { capture } from "../support/logs.js";
import { Peer, tagged } from "../support/peer.js";
import { samplesOf } from "../support/samples.js";
import { LIGHT, local, project, ROOT, served, until } from "../support/servers.js";

const traceId = "ab".repeat(16);
const traceparent = `00-${traceId}-${"cd".repeat(8)}-01`;
const throwing = () => JSON.parse("{");

test("what middleware binds, and the trace id, are on the handler's lines and the runtime's, and on no other call's", async () => {
  const { lines, logger } = capture();
  const app = defineApp({
    commands: {
      child: command()
        .use((ctx, next) => next({ log: ctx.log.child({ id: ctx.metadata.id }) }))
        .run(throwing),
      bound: command().run((_, ctx) => {
        ctx.log.setBindings({ id: "set" });
        ctx.log.info("Working.");
        throw new Error("no");
      }),
      foreign: command()
        .use((_, next) => next({ log: {} }))
        .run(throwing),
      fail: command().run(throwing),
    },
  });
  await using server = await local(app, { logger });
  using peer = await Peer.open3(server);
  await peer.ask(tagged(1, { traceparent, metadata: { id: "r1" } }, "child"));
  for (const name of ["bound", "foreign"]) await peer.call(name);
  await peer.ask(tagged(1, { traceparent: 'not "one"' }, "fail"));
  assert.deepEqual(
    lines.slice(1).map((line) => [line.msg, line.id, line.traceId]),
    [
      ["A call failed.", "r1", traceId],
      ["Working.", "set", undefined],
      ["A call failed.", "set", undefined],
      ["A call failed.", undefined, undefined],
      ["A call failed.", undefined, undefined],
    ],
  );
});

test("the access log has one line for each call, refusals included, and nothing that the caller sent", async () => {
  const commands = {
    say: command()
      .arg("text", z.string())
      .run(({ text }) => text),
    items: command()
      .yields(z.int())
      .run(() => [1, 2]),
    secret: command()
      .requireAuth()
      .yields(z.int())
      .run(() => []),
  };
  for (const accessLog of [true, undefined]) {
    const { lines, logger } = capture();
    await using server = await local(defineApp({ identify: () => false, commands }), { logger, accessLog });
    await using client = await connect(server.url, { metadata: { token: "hunter2" } });
    for (const call of [
      () => client.say("hunter2"),
      () => client.say(["hunter2"]),
      () => client.hunter2(),
      () => client.secret().next(),
    ])
      await call().catch(() => {});
    for await (const _item of client.items());
    const expected = [
      "say OK",
      "say VALIDATION_ERROR",
      "undefined INVALID_COMMAND",
      "secret PERMISSION_DENIED",
      "items OK",
    ];
    assert.deepEqual(
      lines.slice(1).map(({ command, code }) => `${command} ${code}`),
      accessLog ? expected : [],
    );
    assert.ok(lines.slice(1).every(({ ms, address }) => ms >= 0 && address === "127.0.0.1"));
    assert.doesNotMatch(JSON.stringify(lines), /hunter2/i);
  }
});

test("a logger that serve() is given also gets the lines of its workers", async () => {
  const { lines, logger } = capture();
  await using server = await serve(LIGHT, {
    port: 0,
    workers: 1,
    metrics: false,
    accessLog: true,
    logger: logger.child({ name: "ours" }),
  });
  await using client = await connect(server.url);
  const pid = await client.pid();
  const { name, worker, level } = await until(() => lines.find(({ command }) => command === "pid"));
  assert.deepEqual([name, worker, level], ["ours", pid, 30]);
  await assert.rejects(serve(LIGHT, { logger: console }), /must be a pino logger/);
});

test("the manual's tracing set-up gives database spans under the call's span, with the RPC attributes and baggage", async () => {
  const { code } = samplesOf("docs/monitoring.md").find(({ code }) => code.startsWith("// tracing.mjs"));
  const app = `import { Redis } from "ioredis"; import { propagation } from "@opentelemetry/api"; import { command, defineApp } from "respack";
    import { connect, withOptions } from "respack/client";
    export default defineApp({
      startup: async () => ({ redis: new Redis(process.env.DATABASE), next: await connect(process.env.DATABASE) }),
      commands: { work: command().run(async (_: unknown, ctx: any) => {
        await ctx.resources.redis.echo("x");
        await withOptions(ctx.resources.next, { parent: ctx }).other();
        return propagation.getActiveBaggage()?.getEntry("tier")?.value;
      }) },
    });`;
  const print = `{ export(spans, done) { for (const s of spans) console.log(JSON.stringify({ msg: "span", name: s.name, id: s.spanContext().spanId, traceId: s.spanContext().traceId, parent: s.parentSpanContext?.spanId, ...s.attributes })); done({ code: 0 }); }, async shutdown() {} }`;
  using folder = project({
    "package.json": '{ "type": "module" }',
    "app.ts": app,
    "tracing.mjs": code.replace("new ConsoleSpanExporter()", print),
  });
  for (const name of ["@opentelemetry", "ioredis"])
    symlinkSync(join(ROOT, "node_modules", name), folder.file(`node_modules/${name}`));
  const arrived = [];
  const note = ({ baggage }) => arrived.push(baggage);
  subscribe("respack.server.call.start", note);
  await using database = await local({ other: command().run(() => 1) });
  await using server = await served("app.ts", ["--import", "./tracing.mjs", "--drain-timeout", "1s"], {
    cwd: folder.path,
    env: { DATABASE: database.url },
  });
  using peer = await Peer.open3(server);
  assert.equal((await peer.ask(tagged(1, { traceparent, baggage: "tier=gold" }, "work")))[2], "gold");
  unsubscribe("respack.server.call.start", note);
  const [work, echo, other] = await Promise.all(
    ["work", "echo", "other"].map((name) => until(() => server.logs.find((line) => line.name === name), 5000)),
  );
  assert.deepEqual([echo.parent, other.parent, work.traceId, arrived], [work.id, work.id, traceId, ["tier=gold"]]);
  for (const [span, port] of [
    [work, server.port],
    [other, database.port],
  ]) {
    const keys = ["rpc.system", "rpc.system.name", "rpc.response.status_code", "server.address", "server.port"];
    assert.deepEqual(
      keys.map((key) => span[key]),
      ["respack", "respack", "OK", "127.0.0.1", port],
    );
  }
});
