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

const helpFor = (suites: Suite[]): string => `Usage: npm run bench -- [flags]     Lists have commas between their items.

  --suites LIST       ${suites.map(({ name }) => name).join(", ")}
                      Default: all but backlog, or only cost once a flag from the next five is given.
  --peers LIST        ${PEERS.join(", ")}. respack always runs.
  --payloads LIST     add, emoji, order; text-, bytes- or object- with 16B, 1KiB, 64KiB or 1MiB
  --connections LIST  Default: 50, in the cost suite.
  --pipelining LIST   Default: 1,16.
  --workers LIST      Default: 1.
  --duration SECONDS  The length of one round. Default: 0.35.
  --rounds N          Default: 3.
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
export function readFlags(args: string[], all: Suite[]): Choices | undefined {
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
    console.log(helpFor(all));
    return undefined;
  }
  const duration = Number(values.duration?.replace(/s$/, "") ?? 0.35);
  if (!(duration > 0 && duration <= 600)) throw new Error("--duration takes seconds, above 0 and up to 600.");
  const options: Options = {
    peers: [...new Set(["respack" as const, ...(pick("peers", values.peers, PEERS, String) ?? PEERS)])],
    payloads: pick("payloads", values.payloads, PAYLOADS, ({ name }) => name),
    connections: counts("connections", values.connections, 5000),
    pipelining: counts("pipelining", values.pipelining, 1024),
    workers: counts("workers", values.workers, 256),
    duration,
    rounds: counts("rounds", values.rounds, 100)?.[0] ?? 3,
  };
  const narrowed = Object.keys(narrowing).some((flag) => flag in values);
  const suites =
    pick("suites", values.suites ?? (narrowed ? "cost" : undefined), all, ({ name }) => name) ??
    all.filter(({ name }) => name !== "backlog");
  return { options, suites, out: values.out, compare: values.compare };
}
