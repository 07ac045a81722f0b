import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp, plugin, RpcError, rawCommand } from "respack";
import { connect, withOptions } from "respack/client";
import { testApp } from "respack/testing";
import { z } from "zod";
import { Peer, words } from "../support/peer.js";
import { gate, local, project, served, until } from "../support/servers.js";

const boom = () => {
  throw new Error("boom");
};

async function reporting(definition, options) {
  const reports = [];
  const onError = (error, info) => void reports.push({ error, ...info });
  return Object.assign(await testApp(defineApp({ onError, commands: {}, ...definition }), options), { reports });
}

async function all(items) {
  for await (const _ of items);
}

test("each unexpected error of a call is heard once, as an Error, with its command, request id, user and id", async () => {
  const commands = {
    handler: command().run(boom),
    text: command().run(() => Promise.reject("words")),
    middleware: command()
      .use((_, next) => next())
      .use(boom)
      .run(() => 1),
    refinement: command()
      .arg("a", z.unknown().refine(boom))
      .run(() => 1),
    result: command()
      .returns(z.int())
      .run(() => 1.5),
    encoding: command().run(() => new Float32Array(1)),
    data: command()
      .errors({ NO: z.int() })
      .run((_, ctx) => Promise.reject(ctx.error("NO", "no", "x"))),
    thread: command().offload().run(boom),
    raw: rawCommand().run(boom),
    refused: command().run(() => 1),
    stream: command()
      .yields(z.int())
      .run(function* () {
        yield 1;
        boom();
      }),
  };
  await using t = await reporting({
    commands,
    identify: () => "ann",
    authorize: (_, name) => name !== "refused" || boom(),
  });
  for (const name of Object.keys(commands)) {
    const call = withOptions(t.client, { metadata: { "request-id": `id ${name}` } })[name](
      ...(name === "refinement" ? [1] : []),
    );
    const { message } = await (name === "stream" ? all(call) : call).then(assert.fail, (error) => error);
    const [{ error, errorId, ...info }, ...others] = t.reports.splice(0);
    assert.ok(error instanceof Error && /\n +at /.test(error.stack) && message.includes(errorId), name);
    const hook = name === "refused" ? "authorize" : undefined;
    assert.deepEqual([info, others], [{ command: name, hook, requestId: `id ${name}`, user: "ann" }, []]);
  }
});

test("errors thrown on purpose, wrong arguments, deadlines and cancellations are not heard of", async () => {
  const ended = [gate(), gate(), gate()];
  const commands = {
    own: command().run(() => Promise.reject(new RpcError("NO", "no"))),
    strict: command()
      .arg("a", z.int())
      .run(() => 1),
    wait: command()
      .arg("n", z.int())
      .run(({ n }, { signal }) => delay(60_000, 1, { signal }).finally(ended[n].open)),
    lateOwn: command()
      .timeout(5)
      .run(async () => {
        await delay(20).then(ended[2].open);
        throw new RpcError("NO", "no");
      }),
  };
  await using t = await reporting({ commands });
  const { client } = t;
  const calls = [
    client.own(),
    client.strict("a"),
    client.lateOwn(),
    withOptions(client, { timeout: 50 }).wait(0),
    withOptions(client, { signal: AbortSignal.timeout(50) }).wait(1),
  ];
  await Promise.all([...calls.map((call) => assert.rejects(call)), ...ended]);
  await t.close();
  assert.deepEqual(t.reports, []);
});

test("a failure is heard of after the caller has gone, and after middleware has answered in the handler's place", async () => {
  const release = gate();
  const late = () => release.then(boom);
  const impatient = (_, next) => Promise.race([next(), { result: "mine" }]);
  const commands = {
    gone: command().timeout(5).run(late),
    passed: command()
      .use(impatient)
      .use(async (_, next) => await next())
      .run(late),
    unknown: command().run(() => 1),
  };
  await using t = await reporting({ commands, identify: ({ slow }) => slow && late() });
  await assert.rejects(t.client.gone(), { code: "DEADLINE_EXCEEDED" });
  assert.equal(await t.client.passed(), "mine");
  await assert.rejects(withOptions(t.client, { timeout: 50, metadata: { slow: "1" } }).unknown());
  release.open();
  await t.close();
  assert.deepEqual(t.reports.map(({ command, hook }) => [command, hook]).sort(), [
    ["gone", undefined],
    ["passed", undefined],
    ["unknown", "identify"],
  ]);
});

test("the errors of hooks are heard of, without a password, and a stop waits for the reports", async () => {
  const heard = [];
  const onError = (error, { hook, command }) => delay(10).then(() => heard.push(`${hook ?? command} ${error.message}`));
  const serve = (hooks) => local(defineApp({ onError, commands: {}, ...hooks }), { metrics: true, metricsPort: 0 });
  await assert.rejects(serve({ prepare: boom }));
  await assert.rejects(serve({ startup: boom }));
  const server = await serve({
    pubsub: "internal",
    startup: (ctx) => ctx.subscribe("a", boom).then(() => ctx.publish("a", "")),
    authenticate: ({ password }) => assert.fail(password),
    ...{ leader: boom, ready: boom, disconnect: boom, shutdown: boom },
  });
  using peer = await Peer.open(server);
  await peer.exact(words("AUTH", "hunter2"));
  await assert.rejects(server.close());
  const hooks = ["disconnect", "leader", "prepare", "ready", "shutdown", "startup", "subscribe"];
  assert.deepEqual(heard.sort(), ["AUTH [password]", ...hooks.map((hook) => `${hook} boom`)]);
});

test("an onError that throws, rejects or hangs harms neither the call nor another onError", async () => {
  const never = gate();
  const plugins = [boom, async () => boom(), () => never].map((onError, i) => plugin({ name: `p${i}`, onError }));
  await using t = await reporting({ plugins, commands: { bad: command().run(boom) } });
  await assert.rejects(t.client.bad(), { code: "UNEXPECTED_ERROR" });
  assert.equal(t.reports.length, 1);
  never.open();
});

const CRASHING = `import { appendFileSync } from "node:fs";
  import { command, defineApp } from "respack";
  const send = (line) => setTimeout(() => appendFileSync(process.env.REPORTS, line + "\\n"), 200);
  if (process.env.BY === "listener") process.on("uncaughtException", (error) => send(error.message));
  export default defineApp({
    onError: process.env.BY === "hook" ? (error, { hook }) => send(hook === "uncaught" && error.message) : undefined,
    commands: { pid: command().run(() => process.pid), crash: command().run(() => new Promise(() => setImmediate(() => { throw new Error("boom"); }))) },
  });`;

for (const [by, workers] of [
  ["listener", "1"],
  ["hook", "0"],
])
  test(`after an uncaught error, a ${by} has time to report it, and no call is served meanwhile (--workers ${workers})`, async () => {
    using folder = project({ "app.mjs": CRASHING });
    await using server = await served(folder.file("app.mjs"), ["--workers", workers], {
      env: { BY: by, REPORTS: folder.file("reports") },
    });
    await using client = await connect(server.url, { failFast: workers === "0" });
    const before = await client.pid();
    await assert.rejects(client.crash(), { code: "CONNECTION_LOST" });
    assert.notEqual(await client.pid().catch(() => "refused"), before);
    await until(() => folder.read("reports") === "boom\n");
    if (workers === "0") assert.equal((await server.ended).code, 1);
  });
