// Stops a validation that takes too much. It is ticked each time the library turns to another part of the value.

import { performance } from "node:perf_hooks";
import { getHeapSpaceStatistics } from "node:v8";

/** Thrown through the library by a meter that has stopped. */
export class MeterStop extends Error {}

const TICKS_PER_LOOK = 8;
/** A validation that is over within this many ticks never has the heap measured. */
const FREE_TICKS = 24;
const LOOK_MS = 1;
/** Every validation may take this many steps, and `STEPS_PER_VALUE` more for each value. */
const FREE_STEPS = 1_000_000;
export const STEPS_PER_VALUE = 64;

/** The young generation is left out. It is mostly garbage, and what lives on soon leaves it. */
function lastingBytes(): number {
  let bytes = 0;
  for (const space of getHeapSpaceStatistics()) if (space.space_name !== "new_space") bytes += space.space_used_size;
  return bytes;
}

export interface Allowance {
  /** By how many bytes the heap may grow for a value of any size. */
  bytes: number;
  /** How many more bytes each of its values may take. */
  bytesPerValue: number;
  countValues(value: unknown): number;
}

export class Meter {
  /** What ran out. Some libraries catch `MeterStop`, so this is what says whether a verdict can be believed. */
  stoppedBy: "memory" | "steps" | undefined = undefined;
  private steps = 0;
  private nextLook = FREE_TICKS;
  private valueCount = 0;
  private lookedAt = 0;
  /** The least that has been in use, since a collection on the way frees what was garbage at the start. */
  private leastBytes = -1;

  constructor(
    private readonly allowance: Allowance,
    private readonly value: unknown,
  ) {}

  tick(): void {
    if (++this.steps >= this.nextLook) this.look();
  }

  private stop(by: "memory" | "steps"): never {
    this.stoppedBy = by;
    this.nextLook = 0;
    throw new MeterStop();
  }

  private look(): void {
    if (this.stoppedBy !== undefined) throw new MeterStop();
    this.nextLook = this.steps + TICKS_PER_LOOK;
    const now = performance.now();
    this.lookedAt ||= now;
    if (now - this.lookedAt < LOOK_MS) return;
    this.lookedAt = now;
    const bytes = lastingBytes();
    if (this.leastBytes < 0 || bytes < this.leastBytes) this.leastBytes = bytes;
    const excess = bytes - this.leastBytes - this.allowance.bytes;
    if (excess <= 0 && this.steps <= FREE_STEPS) return;
    this.valueCount ||= this.allowance.countValues(this.value);
    if (excess > this.allowance.bytesPerValue * this.valueCount) this.stop("memory");
    // Unions within a recursive schema can try the same part twice as often at each level.
    if (this.steps > FREE_STEPS + STEPS_PER_VALUE * this.valueCount) this.stop("steps");
  }
}
