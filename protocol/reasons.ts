// Why a call did not run, as a fixed word. Code acts on the reason, so that rewording a message changes no retry.

/** The reasons for OVERLOADED. docs/limits.md explains each of them. */
export const OVERLOAD_REASONS = [
  "event-loop-busy",
  "pipeline-behind",
  "concurrency-limit",
  "threads-busy",
  "offload-queue-full",
  "too-many-calls",
  "too-many-streams",
  "memory-full",
] as const;

export type OverloadReason = (typeof OVERLOAD_REASONS)[number];

export type Reason =
  | OverloadReason
  | "worker-stopping"
  | "bus-down"
  | "peer-closed"
  | "too-many-connections"
  | "proxy-header"
  | "unknown-command"
  | "argument-count"
  | "no-keys";

const DID_NOT_RUN = "; the call did not run";
const NAMED = /^(?:OVERLOADED|UNAVAILABLE) .*; reason: ([a-z-]+); the call did not run$/;

/** Redis and the releases up to 0.2 name no reason. Their words are fixed, and the first line that matches counts. */
const UNNAMED: readonly [RegExp, Reason][] = [
  [/^OVERLOADED .*--max-cursors/, "too-many-streams"],
  [/^UNAVAILABLE .*\bbus\b/, "bus-down"],
  [/^UNAVAILABLE\b/, "worker-stopping"],
  [/^(INVALID_COMMAND\b|ERR unknown command)/i, "unknown-command"],
  [/^(NUM_ARG_MISMATCH\b|ERR wrong number of arguments)/, "argument-count"],
  [/^ERR (this command keeps no idempotency keys|RPC\.WITH cannot be wrapped like this)$/, "no-keys"],
  [/^ERR max number of clients/, "too-many-connections"],
  [/^ERR Protocol error: .*PROXY header/, "proxy-header"],
];

/** The details of an OVERLOADED or UNAVAILABLE reply. */
export const withReason = (why: string, reason: Reason): string => `${why}; reason: ${reason}${DID_NOT_RUN}`;

/** Gives the reason of an error line, if it has one. A later release may name a reason that `Reason` does not list. */
export function reasonIn(line: string): Reason | undefined {
  return (NAMED.exec(line)?.[1] as Reason | undefined) ?? UNNAMED.find(([words]) => words.test(line))?.[1];
}

/** Takes the ending off a server's details, and says whether there was one. */
export function splitEnding(details: string): [text: string, hasEnding: boolean] {
  return details.endsWith(DID_NOT_RUN) ? [details.slice(0, -DID_NOT_RUN.length), true] : [details, false];
}

export const withEnding = (text: string, mayHaveRun: boolean): string =>
  text + (mayHaveRun ? "; the call may have run" : DID_NOT_RUN);
