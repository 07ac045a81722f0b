// Validates by one schema. The library sees the plain value, once, and its verdict stands.
// Libraries list every issue, and a request of 10 KB can cause two million, which take a gigabyte. So a library is stopped at a large
// value's first wrong rows. If it cannot be stopped, the issues that it could make are counted first.

import { countIssues, countValues, isOpenEnded, widthOf } from "./extent.js";
import type { Adapter, Compiled } from "./libraries/adapter.js";
import { adapt } from "./libraries/index.js";
import type { Outline } from "./outline.js";
import type { Schema, Verdict } from "./standard.js";

/** What validators need to know of the app and the server. */
export interface SchemaSetting {
  appPath: string | undefined;
  maxMemory: number;
}

/** Thrown in place of a validation whose issues might not fit in memory. */
export class CostlyValidation extends Error {
  constructor(readonly allowedBytes: number) {
    super("validating a value could take too much memory (--max-memory)");
  }
}

/** A value that cannot cause more issues than this is validated in full, without further ado. */
const FEW_ISSUES = 20_000;
const BYTES_PER_ISSUE = 400;

export class Validator {
  readonly outline: Outline;
  /** The quickest way to pass a valid value. If it gives `INVALID`, `validate` has the verdict. */
  readonly shortcut: Compiled | undefined;
  readonly rebuildsObjects: boolean;
  /** A value with no more parts than this needs no care, however wrong it is. */
  private readonly lightCount: number;

  private constructor(
    private readonly adapter: Adapter,
    private readonly maxMemory: number,
  ) {
    const { outline } = adapter;
    const needsCare = isOpenEnded(outline);
    this.outline = outline;
    this.rebuildsObjects = adapter.rebuildsObjects === true;
    this.lightCount = needsCare && !adapter.stopsByItself ? FEW_ISSUES / widthOf(outline) : Number.POSITIVE_INFINITY;
    this.shortcut = needsCare ? undefined : adapter.compiled;
  }

  static async of(schema: Schema, { appPath, maxMemory }: SchemaSetting): Promise<Validator> {
    return new Validator(await adapt(schema, appPath), maxMemory);
  }

  /**
   * Throws what the app's callbacks throw, or a `CostlyValidation`.
   * `valueCount` is at least the number of values within `value`. Where it is known, they need not be counted.
   */
  validate(value: unknown, valueCount: number = Number.POSITIVE_INFINITY): Verdict | Promise<Verdict> {
    const { adapter, lightCount, maxMemory } = this;
    if (valueCount <= lightCount || countValues(value, lightCount) <= lightCount) return adapter.validate(value);
    if (adapter.validateToFirstIssue !== undefined) return adapter.validateToFirstIssue(value);
    const most = maxMemory / BYTES_PER_ISSUE;
    if (countIssues(value, [this.outline], most) > most) throw new CostlyValidation(maxMemory);
    return adapter.validate(value);
  }
}
