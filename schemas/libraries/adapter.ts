// What the server knows of one schema, through the file for its library.

import type { Outline } from "../outline.js";
import type { Verdict } from "../standard.js";

/** Gives the output for a valid value, and `INVALID` for any other. */
export type Compiled = (value: unknown) => unknown;

export const INVALID: unknown = Symbol.for("zod.compile.invalid");

export interface Adapter {
  outline: Outline;
  /** Validates once. It may throw or reject, but it leaves no rejection unhandled. */
  validate(value: unknown): Verdict | Promise<Verdict>;
  /** The schema as generated code, where the library can compile it. `validate` tries this first. */
  compiled?: Compiled;
  /** Whether the library builds each object anew, in the schema's order of keys, so that the order which it is given is lost anyway. */
  rebuildsObjects?: boolean;
  /** Whether `validate` leaves out the rest of a list once that has many issues. */
  stopsByItself?: boolean;
  /** Gives the verdict and the first issue of `validate`, and does not look for further issues. */
  validateToFirstIssue?: Adapter["validate"];
}
