// How much of a random search to run: all of it when the variable CI is set, and otherwise a fifth.

export const IN_FULL = Boolean(process.env.CI);

/** The part of a number of cases that this run takes. It also scales a count that those cases must reach. */
export const share = (count) => (IN_FULL ? count : Math.ceil(count / 5));

/** This run's part of the seeds from 1 to `count`. It takes the last, since some simulations grow with the seed. */
export const seeds = (count) => Array.from({ length: count }, (_, i) => i + 1).slice(-share(count));
