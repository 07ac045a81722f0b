// What a worker counts, in typed arrays: an increment there takes 4 ns, against 200 for prom-client's.

import { OVERLOAD_REASONS } from "../../protocol/reasons.js";

/** A command whose calls are counted. */
export interface Counted {
  readonly name: string;
  /** Its counters, from its first call on. */
  counts: Float64Array | undefined;
}

/** How a call can end. Those after the second are the runtime's error codes in lower case. */
export const OUTCOMES = [
  "ok",
  "app_error",
  "num_arg_mismatch",
  "invalid_msgpack",
  "validation_error",
  "permission_denied",
  "too_large",
  "overloaded",
  "unavailable",
  "unexpected_error",
  "reply_too_large",
  "deadline_exceeded",
  "cancelled",
  "dependency_failed",
  "interrupted",
] as const;

export const OK = 0;
const APP_ERROR = 1;
/** The outcomes between these two are refusals: the handler did not run. */
const FIRST_FAILURE = OUTCOMES.indexOf("unexpected_error");

/**
 * A bucket's bounds double up to 2^7 µs. From there to 2^25 µs, which is 33 s, each doubling is cut into four equal parts, so that
 * a percentile is right to within a quarter. Below 128 µs the error is less than a network's round trip, and not worth more series.
 */
const FIRST_CUT_POWER = 7;
const LAST_POWER = 25;
/** The threshold of the alert RespackSlowCalls. */
const ALERT_US = 2_000_000;

const powers = (from: number, to: number): number[] => Array.from({ length: to - from }, (_, i) => 2 ** (from + i));

/** A bucket counts the durations below its bound. One more bucket counts the longer durations. */
export const BOUNDS_US: readonly number[] = [
  ...powers(0, FIRST_CUT_POWER + 1),
  ...powers(FIRST_CUT_POWER, LAST_POWER).flatMap((low) => [1.25, 1.5, 1.75, 2].map((times) => low * times)),
  ALERT_US,
].sort((a, b) => a - b);

function bucketOf(us: number): number {
  if (us < 1 << FIRST_CUT_POWER) return 32 - Math.clz32(us);
  if (us >= 1 << LAST_POWER) return BOUNDS_US.length;
  const power = 31 - Math.clz32(us);
  const part = (us >>> (power - 2)) & 3;
  return FIRST_CUT_POWER + 1 + (power - FIRST_CUT_POWER) * 4 + part + (us < ALERT_US ? 0 : 1);
}

const FIRST_BUCKET = OUTCOMES.length;
const SUM = FIRST_BUCKET + BOUNDS_US.length + 1;

/** From 1 ms to 10 s, each at most a quarter above the one before. */
export const WAIT_BOUNDS_MS: readonly number[] = [
  ...[1, 10, 100, 1000].flatMap((decade) => [1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8].map((n) => n * decade)),
  10_000,
];

export function outcomeOf(code: string): number {
  const index = (OUTCOMES as readonly string[]).indexOf(code.toLowerCase());
  return Math.max(index, APP_ERROR);
}

/** Why a call or a connection can be refused. They are fixed words, never a peer's. */
export const REASONS: readonly string[] = [
  ...OUTCOMES.slice(APP_ERROR + 1, FIRST_FAILURE),
  ...[
    "invalid_command",
    "protocol_error",
    "failed_login",
    "address",
    "proxy_header",
    "max_connections",
    "stalled",
    "memory",
    "slow_subscriber",
  ],
];

export interface CommandCounts {
  outcomes: number[];
  buckets: number[];
  seconds: number;
}

/** Takes a command's raw counts apart. */
export function countsOf(raw: number[]): CommandCounts {
  return { outcomes: raw.slice(0, FIRST_BUCKET), buckets: raw.slice(FIRST_BUCKET, SUM), seconds: raw[SUM] / 1e9 };
}

export class Counters {
  bytesIn = 0;
  bytesOut = 0;
  connections = 0;
  streams = 0;
  /** The calls that never started, because they would have waited too long or their time ran out while they waited. */
  readonly shed = { overloaded: 0, expired: 0 };
  /** How long calls have waited for their start: a count for each of `WAIT_BOUNDS_MS` and one for longer waits, and the sum. */
  readonly waits: Float64Array = new Float64Array(WAIT_BOUNDS_MS.length + 1);
  waitedMs = 0;
  readonly refusals: Map<string, number> = new Map(REASONS.map((reason) => [reason, 0]));
  /** The OVERLOADED replies, by reason. */
  readonly overloads: Map<string, number> = new Map(OVERLOAD_REASONS.map((reason) => [reason, 0]));

  count(route: Counted, outcome: number, ms: number): void {
    const counts = route.counts ?? this.begin(route);
    counts[outcome]++;
    if (outcome > APP_ERROR && outcome < FIRST_FAILURE) {
      this.refused(OUTCOMES[outcome]);
      return;
    }
    counts[FIRST_BUCKET + bucketOf(ms * 1000)]++;
    // Sums of whole nanoseconds are exact, so the total does not fall when workers are added in another order.
    counts[SUM] += Math.round(ms * 1e6);
  }

  private begin(route: Counted): Float64Array {
    route.counts = new Float64Array(SUM + 1);
    return route.counts;
  }

  waited(ms: number): void {
    let bucket = 0;
    while (ms > WAIT_BOUNDS_MS[bucket]) bucket++;
    this.waits[bucket]++;
    this.waitedMs += ms;
  }

  overloaded(reason = ""): void {
    const count = this.overloads.get(reason);
    if (count !== undefined) this.overloads.set(reason, count + 1);
  }

  refused(reason: string): void {
    this.refusals.set(reason, (this.refusals.get(reason) ?? 0) + 1);
  }
}
