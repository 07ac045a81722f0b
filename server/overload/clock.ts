/** The time, as policy sees it. A worker's clock is its `Load`, and a simulation has a virtual one. */
export interface Clock {
  /** The latest reading, in milliseconds. */
  readonly now: number;
  readClock(): number;
  /** How long the event loop has been idle in all. */
  idleMs(): number;
  /** How late the event loop is, or was a moment ago. */
  lagMs(): number;
}
