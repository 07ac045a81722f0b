// One run of the benchmark: its options, its figures, and the interleaved rounds that make them.

import { Callers, grpcCaller } from "./callers.js";
import { type Load, LoadConnections } from "./load.js";
import type { Payload } from "./payloads.js";
import { cpuSeconds } from "./processes.js";
import type { Peer, Target } from "./servers.js";

export interface Options {
  peers: Peer[];
  /** Undefined where each suite keeps its own choice. */
  payloads: Payload[] | undefined;
  connections: number[] | undefined;
  pipelining: number[] | undefined;
  workers: number[] | undefined;
  /** Seconds of one round. */
  duration: number;
  rounds: number;
}

export interface Figure {
  suite: string;
  /** What was done, such as "add, 16 pipelined". */
  scenario: string;
  /** Who did it. */
  subject: string;
  /** With its unit, such as "CPU µs/call". */
  metric: string;
  median: number;
  min: number;
  max: number;
}

export type Readings = Record<string, number>;

export interface Entrant {
  subject: string;
  measure(seconds: number): Promise<Readings>;
}

export interface Suite {
  name: string;
  title: string;
  /** How it is measured, for the report. */
  method: string;
  /** The metrics to show. The JSON has all. */
  shown: string[];
  run(run: Run): Promise<void>;
}

export const CPU = "CPU µs/call";
export const RATE = "calls/s";
export const LOAD_BUSY = "load generator busy %";

export function quantile(values: number[], share: number): number {
  const sorted = Float64Array.from(values).sort();
  const place = (sorted.length - 1) * share;
  return sorted[Math.floor(place)] + (sorted[Math.ceil(place)] - sorted[Math.floor(place)]) * (place % 1);
}

export class Run {
  readonly figures: Figure[] = [];
  suite = "";
  /** Which of how many suites is running. */
  place = "";

  constructor(readonly options: Options) {}

  /** Those of `wanted` that were asked for. */
  peers(...wanted: Peer[]): Peer[] {
    return wanted.filter((peer) => this.options.peers.includes(peer));
  }

  /** Warms each entrant up, and then lets them take turns, so that a slow spell of the machine hits all alike. */
  async compare(scenario: string, entrants: Entrant[], scale = 1, warmUp = 1): Promise<void> {
    const { duration, rounds } = this.options;
    const seconds = duration * scale;
    const readings = entrants.map((): Readings[] => []);
    this.progress(scenario);
    if (warmUp > 0) for (const entrant of entrants) await entrant.measure(seconds * warmUp);
    for (let round = 0; round < rounds; round++) {
      for (const [i, entrant] of entrants.entries()) readings[i].push(await entrant.measure(seconds));
    }
    for (const [i, { subject }] of entrants.entries()) this.record(scenario, subject, readings[i]);
  }

  /**
   * Runs each entrant of a new server until it stops getting cheaper. On one core the compiler competes with the calls,
   * and the heavier peers take several seconds to reach their speed.
   */
  async settle(entrants: Entrant[]): Promise<void> {
    for (const { subject, measure } of entrants) {
      this.progress(`warming ${subject} up`);
      for (let i = 0, best = Number.POSITIVE_INFINITY, calm = 0; i < 20 && calm < 3; i++) {
        const cost = (await measure(this.options.duration))[CPU];
        calm = cost < best * 0.9 ? 0 : calm + 1;
        best = Math.min(best, cost);
      }
    }
  }

  record(scenario: string, subject: string, readings: Readings[]): void {
    for (const metric of Object.keys(readings[0])) {
      const values = readings.map((each) => each[metric]);
      const figure = { median: quantile(values, 0.5), min: Math.min(...values), max: Math.max(...values) };
      this.figures.push({ suite: this.suite, scenario, subject, metric, ...figure });
    }
  }

  progress(what: string): void {
    const line = `[${Math.round(process.uptime())} s, suite ${this.place}] ${this.suite}: ${what}`;
    process.stderr.write(process.stderr.isTTY ? `\r\x1b[K${line}` : `${line}\n`);
  }
}

/** Runs a load, and reads what it cost the server. */
export async function costOf(target: Target, work: () => Promise<number>): Promise<Readings> {
  const cpu = cpuSeconds(target.pids);
  const own = process.cpuUsage();
  const began = performance.now();
  const calls = await work();
  const seconds = (performance.now() - began) / 1000;
  const { user, system } = process.cpuUsage(own);
  return {
    [CPU]: ((cpuSeconds(target.pids) - cpu) * 1e6) / calls,
    [RATE]: calls / seconds,
    [LOAD_BUSY]: (user + system) / 1e4 / seconds,
  };
}

/** Connections are opened anew for each round, since some servers close those that sit idle. */
export function costEntrant(
  target: Target,
  payload: Payload,
  connections: number,
  depth: number,
  subject: string = target.peer,
): Entrant {
  const open = (): Promise<Load> =>
    target.peer === "grpc"
      ? Callers.open(grpcCaller, target, payload, connections, depth)
      : LoadConnections.open(target, payload, connections, depth);
  return {
    subject,
    async measure(seconds) {
      using load = await open();
      // A first exchange on each connection, so that accepting it is not counted.
      await load.run(0.01);
      return await costOf(target, () => load.run(seconds));
    },
  };
}

export const depthName = (depth: number): string => (depth === 1 ? "one at a time" : `${depth} pipelined`);
export const plural = (count: number, noun: string): string =>
  `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
