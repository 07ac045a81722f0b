/** Few enough that a map is dropped while it is still young. */
const FEWEST_REMOVALS = 256;

/**
 * A map for what comes and goes with every call.
 *
 * V8 gives a `Map` a new table every few removals, and the old one keeps its entries and points to the new. Once one of
 * them is in the old generation, it keeps all later tables and their finished calls alive until a full collection, and
 * each scavenge copies them. That was a third of the gateway's CPU. Starting a new map now and then cuts the chain.
 */
export class ChurnMap<Key, Value> {
  private entries: Map<Key, Value> = new Map();
  private removals = 0;

  get size(): number {
    return this.entries.size;
  }

  get(key: Key): Value | undefined {
    return this.entries.get(key);
  }

  set(key: Key, value: Value): void {
    this.entries.set(key, value);
  }

  delete(key: Key): boolean {
    if (!this.entries.delete(key)) return false;
    // The more entries there are to copy, the rarer the copy.
    if (++this.removals >= FEWEST_REMOVALS + 4 * this.entries.size) {
      this.entries = new Map(this.entries);
      this.removals = 0;
    }
    return true;
  }

  clear(): void {
    this.entries = new Map();
  }

  /** A copy, oldest first. */
  toArray(): Value[] {
    return [...this.entries.values()];
  }
}
