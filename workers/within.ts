import { setTimeout as delay } from "node:timers/promises";
import { timerDelay } from "../protocol/timer.js";

/** Waits for `work`, but no longer than `ms`. Says whether the work finished. */
export async function within(ms: number, work: Promise<unknown>): Promise<boolean> {
  const giveUp = new AbortController();
  try {
    return await Promise.race([work.then(() => true), delay(timerDelay(ms), false, { signal: giveUp.signal })]);
  } finally {
    giveUp.abort();
  }
}
