// Writes that add to a counter, each sent until it is answered, while workers, servers, connections and the database fail.

import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import Database from "libsql";
import { connect, withOptions } from "respack/client";
import { postgres } from "../../bench/postgres.js";
import { proxyTo } from "../support/proxy.js";
import { freePort, project, ROOT, served, until } from "../support/servers.js";

const WRITES = 10_000;
const WRITERS = 20;
const ROUNDS = 2;
const TABLES = "CREATE TABLE counter (n integer); INSERT INTO counter VALUES (0); CREATE TABLE applied (id integer)";

async function sqlite() {
  const folder = project();
  const db = new Database(folder.file("counter.db"));
  db.exec("PRAGMA journal_mode = WAL; PRAGMA busy_timeout = 10000");
  return {
    url: folder.file("counter.db"),
    query: async (sql) => (sql.startsWith("SELECT") ? db.prepare(sql).all() : db.exec(sql)),
    async [Symbol.asyncDispose]() {
      db.close();
      folder[Symbol.dispose]();
    },
  };
}

function kill(pid) {
  try {
    if (pid !== undefined) process.kill(pid, "SIGKILL");
  } catch (error) {
    if (error.code !== "ESRCH") throw error;
  }
}

/** Gives how many writes were applied other than once, or were answered with another write's reply. */
async function runWrites(open, hasKeys, random) {
  await using db = await open();
  await db.query(TABLES);
  const ports = [await freePort(), await freePort()];
  const start = (i) =>
    served(join(ROOT, "test/fixtures/counter.mjs"), ["--port", String(ports[i]), "--workers", "2"], {
      env: { COUNTER_DB: db.url },
    });
  const servers = await Promise.all([0, 1].map(start));
  await using _servers = { [Symbol.asyncDispose]: () => Promise.all(servers.map((server) => server.stop())) };
  using first = await proxyTo({ port: ports[0] });
  using second = await proxyTo({ port: ports[1] });
  await using client = await connect([first.url, second.url], { timeout: 10_000, connections: 2 });

  const kinds = [
    (i) => kill(servers[i].children()[Math.floor(random() * 2)]),
    (i) => [first, second][i].cut(),
    (i) => servers[i].child.kill("SIGHUP"),
    async (i) => {
      for (const pid of [servers[i].pid, ...servers[i].children()]) kill(pid);
      await servers[i].ended;
      servers[i] = await start(i);
    },
    ...(db.restart ? [db.restart] : []),
  ];
  const faults = Array.from({ length: ROUNDS }, () =>
    kinds.map((kind) => [random(), kind]).sort(([a], [b]) => a - b),
  ).flat();
  const share = Math.ceil(WRITES / (faults.length + 1));
  const replies = new Set();
  let [sent, answered, allowed] = [0, 0, 0];

  async function write() {
    while (sent < WRITES) {
      if (sent >= allowed) {
        await delay(5);
        continue;
      }
      const id = sent++;
      const attempt = () =>
        hasKeys ? withOptions(client, { idempotencyKey: `write ${id}` }).keyed(id) : client.plain(id);
      replies.add(await until(() => attempt().catch(() => false), 60_000));
      answered++;
    }
  }
  const writers = Promise.all(Array.from({ length: WRITERS }, write));
  // Each fault has its share of the writes, so that it meets some however quick the machine is.
  for (const [, fault] of faults) {
    const from = allowed;
    allowed += share;
    await Promise.race([writers, until(() => answered >= from + share / 4, 120_000)]);
    await fault(Math.floor(random() * 2));
  }
  allowed = WRITES;
  await writers;
  const [{ n }] = await db.query("SELECT n FROM counter");
  const [{ once }] = await db.query(
    "SELECT count(*) AS once FROM (SELECT id FROM applied GROUP BY id HAVING count(*) = 1) AS ids",
  );
  return { counter: n, wrong: Math.max(WRITES - Number(once), WRITES - replies.size, Math.abs(n - WRITES)) };
}

/** Runs the writes on both stores, with keys and without, and gives the faults. */
export async function runAllWrites(randomOf) {
  const faults = [];
  for (const [name, open] of Object.entries({ SQLite: sqlite, PostgreSQL: postgres })) {
    for (const hasKeys of [true, false]) {
      const { counter, wrong } = await runWrites(open, hasKeys, randomOf());
      console.log(`${WRITES} writes on ${name} ${hasKeys ? "with" : "without"} keys left the counter at ${counter}.`);
      if (hasKeys && wrong > 0) faults.push(`${wrong} writes with keys were not applied exactly once on ${name}`);
      if (!hasKeys && wrong === 0)
        faults.push(`no write without a key went wrong on ${name}, so the run proves nothing`);
    }
  }
  return faults;
}
