// npm run chaos: first healthy traffic, which must lose nothing. Then writes that must each happen once. Then two servers
// behind HAProxy with a Redis bus, under random reloads, kills and freezes.
// The seed decides the faults and their times. How they meet the calls still differs from run to run.

import { randomInt } from "node:crypto";
import { readdirSync, readlinkSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { parseArgs } from "node:util";
import { haproxy } from "../support/haproxy.js";
import { seeded } from "../support/proxy.js";
import { redisServer } from "../support/redis.js";
import { MOVABLE } from "../support/reloads.js";
import { freePort, isAlive, project, scrape, served, until } from "../support/servers.js";
import { Callers } from "./callers.js";
import { runHealthyTraffic } from "./healthy.js";
import { runAllWrites } from "./writes.js";

const { values: flags } = parseArgs({
  options: {
    seconds: { type: "string", default: "60" },
    seed: { type: "string", default: String(randomInt(2 ** 31)) },
  },
});
if (!(Number(flags.seconds) > 0) || !/^\d+$/.test(flags.seed)) throw new Error("--seconds and --seed take numbers.");
console.log(`Chaos for ${flags.seconds} s with --seed ${flags.seed}`);
const random = seeded(Number(flags.seed));
const pick = (choices) => choices[Math.floor(random() * choices.length)];

const healthy = await runHealthyTraffic(seeded(Number(flags.seed)), flags.seconds / 3);
console.log(`${healthy.calls} healthy calls met ${healthy.faults.length} faults.`);

const wrongWrites = await runAllWrites(() => seeded(Number(flags.seed)));

using folder = project({ 0: '{ "state": "none" }', 1: '{ "state": "restored" }' });
await using redis = await redisServer();
const ports = [await freePort(), await freePort()];
const all = [];

async function start(i) {
  const timeouts = ["--drain-timeout", "2s", "--stuck-timeout", "1500ms"];
  const settings = [
    "--port",
    String(ports[i]),
    "--workers",
    "2",
    "--proxy-protocol",
    "127.0.0.1",
    "--bus",
    redis.url,
    ...timeouts,
  ];
  const server = await served(MOVABLE, settings, {
    env: { BEHAVIOUR: folder.file(String(i)), JOURNAL: folder.file("journal") },
  });
  all.push(server);
  return server;
}

const servers = [await start(0), await start(1)];
await using _servers = { [Symbol.asyncDispose]: () => Promise.all(servers.map((server) => server.stop())) };
await using proxy = await haproxy(folder, ...servers);

/** A worker may have ended since it was listed. */
function signal(pid, name) {
  try {
    if (pid !== undefined) process.kill(pid, name);
  } catch (error) {
    if (error.code !== "ESRCH") throw error;
  }
}

const thaws = [];
function freeze(pid, mostMs) {
  signal(pid, "SIGSTOP");
  thaws.push(delay(random() * mostMs).then(() => signal(pid, "SIGCONT")));
}

let moved = 0;
async function countMoves(server) {
  for (const [series, value] of Object.entries(await scrape(server)))
    if (/moves_total.*"moved"/.test(series)) moved += value;
}

async function restart(i, how) {
  await Promise.all(thaws);
  await countMoves(servers[i]);
  await servers[i].stop(how);
  servers[i] = await start(i);
}

const reload = (i) => signal(servers[i].pid, "SIGHUP");
const workerOf = (i) => pick(servers[i].children());
const FAULTS = {
  reload,
  "another reload": reload,
  "a kill in a reload": async (i) => {
    reload(i);
    await delay(200 + random() * 600);
    signal(workerOf(i), "SIGKILL");
  },
  "a freeze in a reload": async (i) => {
    reload(i);
    await delay(200 + random() * 600);
    freeze(workerOf(i), 4000);
  },
  "kill a worker": (i) => signal(workerOf(i), "SIGKILL"),
  "end a worker": (i) => signal(workerOf(i), "SIGTERM"),
  "freeze a worker": (i) => freeze(workerOf(i), 4000),
  "freeze a primary": (i) => freeze(servers[i].pid, 1500),
  "freeze the bus": () => freeze(redis.pid, 800),
  restart: (i) => restart(i, random() < 0.5 ? "SIGTERM" : "SIGKILL"),
};

const socketsOf = (pid) => {
  const targetOf = (fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return "";
    }
  };
  return readdirSync(`/proc/${pid}/fd`).filter((fd) => targetOf(fd).startsWith("socket:")).length;
};
const socketsIn = (server) => [server.pid, ...server.children()].reduce((sum, pid) => sum + socketsOf(pid), 0);
// A health check may be open at any moment, so the least of several counts is taken.
let idleSockets = Number.POSITIVE_INFINITY;
for (let i = 0; i < 5; i++, await delay(70)) idleSockets = Math.min(idleSockets, socketsIn(servers[0]));

const callers = new Callers(proxy.url, proxy.ca);
const { faults } = callers;
faults.push(...healthy.faults, ...wrongWrites);
const running = callers.run();
const counts = {};
await delay(500);
for (
  const end = Date.now() + flags.seconds * 1000;
  Date.now() < end && faults.length === 0;
  await delay(random() * 1500)
) {
  const name = pick(Object.keys(FAULTS));
  counts[name] = (counts[name] ?? 0) + 1;
  await FAULTS[name](pick([0, 1]));
}
await Promise.all(thaws);
callers.going = false;
if (await Promise.race([running.then(() => false), delay(50_000, true, { ref: false })]))
  faults.push("a client did not stop");

const journal = folder.lines("journal").map((line) => line.split(" "));
const ran = new Set();
for (const [, id] of journal.filter(([word]) => word === "ran")) {
  if (ran.has(id)) faults.push(`${id} ran twice`);
  if (callers.refused.has(id)) faults.push(`${id} ran, and its caller was told that it did not`);
  ran.add(id);
}
for (const id of callers.answered) if (!ran.has(id)) faults.push(`${id} was answered, and did not run`);
callers.checkMessages();
if (Math.min(callers.answered.size, callers.messages, callers.items) === 0)
  faults.push("one kind of client got nothing");

await proxy.stop();
for (const server of servers) {
  const isClean = () => {
    try {
      return server.children().length === 2 && socketsIn(server) <= idleSockets;
    } catch {
      // A worker has ended while it was looked at.
      return false;
    }
  };
  await until(isClean).catch(() =>
    faults.push(`${server.children().length} workers hold ${socketsIn(server)} sockets, not ${idleSockets}`),
  );
  await countMoves(server);
  await server.stop();
}
const workers = folder
  .lines("journal")
  .filter((line) => line.startsWith("startup"))
  .map((line) => Number(line.split(" ")[1]));
await until(() => !workers.some(isAlive)).catch(() =>
  faults.push(`these workers are left: ${workers.filter(isAlive)}`),
);
for (const { msg, error } of all.flatMap((server) => server.logs))
  if (/nothing caught|connection failed|call failed|hook failed/i.test(msg))
    faults.push(`a server logged: ${msg} ${error?.stack}`);

const { answered, refused, unsure, messages, items } = callers;
console.log(counts);
console.log(`${answered.size} calls were answered, ${refused.size} did not run, and ${unsure} may have run.`);
console.log(
  `${messages} messages and ${items} items came. ${workers.length} workers started, and ${moved} connections moved.`,
);
console.log(faults.length === 0 ? "No fault." : `${faults.length} faults:\n${faults.slice(0, 20).join("\n")}`);
process.exitCode = faults.length === 0 ? 0 : 1;
// A client that hangs must not keep this process alive.
setTimeout(() => process.exit(), 5000).unref();
