import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import fc from "fast-check";
import Database from "libsql";
import { command, defineApp, rawCommand, transactional } from "respack";
import { connect, withOptions } from "respack/client";
import { idempotency, sqliteStore } from "respack/idempotency";
import { testApp } from "respack/testing";
import { z } from "zod";
import { fingerprintOf, isSameCall } from "#dist/idempotency/fingerprint";
import { localGateway } from "../support/gateways.js";
import { Peer, words } from "../support/peer.js";
import { runs } from "../support/properties.js";
import { proxyTo } from "../support/proxy.js";
import { freePort, gate, local, until } from "../support/servers.js";

/** `afterCommit` runs between the commit and the reply. */
function counting() {
  const db = new Database(":memory:");
  const state = { runs: 0, attempts: 0, afterCommit: (_ctx) => {} };
  const keys = idempotency({ store: () => sqliteStore(db) });
  const base = command()
    .arg("n", z.int().optional())
    .use(
      transactional(async (ctx, run) => {
        state.attempts++;
        await run();
        await state.afterCommit(ctx);
      }),
    );
  const plain = base.run(() => ++state.runs);
  const app = defineApp({ plugins: [keys], commands: { write: base.use(keys.once).run(() => ++state.runs), plain } });
  return Object.assign(state, { app, keyless: defineApp({ commands: { write: plain } }) });
}

test("the client repeats a call whose reply was lost only if it has a key, and not for ever", async () => {
  const state = counting();
  await using server = await local(state.app);
  using proxy = await proxyTo(server);
  await using client = await connect(proxy.url);
  state.afterCommit = () => state.attempts < 3 && proxy.cut();
  assert.deepEqual([await client.write(), state.runs, state.attempts], [1, 1, 3]);
  state.afterCommit = proxy.cut;
  await assert.rejects(client.plain(), { code: "CONNECTION_LOST" });
  await using sparing = await connect(proxy.url, { retries: 1 });
  await assert.rejects(sparing.write(), { code: "CONNECTION_LOST", mayHaveRun: true });
  assert.deepEqual([state.runs, state.attempts], [3, 6]);
});

test("on a healthy connection each call is sent once, and runs", async () => {
  const state = counting();
  await using server = await local(state.app);
  await using client = await connect(server.url);
  await using plainWire = await connect(server.url, { multiplex: false });
  let count = 0;
  const send = ([kind, n]) => {
    const own = { idempotencyKey: String(++count) };
    return [client.write, client.plain, withOptions(client, own).write, withOptions(plainWire, own).write][kind](n);
  };
  await fc.assert(
    fc.asyncProperty(fc.array(fc.tuple(fc.nat(3), fc.nat(2))), (calls) =>
      Promise.all(calls.map(send)).then(() => true),
    ),
    runs(50),
  );
  assert.deepEqual([state.runs, state.attempts], [count, count]);
});

test("a call that a stopping server cuts off waits for the next server until its deadline, despite failFast", async () => {
  const state = counting();
  const port = await freePort();
  const first = await local(state.app, { port, drainTimeout: 1 });
  await using client = await connect(first.url, { failFast: true, queueTimeout: 1, timeout: 20_000 });
  const committed = gate();
  state.afterCommit = ({ signal }) => delay(20_000, committed.open(), { signal });
  const call = client.write();
  await committed;
  await first.close();
  state.afterCommit = () => {};
  await assert.rejects(client.write(), { code: "UNAVAILABLE", mayHaveRun: false });
  await delay(50);
  await using _second = await local(state.app, { port });
  assert.deepEqual([await call, state.runs], [1, 1]);
});

test("a server whose command keeps no keys gets neither a repeat nor a caller's own key", async () => {
  const state = counting();
  await using server = await local(state.app);
  await using keyless = await local(state.keyless);
  using proxy = await proxyTo(server);
  await using client = await connect(proxy.url);
  state.afterCommit = () => {
    proxy.target = keyless;
    proxy.cut();
  };
  await assert.rejects(client.write(), { code: "CONNECTION_LOST", reason: "no-keys", mayHaveRun: true });
  await assert.rejects(withOptions(client, { idempotencyKey: "k" }).write(), { reason: "no-keys", mayHaveRun: false });
  assert.equal(state.runs, 1);
});

test("a first attempt that meets a server without keys goes on without the key that the client made", async () => {
  const state = counting();
  await using keyless = await local(state.keyless);
  await using server = await local(state.app);
  using proxy = await proxyTo(server);
  await using client = await connect([proxy.url, keyless.url]);
  // The client goes by what its newest connection has said of the commands.
  proxy.cut();
  await until(() => proxy.accepted === 2);
  const replies = [];
  for (let i = 1; i <= 40; i++) replies.push((await delay(1).then(() => client.write())) - i);
  assert.deepEqual(new Set(replies), new Set([0]));
});

test("a wrong key is refused by name, and a wrong set-up stops the start", async () => {
  await using server = await local(counting().app);
  using peer = await Peer.open(server);
  for (const key of ["", "k".repeat(256), "\ud800", 1]) {
    assert.match(
      await peer.text(words("RPC.WITH", JSON.stringify({ idempotencyKey: key }), "write")),
      /idempotencyKey of 1 to 255 characters/,
    );
    await using client = await connect(server.url);
    assert.throws(() => withOptions(client, { idempotencyKey: key }), /1 to 255 characters/);
  }
  for (const rest of [
    [],
    ["{}", "write"],
    ["{", "write"],
    ['{"idempotencyKey":"k"}', "RPC.WITH", "{}", "write"],
    ['{"idempotencyKey":"k"}', "PING"],
  ])
    assert.match(await peer.text(words("RPC.WITH", "", "RPC.WITH", ...rest)), /^(ERR|NUM_ARG_MISMATCH) /);
  const keys = idempotency({ store: assert.fail });
  const keyed = command().use(keys.once);
  for (const [each, plugins, message] of [
    [keyed, [], /the plugin idempotency must be in `plugins`/],
    [keyed.use(keys.once), [keys], /twice/],
    ...[keyed.offload(), keyed.yields(z.int()), rawCommand().use(keys.once)].map((kind) => [
      kind,
      [keys],
      /cannot keep idempotency keys/,
    ]),
  ])
    await assert.rejects(local(defineApp({ plugins, commands: { c: each.run(() => 1) } })), message);
});

test("a call fails, and keeps nothing, if its write or its user would escape its key", async () => {
  const db = new Database(":memory:");
  const keys = idempotency({ store: () => sqliteStore(db), userId: (user) => user.id });
  const own = transactional((_ctx, run) => run({ tx: {} }));
  const same = transactional((ctx, run) => run({ tx: ctx.tx }));
  const login = (_ctx, next) => next({ user: { id: "ann" } });
  const commands = {
    inner: command().use(keys.once).use(own).run(assert.fail),
    outer: command().use(own).use(keys.once).run(assert.fail),
    login: command()
      .use(login)
      .use(keys.once)
      .run(() => 1),
    ended: command()
      .use(keys.once)
      .run((_, { tx }) => void tx.exec("ROLLBACK")),
    same: command()
      .use(keys.once)
      .use(same)
      .run(() => 1),
  };
  await using served = await testApp(defineApp({ plugins: [keys], identify: ({ id }) => id && { id }, commands }));
  const { client } = served;
  for (const name of ["inner", "outer"]) await assert.rejects(client[name](), /no other wrapper may give `tx`/);
  await assert.rejects(client.login(), /middleware has set it/);
  await assert.rejects(client.ended(), /had ended before the handler did/);
  assert.deepEqual(db.prepare("SELECT id FROM respack_keys").all(), []);
  assert.deepEqual([await client.same(), await withOptions(client, { metadata: { id: "ann" } }).login()], [1, 1]);
});

test("the gateway passes Idempotency-Key on to a command that keeps keys", async () => {
  await using server = await local(counting().app);
  await using gateway = await localGateway(server);
  const post = async (name, key, body = "[]") => {
    const response = await fetch(`${gateway.url}/rpc/${name}`, {
      method: "POST",
      body,
      headers: key === undefined ? {} : { "idempotency-key": key },
    });
    return response.ok ? response.json() : [response.status, (await response.json()).code];
  };
  const answers = [];
  for (const request of [
    ["write", "k"],
    ["write", "k"],
    ["write"],
    ["plain", "k"],
    ["write", "k", "[1]"],
    ["write", ""],
    ["write", "é"],
    ["write", Buffer.from("é").toString("latin1")],
    ["write", Buffer.from("😀".repeat(255)).toString("latin1")],
  ])
    answers.push(await post(...request));
  assert.deepEqual(answers, [1, 1, 2, 3, [422, "IDEMPOTENCY_KEY_REUSED"], [400, "BAD_REQUEST"], 4, 4, 5]);
});

test("arguments that were sent differently are the same only if they are equal plain data", () => {
  const same = (a, b) => isSameCall(fingerprintOf(Buffer.alloc(32, 1), a), fingerprintOf(Buffer.alloc(32, 2), b));
  assert.ok(
    same(
      { a: new Set([1, 2]), b: new Map([[1, new Date(0)]]), c: undefined },
      { b: new Map([[1, new Date(0)]]), a: new Set([2, 1]) },
    ),
  );
  class Secret {
    #value;
    constructor(value) {
      this.#value = value;
    }
    get value() {
      return this.#value;
    }
  }
  for (const [a, b] of [
    [new Secret(1), new Secret(2)],
    [1, "1"],
    [1, 1n],
    [[[1], 2], [[1, 2]]],
    [new Date(0), new Date(1)],
    [Buffer.from("a"), "a"],
    [null, "null"],
  ])
    assert.ok(!same({ a }, { a: b }));
  fc.assert(
    fc.property(
      fc.jsonValue(),
      fc.jsonValue(),
      (a, b) =>
        same([a], structuredClone([a])) && (!same([a], [b]) || JSON.stringify(a).length === JSON.stringify(b).length),
    ),
    runs(500),
  );
});
