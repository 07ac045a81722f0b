// What a worker counts, in typed arrays: an increment there takes 4 ns, against 200 for prom-client's.

/** A command whose calls are counted. */
export interface Counted {
  readonly name: string;
  /** Its counters, from its first call on. */
  counts: Float64Array | undefined;
  usualMs: number;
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

/** Bucket `i` counts durations below 2^i µs, so from 1 µs to 33 s. One more bucket counts the longer durations. */
export const BUCKETS = 26;
const LAST_BOUND_MS = 2 ** BUCKETS / 1000;
/** One pause for garbage collection must not make a quick command look slow. */
const LONGEST_SAMPLE_MS = 0.25;
const FIRST_BUCKET = OUTCOMES.length;
const SUM = FIRST_BUCKET + BUCKETS + 1;

export const WAIT_BOUNDS_MS: readonly number[] = [1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000];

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
  return { outcomes: raw.slice(0, FIRST_BUCKET), buckets: raw.slice(FIRST_BUCKET, SUM), seconds: raw[SUM] / 1000 };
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

  count(route: Counted, outcome: number, ms: number): void {
    const counts = route.counts ?? this.begin(route);
    counts[outcome]++;
    if (outcome > APP_ERROR && outcome < FIRST_FAILURE) {
      this.refused(OUTCOMES[outcome]);
      return;
    }
    counts[FIRST_BUCKET + (ms < LAST_BOUND_MS ? 32 - Math.clz32(ms * 1000) : BUCKETS)]++;
    counts[SUM] += ms;
    route.usualMs += (Math.min(ms, LONGEST_SAMPLE_MS) - route.usualMs) / 32;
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

  refused(reason: string): void {
    this.refusals.set(reason, (this.refusals.get(reason) ?? 0) + 1);
  }
}
