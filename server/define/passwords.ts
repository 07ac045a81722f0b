import { createHash, timingSafeEqual } from "node:crypto";

const digest = (text: string): Buffer => createHash("sha256").update(text, "utf16le").digest();

/**
 * Compares a password in constant time. An `expected` that is undefined or empty matches nothing,
 * so an environment variable that was never set lets nobody in.
 */
export function passwordMatches(given: string, expected: string | undefined): boolean {
  return timingSafeEqual(digest(given), digest(expected ?? "")) && Boolean(expected);
}
