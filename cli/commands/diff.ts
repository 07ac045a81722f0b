// respack diff

import { type Change, diff } from "../../contract/diff/diff.js";
import { printable, SetupError } from "../../protocol/errors.js";
import { contractFrom, isUrl, LOADING_FLAGS } from "../contract/sources.js";
import { type Program, parseFlags } from "../flags.js";
import { printJson } from "../output.js";
import { REMOTE_FLAGS } from "../remote.js";

/** 1 means that the contracts differ in a way that matters, so it must not also mean that they could not be read. */
export const FAILURE_CODE = 2;

const { url: _, ...LOGIN_FLAGS } = REMOTE_FLAGS;

const PROGRAM: Program = {
  name: "diff",
  usage: `OLD NEW [flags]

Lists what has changed between two contracts. Each is a contract file, an app, a contract's module, or a server's URL.
It exits with 1 if an old caller would or might break against the new server, and with 2 if it cannot compare them.`,
  flags: {
    json: { help: "Print the changes as JSON." },
    strict: { help: "Also exit with 1 if anything could not be checked." },
    ...LOADING_FLAGS,
    ...LOGIN_FLAGS,
  },
};

function summaryOf(changes: Change[], count: (verdict: Change["verdict"]) => number): string[] {
  const plural = (n: number, noun: string): string => `${n} ${noun}${n === 1 ? "" : "s"}`;
  const fails = count("breaking") + count("unknown") > 0;
  return [
    count("breaking") > 0 && `${plural(count("breaking"), "change")} would break old callers.`,
    count("unknown") > 0 && `${plural(count("unknown"), "change")} cannot be judged, and might break old callers.`,
    count("unchecked") > 0 &&
      `${plural(count("unchecked"), "place")} could not be checked, and a change there might break old callers.`,
    !fails && count("unchecked") > 0 && "In the rest, no change breaks old callers.",
    !fails &&
      count("unchecked") === 0 &&
      (count("safe") === 0 ? "No change was found." : "No change breaks old callers."),
    !fails &&
      changes.some(({ serversFirst }) => serversFirst) &&
      "Deploy the servers before any caller that uses the new contract.",
  ].filter((line) => typeof line === "string");
}

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  const sources = parsed.positionals;
  if (sources.length !== 2)
    throw new SetupError("Name two contracts, the old and the new: respack diff contract.json app.ts");
  const [before, after] = await Promise.all(sources.map((source) => contractFrom(source, parsed)));
  if (isUrl(sources[0]) && before.commands.length === 0)
    throw new SetupError(
      "The old server shows this caller no command, so there is nothing to compare. Log in with --password.",
    );
  if (sources.some(isUrl))
    console.error("A server shows only the commands that this login may use. Any other counts as not there.");
  const changes = diff(before, after);
  const count = (verdict: Change["verdict"]): number => changes.filter((change) => change.verdict === verdict).length;
  const verdict = (["breaking", "unknown", "unchecked"] as const).find((each) => count(each) > 0) ?? "safe";
  process.exitCode = verdict === "safe" || (verdict === "unchecked" && parsed.values.strict !== "true") ? 0 : 1;
  if (parsed.values.json === "true") {
    await printJson(JSON.stringify({ verdict, serversFirst: changes.some((change) => change.serversFirst), changes }));
    return;
  }
  const lines = changes.map(({ verdict, command, path, message, serversFirst }) => {
    const order = verdict === "safe" && serversFirst ? " (servers first)" : "";
    return printable(`${verdict.padEnd(9)}  ${command}${path && ` ${path}`}: ${message}${order}.`, 600);
  });
  console.log([...lines, ...(lines.length > 0 ? [""] : []), ...summaryOf(changes, count)].join("\n"));
}
