import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp, rawCommand } from "respack";
import { connect, pin, withOptions } from "respack/client";
import { encode } from "respack/protocol";
import { z } from "zod";
import { parseErrorLine } from "#dist/protocol/error-line";
import { Peer, request, tagged, words } from "../support/peer.js";
import { gate, local, scrape, soon, until } from "../support/servers.js";

/** A command that notes its argument when it starts, and then waits for `open`. */
function held(size, name) {
  const [started, open] = [[], gate()];
  const work = command()
    .arg("id", z.string())
    .concurrency(size, name)
    .run(({ id }) => started.push(id) && open);
  return { started, open, work };
}

test("commands that name one limit share it, whatever their kind, and other commands are not held up", async () => {
  let [running, most] = [0, 0];
  const query = async () => {
    most = Math.max(most, ++running);
    await delay(2);
    if (--running === 1) throw new Error("a failure frees its slot too");
    return 1;
  };
  const limited = command().concurrency(3, "db");
  const blocked = held(1);
  await using server = await local({
    typed: limited.run(query),
    rows: limited.yields(z.int()).run(async function* () {
      yield await query();
    }),
    raw: rawCommand().concurrency(3, "db").concurrent().run(query),
    blocked: blocked.work,
  });
  await using client = await connect(server.url);
  using peer = await Peer.open(server);
  const stuck = Promise.allSettled([client.blocked("a"), client.blocked("b")]);
  const read = async () => {
    for await (const _ of client.rows());
  };
  const calls = Array.from({ length: 20 }, () => [client.typed(), read()]).flat();
  await soon(Promise.all([Promise.allSettled(calls), peer.replies(20, ...Array(20).fill(words("raw")))]));
  const started = [...blocked.started];
  blocked.open.open(1);
  await stuck;
  assert.deepEqual([most, started], [3, ["a"]]);
});

test("calls that wait for a limit take turns by connection, and never run once they have expired or been cancelled", async () => {
  const { started, open, work } = held(1);
  await using server = await local({ work, one: command().run(() => 1) });
  await using greedy = await connect(server.url);
  await using modest = await connect(server.url);
  const stop = new AbortController();
  const calls = ["g1", "g2", "g3", "g4"].map((id) => greedy.work(id));
  const cancelled = assert.rejects(withOptions(greedy, { signal: stop.signal }).work("x"), { code: "CANCELLED" });
  await assert.rejects(withOptions(greedy, { timeout: 30 }).work("y"), { code: "DEADLINE_EXCEEDED" });
  stop.abort();
  calls.push(modest.work("m"), cancelled);
  await Promise.all([greedy.one(), modest.one()]);
  await delay(20);
  open.open(1);
  await Promise.all(calls);
  assert.deepEqual(started, ["g1", "g2", "m", "g3", "g4"]);
});

test("a refusal at a limit names its reason in the error and in the metrics", async () => {
  const work = command()
    .concurrency(1)
    .run(() => delay(10));
  await using server = await local({ work }, { metrics: true, metricsPort: 0 });
  await using client = await connect(server.url, { timeout: 100 });
  const errors = [];
  const refusal = await until(() => {
    for (let i = 0; i < 10; i++) client.work().catch((error) => errors.push(error));
    return errors.find(({ code }) => code === "OVERLOADED");
  });
  assert.deepEqual([refusal.reason, refusal.mayHaveRun], ["concurrency-limit", false]);
  assert.match(refusal.message, /may wait only 33 ms .*; reason: concurrency-limit; the call did not run$/);
  await until(async () => (await scrape(server))['respack_calls_overloaded_total{reason="concurrency-limit"}'] > 0);
});

test("a reason is read from its fixed place in the line, or from the words of a server that names none", () => {
  const lines = {
    "OVERLOADED any words about a bus or --max-cursors; reason: memory-full; the call did not run": "memory-full",
    "UNAVAILABLE the bus stop; reason: worker-stopping; the call did not run": "worker-stopping",
    "OVERLOADED 256 streams are open (--max-cursors); the call did not run": "too-many-streams",
    "UNAVAILABLE the server is shutting down; the call did not run": "worker-stopping",
    "ERR unknown command 'RPC.WITH'": "unknown-command",
    "NOT_FOUND no unknown command; reason: worker-stopping; the call did not run": undefined,
  };
  for (const [line, reason] of Object.entries(lines)) assert.equal(parseErrorLine("x", line).reason, reason, line);
});

test("a limit that is no whole number, or has two sizes, is a mistake in the app", async () => {
  const limited = (...args) =>
    command()
      .concurrency(...args)
      .run(() => 1);
  for (const size of [0, 1.5, "5", undefined]) await assert.rejects(local({ a: limited(size) }), /whole number/);
  await assert.rejects(local({ a: limited(1, "db"), b: limited(2, "db") }), /b: gives the limit "db" 2 calls, and a/);
});

test("calls that wait for a limit do not start while their peer leaves --max-unsent unread", async () => {
  let ran = 0;
  const large = command()
    .concurrency(1)
    .run(async () => ++ran && Buffer.alloc(1 << 20));
  await using server = await local({ large, ran: command().run(() => ran) }, { maxUnsent: 1 << 20 });
  using other = await Peer.open(server);
  using peer = await Peer.open3(server);
  peer.socket.pause();
  await peer.send(...Array.from({ length: 80 }, (_, i) => tagged(i + 1, undefined, "large")));
  for (let before = -1; before !== ran; await delay(50)) before = await other.call("ran");
  assert.ok(ran > 0 && ran < 40, `${ran} calls ran`);
  peer.socket.resume();
  assert.equal((await soon(peer.replies(80))).length, 80);
});

test("a plain call that expires behind a slow call, or at a limit, is answered in its turn", async () => {
  const { started, open, work } = held(1);
  await using server = await local({ work });
  using first = await Peer.open(server);
  using second = await Peer.open(server);
  const hasty = words("RPC.WITH", encode({ timeout: 20 }), "work", encode("late"));
  await first.send(request("work", "slow"), hasty, words("PING"));
  await until(() => started.length === 1);
  assert.match(await second.ask(hasty), /^-DEADLINE_EXCEEDED/);
  open.open(1);
  const [slow, late, pong] = await first.replies(3);
  assert.deepEqual([slow, late.split(" ")[0], pong, started], [1, "-DEADLINE_EXCEEDED", "+PONG", ["slow"]]);
});

test("a pinned client whose calls miss their deadlines behind each other is refused the surplus, and served again", async () => {
  await using server = await local({ work: command().run(() => delay(20, "ok")) });
  await using client = await connect(server.url, { timeout: 250 });
  const pinned = await pin(client);
  const outcomes = [];
  await until(() => {
    for (let i = 0; i < 2; i++)
      pinned.work().then(
        (ok) => outcomes.push(ok),
        ({ reason }) => outcomes.push(reason),
      );
    const refusedAt = outcomes.indexOf("pipeline-behind");
    return refusedAt >= 0 && outcomes.slice(refusedAt).filter((outcome) => outcome === "ok").length > 10;
  }, 15_000);
});

test("time in an async hook is no time in a queue", async () => {
  const app = defineApp({ identify: () => delay(120, "ann"), commands: { one: command().run(() => 1) } });
  await using server = await local(app, { maxLag: 50 });
  await using client = await connect(server.url);
  const calls = [];
  for (let i = 0; i < 40; i++, await delay(10)) for (let j = 0; j < i; j++) calls.push(client.one());
  assert.deepEqual(new Set(await Promise.all(calls)), new Set([1]));
});
