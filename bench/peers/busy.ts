// The overload suite's work: an addition that computes for a millisecond.

export function busyAdd({ a, b }: { a: number; b: number }): number {
  for (const end = performance.now() + 1; performance.now() < end; );
  return a + b;
}
