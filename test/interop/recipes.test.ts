// The manual's recipes, with Sentry's SDK, and a real PostgreSQL and Redis.

import assert from "node:assert/strict";
import { once } from "node:events";
import { symlinkSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { after, test } from "node:test";
import { gunzipSync } from "node:zlib";
import { connect, withOptions } from "respack/client";
import { postgres } from "../../bench/postgres.js";
import { redisServer } from "../support/redis.js";
import { tsc } from "../support/releases.js";
import { samplesOf } from "../support/samples.js";
import { project, ROOT, run, served, until } from "../support/servers.js";

const samples = Object.fromEntries(
  samplesOf("docs/plugins.md")
    .filter(({ language }) => language === "ts")
    .map(({ code }) => [/^\/\/ (\S+)/.exec(code)[1], code]),
);
const folder = project({ ...samples, "package.json": '{ "type": "module" }' });
for (const name of ["@sentry", "pg", "ioredis", "rate-limiter-flexible"])
  symlinkSync(join(ROOT, "node_modules", name), folder.file(`node_modules/${name}`));
const db = await postgres();

const events = [];
const sentry = createServer(async (request, response) => {
  const body = await buffer(request);
  const lines = String(request.headers["content-encoding"] === "gzip" ? gunzipSync(body) : body).split("\n");
  events.push(
    ...lines
      .filter(Boolean)
      .map((line) => JSON.parse(line))
      .filter(({ exception }) => exception),
  );
  response.end("{}");
}).listen(0, "127.0.0.1");
await once(sentry, "listening");
const env = { DATABASE_URL: db.url, SENTRY_DSN: `http://key@127.0.0.1:${sentry.address().port}/1` };

after(async () => {
  sentry.close();
  await db[Symbol.asyncDispose]();
  folder[Symbol.dispose]();
});

test("the recipes type-check", async () => {
  assert.equal(await tsc(folder, "--noEmit", ...Object.keys(samples)), "");
});

test("only an admin may call a command that is marked for admins", async () => {
  await using server = await served(folder.file("roles.ts"));
  await using client = await connect(server.url);
  const wipe = (token) => withOptions(client, { metadata: { token } }).wipe();
  assert.equal(await wipe("ann-token"), "wiped");
  await assert.rejects(wipe("bo-token"), { code: "FORBIDDEN" });
  await assert.rejects(client.wipe(), { code: "FORBIDDEN" });
});

test("a failed deposit is rolled back and reported once, and the app outlives a restart of the database", async () => {
  await db.query("CREATE TABLE accounts (name text PRIMARY KEY, cents int); INSERT INTO accounts VALUES ('ann', 0)");
  const balance = async () => (await db.query("SELECT cents FROM accounts"))[0].cents;
  await using server = await served(folder.file("bank.ts"), [], { env });
  await using client = await connect(server.url);
  await Promise.all(Array.from({ length: 50 }, () => client.deposit("ann", 2)));
  assert.equal(await balance(), 100);

  const holder = db.query("BEGIN; LOCK accounts; SELECT pg_sleep(0.5); COMMIT");
  await until(async () => (await db.query("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'")).length);
  await assert.rejects(withOptions(client, { timeout: 50 }).deposit("ann", 7), { code: "DEADLINE_EXCEEDED" });
  await holder;
  assert.equal(await client.deposit("ann", 1), 101);

  const workers = server.children();
  await db.restart();
  assert.equal(await client.deposit("ann", 1), 102);
  assert.deepEqual(server.children(), workers);

  events.length = 0;
  const tooMuch = withOptions(client, { metadata: { "request-id": "r1" } }).deposit("ann", 2_000_000);
  const { message } = await tooMuch.then(assert.fail, (error) => error);
  await server.stop();
  assert.equal(await balance(), 102);
  const [{ tags, exception }, ...others] = events.filter(({ tags }) => tags.hook !== "ready");
  assert.deepEqual([tags.command, tags.requestId, message.includes(tags.errorId), others], ["deposit", "r1", true, []]);
  assert.match(exception.values[0].value, /the result broke its schema/);
});

test("Sentry hears once of an uncaught exception in a worker", async () => {
  folder.write(
    "crash.ts",
    `import { command, defineApp } from "respack"; import { sentry } from "./sentry.js";
    const crash = command().run(() => void setImmediate(() => { throw new Error("uncaught boom"); }));
    export default defineApp({ plugins: [sentry], commands: { crash } });`,
  );
  events.length = 0;
  await using server = await served(folder.file("crash.ts"), [], { env });
  const [worker] = server.children();
  await using client = await connect(server.url);
  await client.crash();
  await until(() => !server.children().includes(worker));
  assert.deepEqual(
    events.map(({ exception }) => exception.values[0].value),
    ["uncaught boom"],
  );
});

test("of two servers one leads, and another takes over when it dies or loses the database", async () => {
  folder.write(
    "leading.ts",
    `import { once } from "node:events"; import { defineApp } from "respack"; import { soleLeader } from "./sole-leader.js";
    const lead = soleLeader(async (signal) => { console.log("leads"); await once(signal, "abort"); console.log("resigns"); });
    export default defineApp({ plugins: [lead], commands: {} });`,
  );
  await using first = await served(folder.file("leading.ts"), [], { env });
  await until(() => first.stdout.includes("leads"));
  await using second = await served(folder.file("leading.ts"), ["--workers", "2"], { env });
  const asking = () =>
    db.query(
      "SELECT 1 FROM pg_stat_activity WHERE query LIKE 'SELECT pg_try_advisory_lock%' AND state = 'idle' AND backend_start > now() - interval '1 minute'",
    );
  const termsOf = ({ stdout }) => stdout.match(/^(leads|resigns)$/gm) ?? [];
  await until(
    async () =>
      (await db.query("SELECT 1 FROM pg_stat_activity WHERE query = 'SELECT 1 AS alive'")).length === 1 &&
      (await asking()).length === 1,
  );
  assert.deepEqual(termsOf(second), []);
  for (const pid of [...first.children(), first.pid].reverse()) process.kill(pid, "SIGKILL");
  await until(() => termsOf(second).length === 1);
  await db.restart();
  await until(() => termsOf(second).length === 3);
  assert.deepEqual(termsOf(second), ["leads", "resigns", "leads"]);
});

test("two servers share each user's rate limit, and serve on without Redis", async () => {
  folder.write(
    "limited.ts",
    `import { command, defineApp } from "respack"; import { rateLimit } from "./rate-limit.js";
    export default defineApp({ plugins: [rateLimit], identify: ({ id }) => ({ id }), commands: { one: command().run(() => 1) } });`,
  );
  await using redis = await redisServer();
  const start = () => served(folder.file("limited.ts"), [], { env: { REDIS_URL: redis.url } });
  await using first = await start();
  await using second = await start();
  await using a = await connect(first.url);
  await using b = await connect(second.url);
  const call = (id, i) =>
    withOptions(i % 2 ? a : b, { metadata: { id } })
      .one()
      .catch((error) => error);
  const burst = async (id, length) =>
    (await Promise.all(Array.from({ length }, (_, i) => call(id, i)))).filter((each) => each !== 1);
  const [refused, ...others] = await Promise.all([burst("ann", 130), burst("bo", 100), burst("cy", 7)]);
  assert.deepEqual([refused.length, others], [30, [[], []]]);
  assert.ok(refused.every(({ code, data }) => code === "RATE_LIMITED" && data.retryInMs > 0));
  await redis.stop();
  await until(async () => (await call("ann", 0)) === 1);
});

test("the samples of docs/idempotency.md type-check and run", async () => {
  const [app, caller] = samplesOf("docs/idempotency.md").filter(({ language }) => language === "ts");
  await db.query("CREATE TABLE balances (id text, cents int); INSERT INTO balances VALUES ('ann', 0)");
  folder.write("keys/app.ts", app.code);
  await using server = await served(folder.file("keys/app.ts"), [], { env });
  folder.write("keys/caller.ts", caller.code.replace("7777", server.port));
  assert.equal(await tsc(folder, "keys/caller.ts"), "");
  assert.equal((await run(process.execPath, [folder.file("keys/caller.js")])).stdout, "5\n105 105\n");
});
