// What the server knows of one schema, through the file for its library.

import type { Meter } from "../meter.js";
import type { Outline } from "../outline.js";
import type { Verdict } from "../standard.js";

export interface Adapter {
  outline: Outline;
  /** Validates once. It may throw or reject, but it leaves no rejection unhandled. */
  validate(value: unknown, meter: Meter | undefined): Verdict | Promise<Verdict>;
  /** What ticks the meter: `validate` itself, a proxy around the value, or nothing that can be relied on. */
  metering: "ticks" | "proxy" | "none";
}
