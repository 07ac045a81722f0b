import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { threadId as ownThread } from "node:worker_threads";
import { command, defineApp } from "respack";
import { connect, withOptions } from "respack/client";
import { testApp } from "respack/testing";
import { Peer, words } from "../support/peer.js";
import { project, ROOT, scrape, served, until } from "../support/servers.js";

// A stopped thread's replacement loads the app again, so the tests that stop threads have an app that loads quickly.
const PLAIN = `import { execFileSync } from "node:child_process";
  import { appendFileSync, existsSync } from "node:fs";
  import { setTimeout as delay } from "node:timers/promises";
  import { command, defineApp } from "respack";
  const load = async () => {
    appendFileSync("loads", "load\\n");
    while (existsSync("hold")) await delay(5);
    return { answer: 42 };
  };
  const threaded = command().offload(load);
  export default defineApp({ commands: {
    pid: command().run(() => process.pid),
    answer: threaded.run((_, { resources }) => resources.answer),
    // This loop never yields to the event loop, and leaves the core to other tests.
    spin: threaded.run(() => {
      appendFileSync("spins", "spin\\n");
      for (const cell = new Int32Array(new SharedArrayBuffer(4)); ; ) Atomics.wait(cell, 0, 0, 5);
    }),
    burn: threaded.run(() => { for (;;); }),
    native: threaded.run(() => void execFileSync("sh", ["-c", "echo in >native; until [ -e go ]; do sleep 0.02; done"], { timeout: 60_000 })),
  } });`;

const folder = project({ "app.mjs": PLAIN });
const flags = ["--offload-threads", "1", "--offload-queue", "2"];
const [server, plainServer] = await Promise.all([
  // The source, since a thread has to load TypeScript as its worker did.
  served(join(ROOT, "test/fixtures/app.ts"), flags, { env: { JOURNAL: folder.file("journal") } }),
  served(folder.file("app.mjs"), flags, { cwd: folder.path }),
]);
const loadsAtStart = folder.lines("loads").length;
const client = await connect(server.url, { password: "sesame" });
const plain = await connect(plainServer.url);
after(async () => {
  await Promise.all([client, plain].map((each) => each[Symbol.asyncDispose]()));
  await Promise.all([server.stop(), plainServer.stop()]);
  folder[Symbol.dispose]();
});

/** Starts a call that spins, and resolves once its thread is in it. */
async function spinning(options) {
  const before = folder.lines("spins").length;
  const outcome = withOptions(plain, options)
    .spin()
    .catch(({ code }) => code);
  await until(() => folder.lines("spins").length > before);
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
    meta: {},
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

// This comes before the other tests that stop a thread, since it counts the loads.
test("a timeout costs no thread that is still loading, and a thread's hook runs once for the commands that share it", async () => {
  const loads = () => folder.lines("loads").length;
  assert.deepEqual([loadsAtStart, await plain.answer(), loads()], [1, 42, 1]);
  folder.write("hold", "");
  const hasty = withOptions(plain, { timeout: 30 });
  await assert.rejects(withOptions(plain, { timeout: 300 }).burn(), { code: "DEADLINE_EXCEEDED" });
  await until(() => loads() === 2);
  for (let i = 0; i < 12; i++) await assert.rejects(hasty.answer(), { code: "DEADLINE_EXCEEDED" });
  rmSync(folder.file("hold"));
  assert.deepEqual([await plain.answer(), loads()], [42, 2]);
});

test("while a thread spins the worker answers, a full queue is OVERLOADED, and cancelling frees the thread", async () => {
  const [running, waiting] = [new AbortController(), new AbortController()];
  const { outcome } = await spinning({ signal: running.signal });
  const dropped = withOptions(plain, { signal: waiting.signal })
    .spin()
    .catch(({ code }) => code);
  const queued = plain.answer();
  await assert.rejects(plain.answer(), { code: "OVERLOADED", message: /--offload-queue/ });
  assert.equal(typeof (await plain.pid()), "number");
  waiting.abort();
  running.abort();
  assert.deepEqual([await outcome, await dropped, await queued], ["CANCELLED", "CANCELLED", 42]);
});

test("a deadline stops a spinning task", async () => {
  const { outcome } = await spinning({ timeout: 1000 });
  assert.deepEqual([await outcome, await plain.answer()], ["DEADLINE_EXCEEDED", 42]);
});

test("a thread's timers go on between calls", async () => {
  await client.thread.later();
  assert.ok(await until(() => folder.lines("journal").includes("later")));
});

test("a cancelled task that is in a native call keeps its place until that returns", async () => {
  const stop = new AbortController();
  const stuck = withOptions(plain, { signal: stop.signal }).native();
  await until(() => folder.lines("native").length > 0);
  stop.abort();
  await assert.rejects(stuck, { code: "CANCELLED" });
  const next = plain.answer();
  await until(async () => (await delay(100, plainServer).then(scrape)).respack_offload_queued === 1);
  folder.write("go", "");
  assert.equal(await next, 42);
});

test("an app that is served as an object runs its offloaded commands in the same thread", async () => {
  await using t = await testApp(
    defineApp({
      commands: {
        thread: command()
          .offload()
          .run(() => ownThread),
      },
    }),
  );
  assert.equal(await t.client.thread(), ownThread);
});
