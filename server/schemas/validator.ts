// Validates by one schema, in bounded time and memory. Libraries list every issue, and Standard Schema has no way to ask for
// the first only: a request of 10 KB can cause two million issues, which take a gigabyte. So a validation is metered.
// One that takes too much is stopped, and the library is shown the value in light excerpts, to find its first wrong part.

import { performance } from "node:perf_hooks";
import { getHeapStatistics } from "node:v8";
import { isThenable } from "../runtime/maybe-async.js";
import { excerptsOf } from "./excerpts.js";
import { Extent, hasParts } from "./extent.js";
import type { Adapter, Compiled } from "./libraries/adapter.js";
import { adapt } from "./libraries/index.js";
import { type Allowance, Meter } from "./meter.js";
import { allIn, type Outline } from "./outline.js";
import { type Issue, kindOf, pathOf, type Schema, type Verdict } from "./standard.js";
import { WatchedValue } from "./watched-value.js";

/** What validators need to know of the app and the server. */
export interface SchemaSetting {
  appPath: string | undefined;
  maxMemory: number;
}

/** Thrown when a validation takes too much, and no wrong part was found to explain that. */
export class CostlyValidation extends Error {
  constructor(
    readonly resource: "memory" | "steps",
    readonly allowedBytes: number,
  ) {
    super(`validating a value takes too ${resource === "memory" ? "much memory" : "many steps"}`);
  }
}

const MIB = 1 << 20;
/** A first run has room for the library's copy of a valid value, and for little more. */
const FIRST_RUN = { bytes: 24 * MIB, bytesPerValue: 40 };
const MOST_FIRST_RUN_BYTES = 256 * MIB;
/** The last run of a value of which some excerpt was refused, and which is therefore likely to be wrong. */
const DOUBTFUL_RUN_BYTES = 64 * MIB;
const EXCERPT_BYTES = 128 * MIB;
/** Short-lived garbage alone can take this much. */
const LEAST_BYTES = 48 * MIB;
/** The search gives up once it has spent this long on excerpts that are refused as a whole, as by a union or a minimum length. */
const MOST_VAGUE_MS = 200;
const FEW_ISSUES = 100;
const MOST_COUNTED = 50_000_000;

/** What a search through the excerpts of a value has found. */
type Finding = { kind: "nothing" | "vague" } | { kind: "certain" | "likely"; issue: Issue };

export class Validator {
  readonly outline: Outline;
  /** The quickest way to pass a valid value, where it needs no meter. If it gives `INVALID`, `validate` has the verdict. */
  readonly shortcut: Compiled | undefined;
  readonly rebuildsObjects: boolean;
  private readonly extent: Extent;
  private readonly firstRun: Allowance;
  /** Whether no value can make a validation costly. */
  private readonly isAlwaysLight: boolean;

  private constructor(
    private readonly adapter: Adapter,
    private readonly maxMemory: number,
  ) {
    const extent = new Extent(adapter.outline);
    this.outline = adapter.outline;
    this.rebuildsObjects = adapter.rebuildsObjects === true;
    this.extent = extent;
    const callsApp = allIn(this.outline).some((each) => each.kind === "link" && each.judged);
    // A second run would call the app's code again, and each of its promises takes memory. So that run is put off for longer.
    const roomy = Math.min(maxMemory, MOST_FIRST_RUN_BYTES, getHeapStatistics().heap_size_limit / 6);
    const bytes = callsApp ? Math.max(roomy, FIRST_RUN.bytes) : FIRST_RUN.bytes;
    this.firstRun = { ...FIRST_RUN, bytes, countValues: (value) => extent.count(value, MOST_COUNTED) };
    // A transform may make a long list out of a string. Only a library that ticks can be stopped in such a list.
    const mayMakeParts = adapter.metering === "ticks" && callsApp;
    this.isAlwaysLight = !extent.isOpenEnded && !mayMakeParts;
    this.shortcut = this.isAlwaysLight ? adapter.compiled : undefined;
  }

  static async of(schema: Schema, { appPath, maxMemory }: SchemaSetting): Promise<Validator> {
    return new Validator(await adapt(schema, appPath), maxMemory);
  }

  /**
   * Throws what the app's callbacks throw, or a `CostlyValidation`.
   * `valueCount` is at least the number of values within `value`. Where it is known, they need not be counted.
   */
  validate(value: unknown, valueCount: number = Number.POSITIVE_INFINITY): Verdict | Promise<Verdict> {
    const { adapter, extent } = this;
    if (this.isAlwaysLight) return adapter.validate(value, undefined);
    if (adapter.metering !== "ticks") {
      const isLight = (valueCount <= extent.lightCount && !extent.isRecursive) || !extent.isHeavy(value);
      if (isLight && !extent.parsesText) return adapter.validate(value, undefined);
      if (!isLight && adapter.metering === "none") return this.validateByExcerpts(value);
    }
    const meter = new Meter(this.firstRun, value);
    const verdict = this.run(value, meter);
    if (isThenable(verdict)) return verdict.then((known) => known ?? this.afterStop(value, meter));
    return verdict ?? this.afterStop(value, meter);
  }

  /** Gives undefined if the meter stopped the library. */
  private run(value: unknown, meter: Meter): Verdict | undefined | Promise<Verdict | undefined> {
    const { adapter } = this;
    const watched = adapter.metering === "ticks" ? undefined : new WatchedValue(this.extent, meter);
    try {
      const verdict =
        watched === undefined
          ? adapter.validate(value, meter)
          : watched.show(value, (shown) => adapter.validate(shown, meter));
      if (!isThenable(verdict)) return believed(verdict, meter, watched);
      return Promise.resolve(verdict).then(
        (known) => believed(known, meter, watched),
        (error: unknown) => rethrowUnlessStopped(error, meter),
      );
    } catch (error) {
      return rethrowUnlessStopped(error, meter);
    }
  }

  private afterStop(value: unknown, meter: Meter): Promise<Verdict> {
    if (meter.stoppedBy === "steps") throw new CostlyValidation("steps", 0);
    return this.validateByExcerpts(value);
  }

  private async validateByExcerpts(value: unknown): Promise<Verdict> {
    const found: Finding = hasParts(value) ? await this.search(value) : { kind: "vague" };
    if (found.kind === "certain") return { issues: [found.issue] };
    if (found.kind === "likely" && this.adapter.metering === "none") return { issues: [found.issue] };
    const { used_heap_size: used, heap_size_limit: limit } = getHeapStatistics();
    const most = Math.round(
      Math.min(this.maxMemory, Math.max((limit - used) / (found.kind === "nothing" ? 2 : 3), LEAST_BYTES)),
    );
    const doubtful = DOUBTFUL_RUN_BYTES + 4 * FIRST_RUN.bytesPerValue * this.firstRun.countValues(value);
    const bytes = found.kind === "nothing" ? most : Math.min(most, doubtful);
    const meter = new Meter({ ...this.firstRun, bytes, bytesPerValue: 0 }, value);
    const verdict = await this.run(value, meter);
    if (verdict !== undefined) return verdict;
    if (found.kind === "likely") return { issues: [found.issue] };
    throw new CostlyValidation(meter.stoppedBy ?? "memory", bytes);
  }

  private async search(value: object): Promise<Finding> {
    let vagueMs = 0;
    for (const excerpt of excerptsOf(value, this.extent)) {
      const start = performance.now();
      const verdict = await this.tryExcerpt(excerpt.value);
      if (verdict === undefined) return { kind: "vague" };
      if (verdict.issues === undefined) continue;
      const paths = Array.from(verdict.issues, (issue) => excerpt.locate(pathOf(issue)));
      const first = paths.findIndex((path) => path !== undefined);
      if (first >= 0) {
        const issue = {
          message: verdict.issues[first].message,
          code: kindOf(verdict.issues[first]),
          path: paths[first],
        };
        return { kind: this.extent.excerptsAreProof && !paths.includes(undefined) ? "certain" : "likely", issue };
      }
      // Nothing would stop the last run, which would make as many issues for every other excerpt.
      if (this.adapter.metering === "none" && paths.length > FEW_ISSUES)
        throw new CostlyValidation("memory", FIRST_RUN.bytes);
      vagueMs += performance.now() - start;
      if (vagueMs > MOST_VAGUE_MS) break;
    }
    return { kind: vagueMs > 0 ? "vague" : "nothing" };
  }

  /** The app's callbacks were not written for excerpts, so what they throw says nothing of the whole value. */
  private async tryExcerpt(excerpt: unknown): Promise<Verdict | undefined> {
    // An excerpt is light, but a collection during its run may move a whole young generation of other values into the measured heap.
    const bytes = Math.min(EXCERPT_BYTES, getHeapStatistics().heap_size_limit / 4);
    try {
      return await this.run(excerpt, new Meter({ ...this.firstRun, bytes }, excerpt));
    } catch {
      return undefined;
    }
  }
}

function believed(verdict: Verdict, meter: Meter, watched: WatchedValue | undefined): Verdict | undefined {
  if (meter.stoppedBy !== undefined) return undefined;
  if (watched === undefined) return verdict;
  watched.close();
  return verdict.issues === undefined ? { value: watched.unwrap(verdict.value) } : verdict;
}

function rethrowUnlessStopped(error: unknown, meter: Meter): undefined {
  if (meter.stoppedBy === undefined) throw error;
}
