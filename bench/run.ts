// One run of the benchmark: its options, its figures, and the interleaved rounds that make them.

import { Callers } from "./callers.js";
import { grpcCaller } from "./clients.js";
import { type Load, LoadConnections } from "./load.js";
import type { Payload } from "./payloads.js";
import { cpuSeconds } from "./processes.js";
import { obstacle, type Peer, type Target } from "./servers.js";
import { FEWEST_ROUNDS, quantile, ratioOf } from "./statistics.js";

export interface Options {
  /** Each of these five is undefined where each suite keeps its own choice. */
  peers: Peer[] | undefined;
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
  /** The reading of each round, in order. */
  rounds: number[];
}

export type Readings = Record<string, number>;

export interface Entrant {
  subject: string;
  measure(seconds: number): Promise<Readings>;
  /** Called once its rounds are over. */
  close?(): void;
}

export interface Suite {
  name: string;
  title: string;
  /** How it is measured, for the report. */
  method: string;
  /** The metrics to show. The JSON has all. */
  shown: string[];
  /** Whether each scenario gets a table of its own, with the subjects down and the metrics across. */
  byScenario?: boolean;
  /** The metrics in which every subject is also shown as a ratio to the first subject. */
  ratiosIn?: string | string[];
  run(run: Run): Promise<void>;
}

export const CPU = "CPU µs/call";
export const RATE = "calls/s";
export const CLIENT_CPU = "client CPU µs/call";
export const WHOLE_CPU = "client and server CPU µs/call";
export const LOAD_BUSY = "load generator busy %";

export interface Pace {
  /** The length of a round, as a share of --duration. */
  scale?: number;
  /** How many rounds' time each entrant is run before it is measured. "settle" runs it until it stops getting cheaper. */
  warmUp?: number | "settle";
  /** Rounds are added until each entrant's ratio to the first entrant is steady in this metric. */
  steadyIn?: string;
}

/** A cell that is not steady gets up to this many times --rounds. */
const MOST_REPEATS = 5;
const MOST_WARM_UPS = 40;

export class Run {
  readonly figures: Figure[] = [];
  /** What the reader of the results must know, such as why a peer is missing. */
  readonly notes: Set<string> = new Set();
  private suite = "";
  /** Which of how many suites is running. */
  private place = "";

  constructor(readonly options: Options) {}

  /** Those of `usual` and `others` that were asked for, or else `usual`. Peers that cannot run here are left out. */
  peers(usual: readonly Peer[], others: readonly Peer[] = []): Peer[] {
    const known = [...new Set([...usual, ...others])];
    const wanted = known.filter((peer) => (this.options.peers ?? usual).includes(peer));
    for (const peer of wanted) if (obstacle(peer)) this.notes.add(`${peer} was left out: ${obstacle(peer)}.`);
    return wanted.filter((peer) => obstacle(peer) === undefined);
  }

  /** Runs a suite, and says so if it has no figure for a peer that was asked for. */
  async runSuite(suite: Suite, place: string): Promise<void> {
    this.suite = suite.name;
    this.place = place;
    await suite.run(this);
    const subjects = this.figures.filter((figure) => figure.suite === suite.name).map(({ subject }) => subject);
    const missing = (this.options.peers ?? []).filter(
      (peer) => peer !== "respack" && !obstacle(peer) && !subjects.includes(peer),
    );
    if (subjects.length === 0)
      this.notes.add(`The suite "${suite.name}" measures none of the chosen peers and payloads.`);
    else if (missing.length > 0)
      this.notes.add(
        `The suite "${suite.name}" left out ${missing.join(", ")}: it has no client or server for that work with them.`,
      );
  }

  /** Warms each entrant up, and then lets them take turns, so that a slow spell of the machine hits all alike. */
  async compare(scenario: string, entrants: Entrant[], { scale = 1, warmUp = 1, steadyIn }: Pace = {}): Promise<void> {
    const { duration, rounds } = this.options;
    const seconds = duration * scale;
    const readings = new Map(entrants.map((entrant): [Entrant, Readings[]] => [entrant, []]));
    const valuesOf = (entrant: Entrant): number[] =>
      readings.get(entrant)?.map((each) => each[steadyIn as string]) ?? [];
    const [first, ...others] = entrants;
    this.progress(scenario);
    if (warmUp === "settle") await this.settle(entrants);
    else if (warmUp > 0) for (const entrant of entrants) await entrant.measure(seconds * warmUp);
    const mostRounds = steadyIn === undefined || rounds < FEWEST_ROUNDS ? rounds : rounds * MOST_REPEATS;
    for (let round = 0, left = others; round < mostRounds; round++) {
      if (round >= rounds) left = left.filter((entrant) => !ratioOf(valuesOf(entrant), valuesOf(first)).steady);
      if (round >= rounds && left.length === 0) break;
      // The order is turned about, so that a machine which is speeding up or slowing down favours nobody.
      const order = round % 2 === 0 ? [first, ...left] : [first, ...left].reverse();
      for (const entrant of order) readings.get(entrant)?.push(await entrant.measure(seconds));
    }
    for (const [{ subject }, own] of readings) this.record(scenario, subject, own);
    for (const entrant of entrants) entrant.close?.();
  }

  /**
   * Runs each entrant until it stops getting cheaper. On one core the compiler competes with the calls,
   * and the heavier peers take several seconds to reach their speed on each new kind of call.
   */
  async settle(entrants: Entrant[]): Promise<void> {
    const most = this.options.rounds < FEWEST_ROUNDS ? 1 : MOST_WARM_UPS;
    for (const { measure } of entrants) {
      for (let i = 0, best = Number.POSITIVE_INFINITY, calm = 0; i < most && calm < 3; i++) {
        const cost = (await measure(this.options.duration))[CPU];
        calm = cost < best * 0.93 ? 0 : calm + 1;
        best = Math.min(best, cost);
      }
    }
  }

  record(scenario: string, subject: string, readings: Readings[]): void {
    for (const metric of Object.keys(readings[0])) {
      const values = readings.map((each) => each[metric]);
      const figure = { median: quantile(values, 0.5), min: Math.min(...values), max: Math.max(...values) };
      this.figures.push({ suite: this.suite, scenario, subject, metric, ...figure, rounds: values });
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
  const server = ((cpuSeconds(target.pids) - cpu) * 1e6) / calls;
  return {
    [CPU]: server,
    [CLIENT_CPU]: (user + system) / calls,
    [WHOLE_CPU]: server + (user + system) / calls,
    [RATE]: calls / seconds,
    [LOAD_BUSY]: (user + system) / 1e4 / seconds,
  };
}

/** Some servers close a connection that has been idle for 5 s. */
const REOPEN_AFTER_MS = 4000;

/** The connections last from round to round, since the kernel gives a new connection small buffers. */
export function costEntrant(
  target: Target,
  payload: Payload,
  connections: number,
  depth: number,
  subject: string = target.peer,
): Entrant {
  let load: Load | undefined;
  let usedAt = 0;
  const close = (): void => {
    load?.[Symbol.dispose]();
    load = undefined;
  };
  const measure = async (seconds: number): Promise<Readings> => {
    if (performance.now() - usedAt > REOPEN_AFTER_MS) close();
    const isNew = load === undefined;
    load ??= await (target.peer === "grpc"
      ? Callers.open(grpcCaller, target, payload, connections, depth)
      : LoadConnections.open(target, payload, connections, depth));
    const open = load;
    // Accepting the connections is not counted, nor is filling the caches that the other servers have emptied.
    await open.run(isNew ? seconds / 2 : seconds / 20);
    const readings = await costOf(target, () => open.run(seconds));
    usedAt = performance.now();
    return readings;
  };
  return { subject, measure, close };
}

export const depthName = (depth: number): string => (depth === 1 ? "one at a time" : `${depth} pipelined`);
export const plural = (count: number, noun: string): string =>
  `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
