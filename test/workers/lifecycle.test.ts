import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { serve } from "respack";
import { connect } from "respack/client";
import { encode } from "respack/protocol";
import { Peer, request, tagged, words } from "../support/peer.js";
import {
  DEMO,
  DEMO_SOURCE,
  isAlive,
  LIGHT,
  launch,
  Program,
  project,
  residentMiB,
  run,
  scrape,
  served,
  until,
} from "../support/servers.js";

async function withJournal(flags, options = {}) {
  const folder = project();
  const server = await served(LIGHT, flags, { env: { JOURNAL: folder.file("journal") }, ...options });
  const journal = (word) =>
    folder
      .lines("journal")
      .map((line) => line.split(" "))
      .filter(([first]) => word === undefined || first === word);
  return Object.assign(server, { journal, [Symbol.asyncDispose]: () => server.stop().then(folder[Symbol.dispose]) });
}

const status = async (server, path) => (await fetch(server.metricsUrl + path)).status;

test("npm run serve --workers 6 starts six workers on one port, prints one ready line, and stops with npm", async () => {
  const env = { RESPACK_PORT: "0", RESPACK_METRICS_PORT: "0" };
  await using npm = await new Program("npm", ["run", "serve", "--workers", "6"], { env }).ready();
  const peers = await Promise.all(Array.from({ length: 18 }, () => Peer.open(npm)));
  const pids = new Set(await Promise.all(peers.map((peer) => peer.call("pid"))));
  assert.equal(pids.size, 6);
  assert.deepEqual(
    npm.logs.map(({ msg }) => msg),
    [`respack is ready on ${npm.url} with 6 workers. Try: redis-cli -p ${npm.port} JSON add 1 2`],
  );
  await npm.stop();
  assert.deepEqual([...pids].filter(isAlive), []);
});

test("an idle worker stays under 100 MiB", async () => {
  // The source, so that whatever the loader keeps is counted. The test above has filled the compiler's cache.
  await using server = await served(DEMO_SOURCE);
  const [worker] = server.children();
  // Loading the app leaves garbage that goes in its own time. After that, no sample may be over the limit for as long
  // as it takes the worker to report its metrics twice, which is all the work that an idle worker does.
  const reports = new Set();
  await until(async () => {
    if (residentMiB(worker) >= 100) reports.clear();
    else reports.add((await delay(100, server).then(scrape))['respack_cpu_seconds_total{worker="1"}']);
    return reports.size > 2;
  });
});

for (const signal of ["SIGTERM", "SIGINT"]) {
  test(`${signal} to the whole group, twice, finishes the calls in flight, runs the hooks and leaves nothing behind`, async () => {
    await using server = await withJournal(["--workers", "2"], { detached: true });
    const workers = server.children();
    using busy = await Peer.open(server);
    // The idle connection's end shows that the busy connection's worker has begun to stop, so both must be on one worker.
    const [pid, others] = [await busy.call("pid"), []];
    using idle = await until(async () => {
      others.push(await Peer.open(server, { allowHalfOpen: true }));
      return (await others.at(-1).call("pid")) === pid && others.pop();
    });
    for (const other of others) other.socket.destroy();
    await busy.send(request("once", 1, 2000), request("once", 2, 1));
    await until(() => server.journal("ran").length > 0);
    process.kill(-server.pid, signal);
    process.kill(server.pid, signal);
    await idle.closed;
    assert.equal(server.journal("ran").length, 1);
    const [first, second, late] = await busy.replies(3, request("once", 3, 1));
    assert.deepEqual([first, second, late.split(" ")[0]], [1, 2, "-UNAVAILABLE"]);
    assert.deepEqual([(await server.ended).code, server.stderr, workers.filter(isAlive)], [0, "", []]);
    const hooks = server
      .journal()
      .map(([word]) => word)
      .filter((word) => word !== "ran");
    assert.deepEqual(
      [hooks.slice(0, 4), hooks.slice(4).sort()],
      [
        ["prepare", "startup", "startup", "lead"],
        ["resign", "shutdown", "shutdown"],
      ],
    );
  });
}

test("on SIGTERM /readyz fails at once, listening stops after the delay, and our client is told to move", async (t) => {
  await using server = await withJournal(["--drain-delay", "3s"]);
  using slow = await Peer.open(server, { allowHalfOpen: true });
  slow.socket.pause();
  await slow.send(request("blob", 1 << 20), request("blob", 1 << 20), request("block", 0));
  await until(() => server.journal("block").length > 0);
  assert.deepEqual(
    [await status(server, "/readyz"), await status(server, "/healthz"), await status(server, "/other")],
    [200, 200, 404],
  );
  server.child.kill("SIGTERM");
  await until(async () => (await status(server, "/readyz")) === 503);
  using peer = await Peer.open3(server);
  assert.deepEqual(
    [await peer.ask(tagged(1, null, "once", 3, 0)), await status(server, "/healthz")],
    [["+reply", 1, 3], 200],
  );
  assert.deepEqual(await peer.ask(), ["+drain"]);
  await assert.rejects(Peer.open(server), { code: "ECONNREFUSED" });
  assert.deepEqual(await peer.replies(2, tagged(2, null, "once", 3, 0)), [["+reply", 2, 3], ["+bye"]]);
  await t.test("large replies survive the drain for a reader that is slow and sends once more", async () => {
    await delay(1800);
    await slow.send(words("PING"));
    await delay(50);
    slow.socket.resume();
    assert.deepEqual(
      (await slow.replies(3)).map((reply) => reply?.length),
      [1 << 20, 1 << 20, undefined],
    );
    slow.socket.end();
  });
  assert.equal((await server.ended).code, 0);
});

test("an open stream may finish in a drain, and what outlasts the drain timeout is told so, behind a batch too", async () => {
  await using server = await served(DEMO, ["--drain-timeout", "2500ms"]);
  using stuck = await Peer.open(server);
  using streaming = await Peer.open(server);
  using idle = await Peer.open(server);
  await stuck.ask(words("PING"), request("sleep", 60_000), request("add", 1, 2));
  using batch = await Peer.open(server);
  await batch.replies(2, words("MULTI"), request("sleep", 60_000), words("EXEC"), request("pid"), request("pid"));
  const cursor = await streaming.ask(words("RPC.ITER", "range", encode(1)));
  await idle.ask(words("PING"));
  server.child.kill("SIGTERM");
  await idle.closed;
  assert.deepEqual(await streaming.replies(2, words("RPC.NEXT", cursor), words("RPC.NEXT", cursor)), [[0], []]);
  await streaming.closed;
  assert.match(String(await stuck.replies(2)), /^-CANCELLED the server shut down.*,-UNAVAILABLE .*did not run$/);
  assert.deepEqual(
    (await batch.replies(3)).map((reply) => reply.split(" ")[0]),
    ["-CANCELLED", "-UNAVAILABLE", "-UNAVAILABLE"],
  );
  assert.equal((await server.ended).code, 0);
});

test("a crashed worker is replaced on the same port, and the leader's role moves on", async () => {
  await using server = await withJournal([]);
  for (const crash of [
    (peer) => peer.call("crash").then(() => peer.closed),
    (peer, pid) => process.kill(pid, "SIGKILL") && peer.closed,
    // A worker that is told to stop hands its connections to its replacement.
    (peer, pid) => process.kill(pid, "SIGTERM") && until(async () => (await peer.call("pid")) !== pid),
  ]) {
    using peer = await Peer.open(server);
    const pid = await peer.call("pid");
    await crash(peer, pid);
    using next = await Peer.open(server);
    const successor = await next.call("pid");
    assert.notEqual(successor, pid);
    await until(() => server.journal("lead").at(-1)[1] === String(successor));
  }
  assert.deepEqual([server.journal("lead").length, server.journal("prepare").length], [4, 1]);
  assert.match(server.stdout, /nothing caught this error.*A worker ended \(exit code 1\).*A worker ended \(SIGKILL\)/s);
});

test("a stuck worker is replaced, and a connection that was dealt to it goes to another", async () => {
  await using server = await withJournal(["--stuck-timeout", "1s"]);
  using peer = await Peer.open(server);
  const pid = await peer.ask(request("pid"));
  await peer.send(request("block", 600_000));
  await until(() => server.journal("block").length > 0);
  using waiting = await Peer.open(server);
  assert.notEqual(await waiting.call("pid"), pid);
  assert.equal(isAlive(pid), false);
  await server.logged(/stood still for 1000 ms/);
});

test("workers finish their calls and exit when the primary is killed", async () => {
  await using server = await withJournal(["--workers", "2"]);
  const workers = server.children();
  using peer = await Peer.open(server);
  const reply = peer.call("once", 1, 300);
  await until(() => server.journal("ran").length > 0);
  await server.stop("SIGKILL");
  assert.equal(await reply, 1);
  await until(() => !workers.some(isAlive));
  assert.equal(server.journal("shutdown").length, 2);
});

test("restarts back off, and with no worker that will start the server ends with the app's error", async () => {
  using folder = project({
    "app.mjs": `import { appendFileSync, existsSync } from "node:fs"; import { defineApp } from "respack";
      export default defineApp({ commands: {}, startup() {
        if (!existsSync("broken")) return;
        appendFileSync("broken", Date.now() + "\\n");
        throw new Error("the database is gone");
      } });`,
  });
  await using server = await served("app.mjs", [], { cwd: folder.path });
  folder.write("broken", "");
  process.kill(server.children()[0], "SIGKILL");
  const { code, stderr } = await server.ended;
  const starts = folder.lines("broken").map(Number);
  assert.deepEqual([code, starts.length], [1, 5]);
  assert.ok(starts[4] - starts[3] >= 800);
  assert.match(stderr, /^The app's startup hook failed: the database is gone\n/);
});

test("a signal during start-up ends the server without a ready line", async () => {
  using folder = project({
    "app.mjs": `import { writeFileSync } from "node:fs"; import { setTimeout } from "node:timers/promises"; import { defineApp } from "respack";
      export default defineApp({ commands: {}, startup: () => setTimeout(500, writeFileSync("starting", "")), shutdown: () => writeFileSync("closed", "") });`,
  });
  await using server = launch("app.mjs", [], { cwd: folder.path });
  await until(() => existsSync(folder.file("starting")));
  const { code, stdout } = await server.stop();
  assert.deepEqual([code, /is ready/.test(stdout), existsSync(folder.file("closed"))], [0, false, true]);
});

test("serve() takes a path and runs workers, which reload() replaces and close() ends", async () => {
  const server = await serve(LIGHT, { port: 0, workers: 1, metrics: false, logLevel: "silent" });
  await using client = await connect(server.url);
  const before = await client.pid();
  await server.reload();
  const after = await client.pid();
  await Promise.all([server.close(), server.closed, delay(0)]);
  assert.deepEqual(
    [before === after, before === process.pid, isAlive(before), isAlive(after)],
    [false, false, false, false],
  );
  const script = `import { serve } from "respack"; await (await serve(${JSON.stringify(DEMO_SOURCE)}, { port: 0, workers: 1, metricsPort: 0 })).close();`;
  assert.equal((await run(process.execPath, ["--input-type=module", "-e", script])).code, 0);
});
