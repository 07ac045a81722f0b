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
}

const namesOf = (suites: Suite[]): string => suites.map(({ name }) => name).join(", ");

const helpFor = (
  usual: Suite[],
  others: Suite[],
): string => `Usage: npm run bench -- [flags]     Lists have commas between their items.

  --suites LIST       Default: ${namesOf(usual)}; or only service and cost, once a flag from the next five is given.
                      There are also: ${namesOf(others)}.
  --peers LIST        ${PEERS.join(", ")}. respack always runs.
  --payloads LIST     get, list, save, add, emoji, order; text-, bytes- or object- with 16B, 1KiB, 64KiB or 1MiB
  --connections LIST  Default: 50, in the service and cost suites.
  --pipelining LIST   Default: 1,16.
  --workers LIST      Default: 1.
  --duration SECONDS  The length of one round. Default: 0.15.
  --rounds N          Default: 5. A ratio that is not yet steady gets more.
  --out FOLDER        Where results.json, results.md, report.html and chart.svg go. Default: a new one in bench/results.
  --compare FILE      Also show the change from an earlier results.json.`;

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
  const narrowed = Object.keys(narrowing).some((flag) => flag in values);
  const suites =
    pick(
      "suites",
      values.suites ?? (narrowed ? "service,cost" : undefined),
      [...usual, ...others],
      ({ name }) => name,
    ) ?? usual;
  return { options, suites, out: values.out, compare: values.compare };
}
