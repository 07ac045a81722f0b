import assert from "node:assert/strict";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp } from "respack";
import { close, connect, RespConnection, withOptions } from "respack/client";
import { testApp } from "respack/testing";
import { z } from "zod";
import { gate, project, scrape, served, soon, until } from "../support/servers.js";

// `block` holds its thread as computing would, but takes no CPU from the other tests.
const folder = project({
  "app.mjs": `import { command, defineApp } from "respack";
    import { z } from "zod";
    const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    let ran = 0;
    export default defineApp({ commands: {
      work: command().arg("ms", z.int()).run(({ ms }) => (block(ms), ++ran)),
      ran: command().run(() => ran),
    } });`,
});
const server = await served(folder.file("app.mjs"), ["--max-lag", "400ms"]);
const client = await connect(server.url);
after(() =>
  close(client)
    .then(() => server.stop())
    .then(folder[Symbol.dispose]),
);

const outcomeOf = (call) =>
  call.then(
    () => "ok",
    ({ code }) => code,
  );
const count = (outcomes, wanted) => outcomes.filter((outcome) => outcome === wanted).length;

/** Makes five calls of 5 ms every 5 ms, which is five times what the worker can serve. */
async function overload(call) {
  const calls = [];
  for (let i = 0; i < 200; i++, await delay(5)) for (let j = 0; j < 5; j++) calls.push(outcomeOf(call()));
  return Promise.all(calls);
}

test("in overload calls are refused without running, whether or not they have a timeout, and the metrics say so", async () => {
  await using plain = await RespConnection.open(server.url);
  const timed = withOptions(client, { timeout: 600 });
  for (const call of [() => timed.work(5), () => client.work(5), () => plain.send(["JSON", "work", "5"])]) {
    const before = await client.ran();
    const outcomes = await overload(call);
    assert.ok(count(outcomes, "OVERLOADED") > 300, `${count(outcomes, "OVERLOADED")} were refused`);
    assert.ok(count(outcomes.slice(500), "ok") > 0);
    assert.ok((await client.ran()) - before <= outcomes.length - count(outcomes, "OVERLOADED"));
  }
  await until(async () => {
    const samples = await scrape(server);
    return (
      samples['respack_calls_shed_total{reason="overloaded"}'] > 900 &&
      samples.respack_queue_wait_seconds_count > 0 &&
      samples.respack_calls_queued === 0
    );
  });
});

test("a burst that outlasts --max-lag is wholly answered, in order, while another caller is served", async () => {
  await using other = await connect(server.url);
  await using plain = await RespConnection.open(server.url);
  const before = await client.ran();
  const burst = Promise.all(Array.from({ length: 400 }, () => client.work(2)));
  assert.ok((await other.ran()) < before + 400);
  assert.deepEqual(
    await burst,
    Array.from({ length: 400 }, (_, i) => before + i + 1),
  );
  const replies = await plain.pipeline(Array(400).fill(["JSON", "work", "2"]));
  assert.deepEqual(
    replies,
    Array.from({ length: 400 }, (_, i) => String(before + i + 401)),
  );
});

test("a call that expires or is cancelled while it waits never runs", async () => {
  const before = await client.ran();
  const stop = new AbortController();
  const first = client.work(100);
  const second = client.work(300);
  const expiring = outcomeOf(withOptions(client, { timeout: 50 }).work(0));
  const third = client.work(10);
  const cancelled = outcomeOf(withOptions(client, { signal: stop.signal }).work(0));
  await first;
  stop.abort();
  await Promise.all([second, third]);
  assert.deepEqual(
    [await expiring, await cancelled, await client.ran()],
    ["DEADLINE_EXCEEDED", "CANCELLED", before + 3],
  );
});

test("an async authorize hook holds up no other multiplexed call, and a call that outlasts its timeout there never runs", async () => {
  const allowed = gate();
  const ran = [];
  const note = command()
    .arg("n", z.int())
    .run(({ n }) => ran.push(n));
  const authorize = async (_, name) => (name === "slow" ? allowed : name !== "denied");
  const app = defineApp({
    authorize: (...args) => (ran.length === 0 ? true : authorize(...args)),
    commands: { slow: note, quick: note, denied: note },
  });
  await using t = await testApp(app);
  await t.client.quick(0);
  const slow = t.client.slow(1);
  await assert.rejects(withOptions(t.client, { timeout: 20 }).slow(2), { code: "DEADLINE_EXCEEDED" });
  await assert.rejects(soon(t.client.denied(3)), { code: "PERMISSION_DENIED" });
  await delay(20);
  await soon(t.client.quick(4));
  allowed.open(true);
  await slow;
  await t.client.quick(5);
  assert.deepEqual(ran, [0, 4, 1, 5]);
});
