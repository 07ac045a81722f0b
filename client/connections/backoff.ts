// How long to wait before connecting again.

const LONGEST_PAUSE_MS = 5000;
/** A connection that ends sooner than this counts as a failed attempt, so that a flapping server is not hammered. */
export const STABLE_MS = 1000;

/**
 * Gives the pause in milliseconds. The pause is partly random, so that the clients of a lost server do not all return
 * at once.
 */
export function pauseAfter(failures: number): number {
  return failures === 0 ? 0 : Math.min(25 * 2 ** failures, LONGEST_PAUSE_MS) * (0.5 + Math.random() / 2);
}
