// The benchmark's command line.

import { parseArgs } from "node:util";
import { PAYLOADS } from "./payloads.js";
import type { Options, Suite } from "./run.js";
import { PEERS } from "./servers.js";

export interface Choices {
  options: Options;
  suites: Suite[];
  out: string | undefined;
  compare: string | undefined;
  from: string | undefined;
}

const namesOf = (suites: Suite[]): string => suites.map(({ name }) => name).join(", ");

const helpFor = (
  usual: Suite[],
  others: Suite[],
): string => `Usage: npm run bench -- [flags]     Lists have commas between their items.

  --suites LIST       Default: ${namesOf(usual)}: an echo, a service's calls, and a check of the HTTP figures.
                      With --pipelining or --workers the default is service and cost, which measure CPU per call.
                      There are also: ${namesOf(others)}.
  --peers LIST        ${PEERS.join(", ")}. respack always runs.
  --payloads LIST     get, list, save, add, emoji, order; text-, bytes- or object- with 16B, 1KiB, 64KiB or 1MiB
  --connections LIST  Callers: 1 and 100 for latency, and 16 for calls. Connections: 50 for service and cost.
  --pipelining LIST   Default: 1 and 16, for service and cost.
  --workers LIST      Default: 1, for cost.
  --duration SECONDS  The length of the shortest round. Others last a multiple of it. Default: 0.15.
  --rounds N          Default: 5. A ratio that is not yet steady gets more.
  --out FOLDER        Where results.json, the report and the charts go. Default: a new one in bench/results.
  --compare FILE      Also show the change from an earlier results.json.
  --from FILE         Measure nothing, and write the report of this results.json.`;

function pick<T>(
  flag: string,
  list: string | undefined,
  all: readonly T[],
  nameOf: (item: T) => string,
): T[] | undefined {
  return list?.split(",").map((word) => {
    const found = all.find((item) => nameOf(item).toLowerCase() === word.trim().toLowerCase());
    if (found === undefined) throw new Error(`--${flag} has no "${word}". It has ${all.map(nameOf).join(", ")}.`);
    return found;
  });
}

function counts(flag: string, list: string | undefined, most: number): number[] | undefined {
  return list?.split(",").map((word) => {
    if (/^\d+$/.test(word.trim()) && Number(word) >= 1 && Number(word) <= most) return Number(word);
    throw new Error(`--${flag} takes whole numbers from 1 to ${most}, not "${word}".`);
  });
}

/** Gives undefined if it has printed the help. */
export function readFlags(args: string[], usual: Suite[], others: Suite[]): Choices | undefined {
  const text = { type: "string" } as const;
  const narrowing = { peers: text, payloads: text, connections: text, pipelining: text, workers: text };
  const { values } = parseArgs({
    args,
    options: {
      ...narrowing,
      suites: text,
      duration: text,
      rounds: text,
      out: text,
      compare: text,
      from: text,
      help: { type: "boolean" },
    },
  });
  if (values.help) {
    console.log(helpFor(usual, others));
    return undefined;
  }
  const duration = Number(values.duration?.replace(/s$/, "") ?? 0.15);
  if (!(duration > 0 && duration <= 600)) throw new Error("--duration takes seconds, above 0 and up to 600.");
  const peers = pick("peers", values.peers, PEERS, String);
  const options: Options = {
    peers: peers && ["respack", ...peers],
    payloads: pick("payloads", values.payloads, PAYLOADS, ({ name }) => name),
    connections: counts("connections", values.connections, 5000),
    pipelining: counts("pipelining", values.pipelining, 1024),
    workers: counts("workers", values.workers, 256),
    duration,
    rounds: counts("rounds", values.rounds, 100)?.[0] ?? 5,
  };
  const narrowed = "pipelining" in values || "workers" in values;
  const suites =
    pick(
      "suites",
      values.suites ?? (narrowed ? "service,cost" : undefined),
      [...usual, ...others],
      ({ name }) => name,
    ) ?? usual;
  return { options, suites, out: values.out, compare: values.compare, from: values.from };
}
