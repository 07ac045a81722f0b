// The manual's recipes, with Sentry's SDK and a real PostgreSQL.

import assert from "node:assert/strict";
import { once } from "node:events";
import { symlinkSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { after, test } from "node:test";
import { gunzipSync } from "node:zlib";
import { connect, withOptions } from "respack/client";
import { postgres } from "../support/postgres.js";
import { samplesOf } from "../support/samples.js";
import { project, ROOT, run, served, until } from "../support/servers.js";

const samples = Object.fromEntries(
  samplesOf("docs/recipes.md")
    .filter(({ language }) => language === "ts")
    .map(({ code }) => [/^\/\/ (\S+)/.exec(code)[1], code]),
);
const folder = project({ ...samples, "package.json": '{ "type": "module" }' });
for (const name of ["@sentry", "pg"])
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
  const flags = "--noEmit --strict --module nodenext --target es2022 --types node --skipLibCheck".split(" ");
  const tsc = join(ROOT, "node_modules/typescript/bin/tsc");
  assert.equal(
    (await run(process.execPath, [tsc, ...flags, ...Object.keys(samples)], { cwd: folder.path })).stdout,
    "",
  );
});

test("a failed deposit is rolled back and reported once, and the app outlives a restart of the database", async () => {
  await db.query("CREATE TABLE accounts (name text PRIMARY KEY, cents int); INSERT INTO accounts VALUES ('ann', 0)");
  const balance = async () => (await db.query("SELECT cents FROM accounts"))[0].cents;
  await using server = await served(folder.file("app.ts"), [], { env });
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
