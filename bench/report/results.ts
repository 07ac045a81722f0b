// A run's results as they are stored, and as tables.

import { readFileSync } from "node:fs";
import { CPU, type Figure, LOAD_BUSY, RATE, type Suite } from "../run.js";
import { NARROW, quantile, type Ratio, ratioOf } from "../statistics.js";

export const FORMAT_VERSION = 1;

export interface Results {
  formatVersion: number;
  date: string;
  machine: string;
  command: string;
  notes: string[];
  suites: Omit<Suite, "run">[];
  figures: Figure[];
}

export function readResults(path: string): Results {
  const bytes = readFileSync(path);
  // A shell's redirection or an editor on Windows may have saved it as UTF-16, or with a byte-order mark.
  const text = new TextDecoder(bytes[0] === 0xff ? "utf-16le" : bytes[0] === 0xfe ? "utf-16be" : "utf-8").decode(bytes);
  const results: Results | null = JSON.parse(text);
  if (results?.formatVersion !== FORMAT_VERSION || !Array.isArray(results.figures))
    throw new Error(`it holds no results of format ${FORMAT_VERSION}`);
  return results;
}

/** One metric of one suite: scenarios down, subjects across. */
export interface Table {
  metric: string;
  subjects: string[];
  rows: { scenario: string; cells: (Cell | undefined)[] }[];
}

export interface Cell extends Figure {
  /** Whether the load generator was out of CPU, so that the server could have answered more. */
  loadBound: boolean;
  /** Its ratio to the first subject, in a suite that shows ratios. The first subject has none. */
  ratio: Ratio | undefined;
}

const distinct = <T>(values: T[]): T[] => [...new Set(values)];

export function tablesOf({ figures }: Results, suite: Omit<Suite, "run">): Table[] {
  const own = figures.filter((figure) => figure.suite === suite.name);
  const find = (scenario: string, subject: string, metric: string): Figure | undefined =>
    own.find((each) => each.scenario === scenario && each.subject === subject && each.metric === metric);
  return suite.shown.flatMap((metric) => {
    const shown = own.filter((figure) => figure.metric === metric);
    const subjects = distinct(shown.map((figure) => figure.subject));
    const rows = distinct(shown.map((figure) => figure.scenario)).map((scenario) => ({
      scenario,
      cells: subjects.map((subject) => {
        const figure = find(scenario, subject, metric);
        if (figure === undefined) return undefined;
        const first =
          [suite.ratiosIn].flat().includes(metric) && subject !== subjects[0]
            ? find(scenario, subjects[0], metric)
            : undefined;
        const loadBound = metric === RATE && (find(scenario, subject, LOAD_BUSY)?.median ?? 0) > 90;
        return { ...figure, loadBound, ratio: first && ratioOf(figure.rounds, first.rounds) };
      }),
    }));
    return rows.length === 0 ? [] : { metric, subjects, rows };
  });
}

const NAMES: Record<string, string> = {
  fastify: "Fastify",
  uws: "uWebSockets.js",
  http: "node:http",
  express: "Express",
  trpc: "tRPC",
  orpc: "oRPC",
  connect: "Connect",
  grpc: "grpc-js",
  bare: "bare node:net",
  redis: "Redis ECHO",
};

export const nameOf = (subject: string): string => subject.replace(/^\w+/, (peer) => NAMES[peer] ?? peer);

export const higherIsBetter = (metric: string): boolean => metric !== CPU && metric.endsWith("/s");

export const number = (value: number): string =>
  value.toLocaleString("en-US", value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });

/** The median, with half the range of the middle half of the rounds as a share of it. */
function cellText(cell: Cell | undefined): string {
  if (cell === undefined) return "";
  const spread = Math.round((50 * (quantile(cell.rounds, 0.75) - quantile(cell.rounds, 0.25))) / Math.abs(cell.median));
  return `${number(cell.median)}${spread > 0 && Number.isFinite(spread) ? ` ±${spread}%` : ""}${cell.loadBound ? "*" : ""}`;
}

const ratioText = (ratio: Ratio | undefined): string =>
  ratio === undefined
    ? ""
    : `${number(ratio.median)} (${number(ratio.low)}–${number(ratio.high)})${ratio.steady ? "" : " ?"}`;

/** A table as rows of text under a head, and then its ratios in the same form, if it has any. */
function gridsOf({ metric, subjects, rows }: Table): string[][][] {
  const figures = [[metric, ...subjects], ...rows.map(({ scenario, cells }) => [scenario, ...cells.map(cellText)])];
  if (!rows.some(({ cells }) => cells.some((cell) => cell?.ratio))) return [figures];
  const ratios = rows.map(({ scenario, cells }) => [scenario, ...cells.slice(1).map((cell) => ratioText(cell?.ratio))]);
  return [figures, [[`÷ ${subjects[0]}`, ...subjects.slice(1)], ...ratios]];
}

/** Each scenario as rows of text: the subjects down, and the metrics across. */
function scenarioGridsOf(tables: Table[]): string[][][] {
  return (tables[0]?.rows ?? []).map(({ scenario, cells }, row) => [
    [scenario, ...tables.map(({ metric }) => metric)],
    ...cells.flatMap((cell, i) =>
      cell ? [[nameOf(cell.subject), ...tables.map(({ rows }) => cellText(rows[row].cells[i]))]] : [],
    ),
  ]);
}

export function suiteGridsOf(results: Results, suite: Omit<Suite, "run">): string[][][] {
  const tables = tablesOf(results, suite);
  return suite.byScenario ? scenarioGridsOf(tables) : tables.flatMap(gridsOf);
}

export function legendOf({ suites }: Results): string {
  const ratios = ` A ratio is the median of the rounds' ratios, with its 90% interval. ? The interval never came within ${NARROW * 100}% of the median.`;
  return `A figure is the median of the rounds, ± half their interquartile range. * The client's core was the limit.${suites.some(({ ratiosIn }) => ratiosIn) ? ratios : ""}`;
}
