// How long to wait before connecting again.

const LONGEST_PAUSE_MS = 5000;
export const STABLE_MS = 1000;

/**
 * The count of failed attempts once a connection has been lost. A connection that ends early is a failed attempt, so that a
 * flapping server is not hammered. But if the connection has worked, the attempts before it count no more.
 */
export function failuresAfterLoss(failures: number, livedMs: number, hasWorked: boolean): number {
  return livedMs > STABLE_MS ? 0 : hasWorked ? 1 : failures + 1;
}

/**
 * Gives the pause in milliseconds. The pause is partly random, so that the clients of a lost server do not all return
 * at once.
 */
export function pauseAfter(failures: number): number {
  return failures === 0 ? 0 : Math.min(25 * 2 ** failures, LONGEST_PAUSE_MS) * (0.5 + Math.random() / 2);
}
