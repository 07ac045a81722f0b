import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp, RpcError, serve } from "respack";
import { testApp } from "respack/testing";
import { z } from "zod";
import { Peer, request } from "../support/peer.js";
import { DEMO, local } from "../support/servers.js";

test("hooks run in order, with what startup and state gave", async () => {
  const events = [];
  const app = defineApp({
    prepare: async () => events.push("prepare"),
    startup: async () => ({ db: events.push("startup") }),
    state: () => ({ calls: 0 }),
    leader: ({ resources, signal }) => signal.addEventListener("abort", () => events.push(`resign ${resources.db}`)),
    connect: ({ connection }) => delay(20).then(() => events.push(`connect ${connection.address}`)),
    disconnect: ({ state }) => delay(20).then(() => events.push(`disconnect ${state.calls}`)),
    shutdown: ({ resources }) => events.push(`shutdown ${resources.db}`),
    commands: {
      f: command().run((_, { state, resources, command: name }) => events.push(name) && [++state.calls, resources.db]),
    },
  });
  const server = await local(app);
  using peer = await Peer.open(server);
  assert.deepEqual(await peer.replies(2, request("f"), request("f")), [
    [1, 2],
    [2, 2],
  ]);
  await server.close();
  assert.deepEqual(events, [
    "prepare",
    "startup",
    "connect 127.0.0.1",
    "f",
    "f",
    "resign 2",
    "disconnect 2",
    "shutdown 2",
  ]);
});

test("state is private to its connection", async () => {
  await using server = await local(DEMO);
  using one = await Peer.open(server);
  using two = await Peer.open(server);
  assert.deepEqual([await one.call("count", 5), await two.call("count"), await one.call("count")], [5, 1, 6]);
});

test("a connect hook that throws closes that connection, with its error and no call run", async () => {
  const ran = [];
  const app = defineApp({
    connect: () => Promise.reject(new RpcError("GO_AWAY", "no")),
    disconnect: () => ran.push("disconnect"),
    commands: { f: command().run(() => ran.push("f")) },
  });
  await using server = await local(app);
  using peer = await Peer.open(server);
  await peer.send(request("f"));
  assert.equal(await peer.all(), '-GO_AWAY "no"\r\n');
  // Closing waits for every disconnect hook that is owed.
  await server.close();
  assert.deepEqual(ran, []);
});

test("every mistake in a definition is reported at start, by the command's name", async () => {
  const f = () => {};
  const commands = {
    unfinished: command().arg("a", z.int()),
    plain: f,
    group: { twice: command().arg("a", z.int()).arg("a", z.int()).run(f), TWICE: command().run(f) },
    noSchema: command().arg("a", Number).returns(undefined).run(f),
    order: command().rest("r", z.int()).arg("a", z.int()).run(f),
    locked: command().requireAuth().run(f),
    ping: command().run(f),
    rpc: { mine: command().run(f) },
    "a b": command().run(f),
    codes: command().errors({ MOVED_AWAY: null }).timeout(-1).run(f),
    both: command().offload().yields(z.int()).run(f),
    // biome-ignore lint/suspicious/noThenProperty: this is the mistake
    then: command().run(f),
  };
  const expected = [
    /unfinished: has no handler/,
    /plain: is no command/,
    /group.twice: two arguments are called a/,
    /group.TWICE: has the same name as group.twice/,
    /noSchema: argument a needs a Standard Schema/,
    /noSchema: .returns\(\) needs/,
    /order: .rest\("r"\) must come after/,
    /locked: .requireAuth\(\) needs `authenticate`/,
    /ping: PING is reserved/,
    /rpc.mine: RPC.MINE is reserved/,
    /a b: a name may not/,
    /codes: .*starts with MOVED/,
    /codes: .timeout/,
    /both: a stream cannot be offloaded/,
    /then: `then` would/,
    /no option `autenticate`/,
  ];
  const { message } = await local(defineApp({ commands, autenticate: f })).then(assert.fail, (error) => error);
  for (const pattern of expected) assert.match(message, pattern);
});

test("serve() refuses what it cannot do, by name", async () => {
  const app = defineApp({ commands: {} });
  await assert.rejects(serve(app, { workers: 2 }), /path of its module/);
  await assert.rejects(serve(app, { prot: 1 }), /option prot is not known/);
  await assert.rejects(serve(app, { port: -1 }), /option port must be a whole number/);
  await assert.rejects(serve({ commands: {} }), /defineApp/);
});

test("middleware runs around the handler, the app's first, and adds to the context", async () => {
  const events = [];
  const around = (name) => async (ctx, next, args) => {
    events.push(`${name} ${ctx.command} ${args.n} ${ctx.outer}`);
    const passed = await next({ [name]: name });
    events.push(`${name} got ${passed.result}`);
    return passed;
  };
  const base = command().arg("n", z.int()).returns(z.string());
  const reached = [];
  const unreachable = (_, ctx) => reached.push(ctx.command);
  const commands = {
    f: base.use(around("inner")).run((_, ctx) => ctx.outer + ctx.inner),
    cached: base.use((_ctx, _next, { n }) => ({ result: n === 0 ? "hit" : n })).run(unreachable),
    refused: base.use(() => Promise.reject(new RpcError("SLOW_DOWN", "later"))).run(unreachable),
    sloppy: base.use((_ctx, next) => void next()).run(() => Promise.reject(new Error("unheard"))),
  };
  await using t = await testApp(defineApp({ commands, use: [around("outer")] }));
  assert.equal(await t.client.f(1), "outerinner");
  assert.deepEqual(events, ["outer f 1 undefined", "inner f 1 outer", "inner got outerinner", "outer got outerinner"]);
  assert.equal(await t.client.cached(0), "hit");
  await assert.rejects(t.client.cached(1), /broke its schema/);
  await assert.rejects(t.client.refused(0), { code: "SLOW_DOWN" });
  await assert.rejects(t.client.sloppy(0), /must return what next\(\) gave/);
  assert.deepEqual(reached, []);
});
