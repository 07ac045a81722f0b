// One client in a process of its own, so that it pays for its own garbage and for nobody else's.
// Its argument is a `ClientJob`. Each line of input is a `Round`, and is answered by a line with a `RoundResult`.

import { join } from "node:path";
import { PerformanceObserver } from "node:perf_hooks";
import { createInterface } from "node:readline";
import { setImmediate as nextTurn } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { Callers } from "./callers.js";
import { callerWith, type OpenCaller, OWN_CLIENTS } from "./clients.js";
import { PAYLOADS, type Payload } from "./payloads.js";
import type { Peer } from "./servers.js";
import { quantile } from "./statistics.js";

export interface ClientJob {
  peer: Peer;
  port: number;
  payload: string;
  /** The folder of another release, whose client is to be used. */
  root: string | undefined;
}

export interface Round {
  seconds: number;
  callers: number;
}

export interface RoundResult {
  calls: number;
  ms: number;
  cpuMs: number;
  /** For how long collections have stopped the program. */
  collectingMs: number;
  p50Ms: number;
  p99Ms: number;
}

const { peer, port, payload, root }: ClientJob = JSON.parse(process.argv[2]);
const open =
  root === undefined
    ? (OWN_CLIENTS[peer] as OpenCaller)
    : callerWith(await import(pathToFileURL(join(root, "dist/client/index.js")).href));
const server = { port, url: `redis://127.0.0.1:${port}` };
using load = await Callers.open(open, server, PAYLOADS.find(({ name }) => name === payload) as Payload, 1);

let collectingMs = 0;
new PerformanceObserver((list) => {
  for (const { duration } of list.getEntries()) collectingMs += duration;
}).observe({ type: "gc" });

/** An observer is told of a collection up to two turns after it. */
async function collected(): Promise<number> {
  for (let turn = 0; turn < 3; turn++) await nextTurn();
  return collectingMs;
}

console.log("{}");
for await (const line of createInterface({ input: process.stdin })) {
  const { seconds, callers }: Round = JSON.parse(line);
  const before = { collectingMs: await collected(), cpu: process.cpuUsage(), at: performance.now() };
  const calls = await load.run(seconds, true, callers);
  const ms = performance.now() - before.at;
  const { user, system } = process.cpuUsage(before.cpu);
  const result: RoundResult = {
    calls,
    ms,
    cpuMs: (user + system) / 1000,
    collectingMs: (await collected()) - before.collectingMs,
    p50Ms: quantile(load.times ?? [], 0.5),
    p99Ms: quantile(load.times ?? [], 0.99),
  };
  console.log(JSON.stringify(result));
}
