// From the rounds' readings to a figure, or to a ratio with an interval.

export function quantile(values: number[], share: number): number {
  const sorted = Float64Array.from(values).sort();
  const place = (sorted.length - 1) * share;
  return sorted[Math.floor(place)] + (sorted[Math.ceil(place)] - sorted[Math.floor(place)]) * (place % 1);
}

export interface Ratio {
  median: number;
  low: number;
  high: number;
  /** Whether the interval is narrow enough for the ratio to be quoted. */
  steady: boolean;
}

const CONFIDENCE = 0.9;
/** With fewer rounds, even their whole range is no 90% interval. */
export const FEWEST_ROUNDS = 5;
/** How far the ends of a narrow interval may be from its median. */
export const NARROW = 0.1;

/** How many values may be dropped from each end of `count` sorted values, so that the rest still holds the true median. */
function droppable(count: number): number {
  let dropped = 0;
  let ways = 1;
  for (let below = 1; ; dropped++) {
    ways = (ways * (count - dropped)) / (dropped + 1);
    below += ways;
    if ((2 * below) / 2 ** count > 1 - CONFIDENCE) return dropped;
  }
}

/** Divides round by round, so that a slow spell of the machine cancels out. The interval assumes nothing about the noise. */
export function ratioOf(top: number[], bottom: number[]): Ratio {
  const ratios = top.slice(0, bottom.length).map((value, i) => value / bottom[i]);
  ratios.sort((a, b) => a - b);
  const median = quantile(ratios, 0.5);
  const dropped = droppable(ratios.length);
  const [low, high] = [ratios[dropped], ratios[ratios.length - 1 - dropped]];
  return {
    median,
    low,
    high,
    steady: ratios.length >= FEWEST_ROUNDS && low >= median * (1 - NARROW) && high <= median * (1 + NARROW),
  };
}
