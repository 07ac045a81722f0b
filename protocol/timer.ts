/** Node's timers hold no more milliseconds than this, and fire at once for a longer delay. It is nearly 25 days. */
export const LONGEST_DELAY: number = 2 ** 31 - 1;

/** A delay that a timer can hold. A longer one comes to the same in practice. */
export const timerDelay = (ms: number): number => Math.min(ms, LONGEST_DELAY);
