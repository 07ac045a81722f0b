// The ratios that respack is held to, each between figures of the same run.

import { CPU, type Figure, RATE } from "./run.js";
import { type Ratio, ratioOf } from "./statistics.js";

export interface Verdict {
  name: string;
  value: number;
  ratio: Ratio | undefined;
  /** Such as "≥ 1.9". */
  goal: string;
  met: boolean;
}

type Key = [suite: string, scenario: string, subject: string, metric: string];
/** The ratio of two figures, or one figure alone, with the least or the most that it should be. */
type Target = [name: string, top: Key, bottom: Key | undefined, bound: "≥" | "≤", goal: number];

const SERVICE_LEADS: [peer: string, scenario: string, goal: number][] = [
  ["fastify", "get, one at a time", 3.2],
  ["fastify", "get, 16 pipelined", 12],
  ["fastify", "list, one at a time", 2.5],
  ["fastify", "save, one at a time", 3.3],
  ["uws", "get, one at a time", 1.2],
  ["uws", "list, one at a time", 2.5],
  ["uws", "save, one at a time", 1.8],
];

const LEADS = {
  fastify: { add: [1.9, 20], emoji: [3.2, 7], order: [2.5, 8] },
  uws: { add: [0.9, 2.6], emoji: [2.2, 5], order: [1.5, 2.8] },
};

const leads = Object.entries(LEADS).flatMap(([peer, payloads]) =>
  Object.entries(payloads).flatMap(([payload, goals]) =>
    ["one at a time", "16 pipelined"].map((depth, i): Target => {
      const scenario = `${payload}, ${depth}`;
      return [
        `${peer} ÷ respack, CPU: ${scenario}`,
        ["cost", scenario, peer, CPU],
        ["cost", scenario, "respack", CPU],
        "≥",
        goals[i],
      ];
    }),
  ),
);

function ratio(
  name: string,
  [suite, scenario, metric]: string[],
  top: string,
  bottom: string,
  bound: "≥" | "≤",
  goal: number,
): Target {
  return [name, [suite, scenario, top, metric], [suite, scenario, bottom, metric], bound, goal];
}

const OWN = "respack (own client)";
const IN_FLIGHT = ["clients", "add, 64 in flight", RATE];
const BESIDE = ["offload", "add beside primes", "respack"] as const;

const TARGETS: Target[] = [
  ...SERVICE_LEADS.map(([peer, scenario, goal]) =>
    ratio(`${peer} ÷ respack, CPU: ${scenario}`, ["service", scenario, CPU], peer, "respack", "≥", goal),
  ),
  ratio(
    "keys by the alphabet ÷ in order, CPU",
    ["codec", "save", CPU],
    "keys by the alphabet",
    "keys in order",
    "≤",
    1.1,
  ),
  ratio(
    "own client ÷ JSON.parse, CPU: list",
    ["codec", "receiving list", CPU],
    OWN,
    "JSON.parse and new Date",
    "≤",
    0.85,
  ),
  ...["1 caller", "50 callers"].map((callers) =>
    ratio(`with parent ÷ plain, CPU: ${callers}`, ["hop", callers, CPU], "with parent", "plain", "≤", 1.1),
  ),
  ...leads,
  ...["bytes-64KiB", "bytes-1MiB"].flatMap((size) => [
    ratio(`respack ÷ fastify, CPU: ${size}`, ["sizes", size, CPU], "respack", "fastify", "≤", 1),
    ratio(`respack ÷ uws, CPU: ${size}`, ["sizes", size, CPU], "respack", "uws", "≤", 2),
  ]),
  ratio("respack ÷ bare, CPU: add, one at a time", ["cost", "add, one at a time", CPU], "respack", "bare", "≤", 1.1),
  ratio("respack ÷ bare, CPU: 1 MiB of bytes", ["sizes", "bytes-1MiB", CPU], "respack", "bare", "≤", 2),
  ratio(
    "respack ÷ fastify, p99 at a fixed rate",
    ["latency", "2,000 calls a second", "p99 µs"],
    "respack",
    "fastify",
    "≤",
    1,
  ),
  ratio("own client ÷ gRPC, calls/s", IN_FLIGHT, OWN, "grpc", "≥", 20),
  ratio("own client ÷ ioredis, calls/s", IN_FLIGHT, OWN, "respack (ioredis)", "≥", 1.5),
  ratio(
    "own client ÷ ioredis with auto-pipelining, calls/s",
    IN_FLIGHT,
    OWN,
    "respack (ioredis, auto-pipelining)",
    "≥",
    1.5,
  ),
  ["an idle server with 300 commands, % of a core", ["idle", "idle", "respack", "% of a core"], undefined, "≤", 2],
  ["add's p99 ÷ one primes call", [...BESIDE, "add p99 ms"], [...BESIDE, "primes ms"], "≤", 0.1],
  ...["argument", "pipeline", "connections"].flatMap((what) => [
    ratio(`10× the ${what}, time`, ["scaling", what, "CPU ms"], "10×", "1×", "≤", 12),
    ratio(`10× the ${what}, memory`, ["scaling", what, "added MiB"], "10×", "1×", "≤", 12),
  ]),
  ratio(
    "memory after ÷ before ten million calls",
    ["scaling", "steady load", "MiB"],
    "after 10 million more",
    "after 1 million calls",
    "≤",
    1.1,
  ),
  ratio("gateway ÷ fastify, calls/s", ["gateway", "add, through HTTP", RATE], "respack", "fastify", "≥", 0.7),
  ...["GET", "SET", "push"].map((what) =>
    ratio(`respack ÷ redis-server, calls/s: ${what}`, ["stores", what, RATE], "respack", "redis", "≥", 0.5),
  ),
  ratio(
    "a pull with a million waiting ÷ a thousand, CPU",
    ["backlog", "pull", CPU],
    "respack, 1,000,000 waiting",
    "respack, 1,000 waiting",
    "≤",
    1.2,
  ),
  ["an idle connection, KiB", ["scaling", "idle connection", "respack", "KiB/connection"], undefined, "≤", 10],
  ["an idle worker, MiB", ["footprint", "started", "respack", "idle worker MiB"], undefined, "≤", 100],
];

export const keyOf = ({ suite, scenario, subject, metric }: Figure): string =>
  [suite, scenario, subject, metric].join("\n");

/** The targets for which this run has the figures. */
export function verdictsOf(figures: Figure[]): Verdict[] {
  const byKey = new Map(figures.map((figure) => [keyOf(figure), figure]));
  return TARGETS.flatMap(([name, topKey, bottomKey, bound, goal]) => {
    const [top, bottom] = [topKey, bottomKey].map((key) => key && byKey.get(key.join("\n")));
    if (top === undefined || (bottomKey !== undefined && bottom === undefined)) return [];
    // The two sizes of the scaling suite are measured one after the other, so their rounds are no pairs.
    const ratio = bottom && top.suite !== "scaling" ? ratioOf(top.rounds, bottom.rounds) : undefined;
    const value = ratio?.median ?? top.median / (bottom?.median ?? 1);
    return { name, value, ratio, goal: `${bound} ${goal}`, met: bound === "≥" ? value >= goal : value <= goal };
  });
}
