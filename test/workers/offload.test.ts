import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { connect, withOptions } from "respack/client";
import { testApp } from "respack/testing";
import demo from "../../examples/demo/app.js";
import { Peer, words } from "../support/peer.js";
import { project, ROOT, scrape, served, until } from "../support/servers.js";

const folder = project();
// The source, since a thread has to load TypeScript as its worker did.
const server = await served(join(ROOT, "test/fixtures/app.ts"), ["--offload-threads", "1", "--offload-queue", "2"], {
  env: { JOURNAL: folder.file("journal") },
});
const client = await connect(server.url, { password: "sesame" });
after(() =>
  client[Symbol.asyncDispose]()
    .then(() => server.stop())
    .then(folder[Symbol.dispose]),
);

/** Starts a call that spins, and resolves once its thread is in it. */
async function spinning(options) {
  const count = () => folder.lines("journal").filter((line) => line === "spin").length;
  const before = count();
  const outcome = withOptions(client, options)
    .thread.spin(600_000)
    .catch(({ code }) => code);
  await until(() => count() > before);
  return { outcome };
}

test("an offloaded command runs in a thread, with the context that the types promise, and without startup", async () => {
  const { threadId, deadline, connection, ...rest } = await withOptions(client, {
    metadata: { a: "b" },
  }).thread.context(Buffer.from("hi"));
  assert.deepEqual(rest, {
    command: "thread.context",
    user: { name: "ali" },
    metadata: { a: "b" },
    value: Buffer.from("hi"),
  });
  assert.ok(threadId > 0 && deadline > Date.now() && connection.address === "127.0.0.1");
  assert.equal(folder.lines("journal").filter((line) => line.startsWith("startup")).length, 1);
  using peer = await Peer.open(server);
  assert.equal(await peer.text(words("JSON", "thread.doubled", "21")), "42");
  assert.equal(await client.thread.doubled(0), -1);
});

test("errors arrive as they would from the worker, and a thread's crash fails that call alone", async () => {
  await assert.rejects(client.thread.refuses(), { code: "TOO_HARD", message: "not\ntoday", data: { limit: 3 } });
  await assert.rejects(client.thread.spin("x"), { code: "VALIDATION_ERROR" });
  for (const name of ["wrong", "throws"]) await assert.rejects(client.thread[name](), { code: "UNEXPECTED_ERROR" });
  assert.match((await server.logged(/A call failed/, 2)).error.stack, /^SyntaxError.*fixtures\/app\.ts/s);
  const [crashed, next] = await Promise.allSettled([client.thread.exit(), client.thread.doubled(2)]);
  assert.deepEqual([crashed.reason.code, next.value], ["UNEXPECTED_ERROR", 4]);
});

test("while a thread spins the worker answers, a full queue is OVERLOADED, and cancelling frees the thread", async () => {
  const [running, waiting] = [new AbortController(), new AbortController()];
  const { outcome } = await spinning({ signal: running.signal });
  const dropped = withOptions(client, { signal: waiting.signal })
    .thread.spin(600_000)
    .catch(({ code }) => code);
  const queued = client.thread.doubled(1);
  await assert.rejects(client.thread.doubled(2), { code: "OVERLOADED", message: /--offload-queue/ });
  assert.equal(typeof (await client.pid()), "number");
  waiting.abort();
  running.abort();
  assert.deepEqual([await outcome, await dropped, await queued], ["CANCELLED", "CANCELLED", 2]);
});

test("a deadline stops a spinning task", async () => {
  const { outcome } = await spinning({ timeout: 1000 });
  assert.deepEqual([await outcome, await client.thread.doubled(3)], ["DEADLINE_EXCEEDED", 6]);
});

test("a thread's timers go on between calls", async () => {
  await client.thread.later();
  assert.ok(await until(() => folder.lines("journal").includes("later")));
});

test("a cancelled task that is in a native call keeps its place until that returns", async () => {
  const stop = new AbortController();
  const stuck = withOptions(client, { signal: stop.signal }).thread.native(folder.file("go"));
  await until(() => folder.lines("journal").includes("native"));
  stop.abort();
  await assert.rejects(stuck, { code: "CANCELLED" });
  const next = client.thread.doubled(4);
  await until(async () => (await scrape(server)).respack_offload_queued === 1);
  folder.write("go", "");
  assert.equal(await next, 8);
});

test("an app that is served as an object runs its offloaded commands in the same thread", async () => {
  await using t = await testApp(demo);
  assert.equal(await t.client.primes(100), 25);
});

test("a timeout costs no thread that is still loading, and a thread's hook runs once for the commands that share it", async () => {
  using own = project({
    "app.mjs": `import { appendFileSync, existsSync } from "node:fs";
      import { setTimeout as delay } from "node:timers/promises";
      import { command, defineApp } from "respack";
      const load = async () => {
        appendFileSync("loads", "load\\n");
        while (existsSync("hold")) await delay(5);
        return { answer: 42 };
      };
      const threaded = command().offload(load);
      export default defineApp({ commands: { answer: threaded.run((_, { resources }) => resources.answer), spin: threaded.run(() => { for (;;); }) } });`,
  });
  await using warm = await served(own.file("app.mjs"), ["--offload-threads", "1"], { cwd: own.path });
  await using caller = await connect(warm.url);
  assert.deepEqual([own.lines("loads").length, await caller.answer()], [1, 42]);
  own.write("hold", "");
  const hasty = withOptions(caller, { timeout: 30 });
  await assert.rejects(withOptions(caller, { timeout: 300 }).spin(), { code: "DEADLINE_EXCEEDED" });
  await until(() => own.lines("loads").length === 2);
  for (let i = 0; i < 12; i++) await assert.rejects(hasty.answer(), { code: "DEADLINE_EXCEEDED" });
  rmSync(own.file("hold"));
  assert.deepEqual([await caller.answer(), own.lines("loads").length], [42, 2]);
});
