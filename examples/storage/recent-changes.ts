// The changes that lmdb has yet to get, by key. A key is Latin-1, which sorts as bytes do, and null stands for a removal.

import sorted from "sorted-btree";

export type Change = [key: string, value: Buffer | null];

/** The keys that have the same first byte. Most are never asked for in order, so they are sorted only once they are. */
interface Table {
  inOrder: sorted.default<string>;
  unsorted: string[];
}

const byBytes = (a: string, b: string): number => (a < b ? -1 : Number(a > b));

export class RecentChanges implements Iterable<Change> {
  private readonly values: Map<string, Buffer | null> = new Map();
  private tables: (Table | undefined)[] = [];

  get(key: string): Buffer | null | undefined {
    return this.values.get(key);
  }

  set(key: string, value: Buffer | null): void {
    const { size } = this.values;
    if (this.values.set(key, value).size > size) this.tableOf(key).unsorted.push(key);
  }

  /** The nearest change in the direction of a walk, among the keys that have the first byte of `start`. */
  nearest(start: string, inclusive: boolean, down: boolean): Change | undefined {
    const { inOrder, unsorted } = this.tableOf(start);
    for (const key of unsorted.splice(0)) inOrder.set(key, undefined);
    const key =
      inclusive && this.values.has(start) ? start : down ? inOrder.nextLowerKey(start) : inOrder.nextHigherKey(start);
    return key === undefined ? undefined : [key, this.values.get(key) ?? null];
  }

  clear(): void {
    this.values.clear();
    this.tables = [];
  }

  [Symbol.iterator](): Iterator<Change> {
    return this.values.entries();
  }

  private tableOf(key: string): Table {
    const first = key.charCodeAt(0);
    this.tables[first] ??= { inOrder: new sorted.default(undefined, byBytes), unsorted: [] };
    return this.tables[first];
  }
}
