import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { connect } from "respack/client";
import { CLI, freePort, Program, project, scrape, served, until } from "../support/servers.js";

const APP = `import { command, defineApp } from "respack";
  import { setTimeout as delay } from "node:timers/promises";
  const anything = { "~standard": { version: 1, vendor: "test", validate: (value) => ({ value }) } };
  const print = (count, size) => { for (let i = 0; i < count; i++) console.log(JSON.stringify({ msg: "x".repeat(size) })); };
  const printing = command().arg("count", anything).arg("size", anything);
  export default defineApp({
    shutdown: () => print(Number(process.env.LAST_LINES ?? 0), 999),
    commands: {
      print: printing.run(({ count, size }) => print(count, size)),
      printInThread: printing.offload().run(({ count, size }) => print(count, size)),
      log: printing.run(({ count, size }, { log }) => { for (let i = 0; i < count; i++) log.info("x".repeat(size)); }),
      reject: command().run(() => void Promise.reject(new Error("forgotten"))),
      slowPid: command().run(() => delay(20, process.pid)),
    },
  });`;

const DROPPED = "respack_log_lines_dropped_total";
/** For polling. A worker reports once a second, and a scrape is dear. */
const nextScrape = (server) => delay(150, server).then(scrape);
const countOf = (server, size) => server.logs.filter(({ msg }) => msg === "x".repeat(size)).length;

test("with its log unread the server serves on, and every line is either whole or counted as dropped", async () => {
  using folder = project({ "app.mjs": APP });
  await using server = await served(folder.file("app.mjs"), ["--workers", "2"]);
  await using client = await connect(server.url, { connections: 2 });
  server.child.stdout.pause();
  await Promise.all([1, 2].flatMap(() => [client.print(20, 300_000), client.log(20, 300_000)]));
  await until(async () => (await nextScrape(server))[DROPPED] > 0);
  server.child.stdout.resume();
  await until(async () => (await nextScrape(server))[DROPPED] + server.stdout.split("\n").length - 2 === 80);
  assert.equal(countOf(server, 300_000) + (await scrape(server))[DROPPED], 80);
});

for (const workers of ["0", "1"]) {
  test(`with --workers ${workers}, an orderly exit loses nothing that the app or its threads wrote`, async () => {
    using folder = project({ "app.mjs": APP });
    await using server = await served(folder.file("app.mjs"), ["--workers", workers], { env: { LAST_LINES: "3000" } });
    {
      await using client = await connect(server.url);
      await client.printInThread(500, 998);
    }
    assert.equal((await server.stop()).code, 0);
    assert.deepEqual([countOf(server, 998), countOf(server, 999)], [500, 3000]);
  });
}

test("a log file that takes no more costs lines, and no call", async () => {
  using folder = project({ "app.mjs": APP });
  const flags = ["--workers", "1", "--port", String(await freePort()), "--metrics-port", "0"];
  await using _ = new Program(
    "sh",
    ["-c", 'ulimit -f 64; exec "$@" >log', "sh", process.execPath, CLI, "serve", "app.mjs", ...flags],
    { cwd: folder.path },
  );
  const server = JSON.parse(await until(() => folder.lines("log")[0]));
  await using client = await connect(server.url);
  const pid = await client.slowPid();
  await client.log(200, 1000);
  await until(async () => (await nextScrape(server))[DROPPED] > 100);
  assert.equal(await client.slowPid(), pid);
});

test("an unhandled rejection replaces its worker, and fails no call", async () => {
  using folder = project({ "app.mjs": APP });
  await using server = await served(folder.file("app.mjs"));
  await using client = await connect(server.url);
  const pids = new Set();
  await until(async () => {
    const [, ...seen] = await Promise.all([client.reject(), client.slowPid(), client.slowPid()]);
    for (const pid of seen) pids.add(pid);
    return pids.size === 3;
  });
  assert.equal((await server.logged(/nothing caught this rejection/)).error.message, "forgotten");
  await until(async () => (await nextScrape(server))['respack_worker_restarts_total{reason="crash"}'] >= 2);
});

test("with --workers 0, an unhandled rejection lets the calls in flight finish", async () => {
  using folder = project({ "app.mjs": APP });
  await using server = await served(folder.file("app.mjs"), ["--workers", "0"]);
  await using client = await connect(server.url);
  assert.deepEqual(await Promise.all([client.slowPid(), client.reject()]), [server.pid, null]);
  assert.equal((await server.ended).code, 1);
});
