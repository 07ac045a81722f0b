// Rows that no caller can reach any more, and that leave the disk a little at a time.
//
//   t prefix  → the range of keys under that prefix that are still in use, if any: the first key's size, first key, end
//
// The row is written in the transaction that deletes, so the clearing goes on after a crash.

import { keyOf, type Row, SLICE, type Storage, stepsFor } from "./storage.js";

/** The keys from `first` on and before `end`. */
export type Range = [first: Buffer, end: Buffer];

const TRASH = keyOf("t");
/** In steps. So much is removed at once, which spares the sweeper a visit for each small thing. */
export const AT_ONCE = 64;
/** A transaction that has taken this many steps leaves all removal to the sweeper. */
const BUSY = 10_000;

function rangeIn(value: Buffer): Range | undefined {
  if (value.length === 0) return undefined;
  const end = 6 + value.readUIntBE(0, 6);
  return [value.subarray(6, end), value.subarray(end)];
}

export class Trash {
  /** `onRemove` is told of each row that goes, so that the rows which belong to it can go too. */
  constructor(
    private readonly storage: Storage,
    private readonly onRemove: (row: Row) => void,
  ) {}

  /** Gives up the rows under a prefix, but for a range. Nothing may be written outside the range until `spare` has widened it. */
  discard(prefix: Buffer, spared?: Range): void {
    const { storage } = this;
    if (spared !== undefined || storage.steps > BUSY || !this.remove(prefix, undefined, AT_ONCE))
      storage.put(keyOf(TRASH, prefix), spared ? keyOf(spared[0].length, ...spared) : Buffer.of());
  }

  /** Changes the range that is spared under a prefix, and says whether anything there is still to be cleared. */
  spare(prefix: Buffer, spared: Range): boolean {
    const waiting = this.storage.has(keyOf(TRASH, prefix));
    if (waiting) this.discard(prefix, spared);
    return waiting;
  }

  get isEmpty(): boolean {
    const [first] = this.storage.rows(TRASH);
    return first === undefined;
  }

  /** Removes a slice of the rows, and says whether more may be left. */
  clearSome(): boolean {
    const { storage } = this;
    const lastStep = storage.steps + SLICE;
    for (const { key, value } of storage.rows(TRASH)) {
      if (!this.remove(key.subarray(TRASH.length), rangeIn(value), lastStep - storage.steps)) return true;
      storage.remove(key);
    }
    return false;
  }

  /** Says whether it removed them all before it had taken so many steps. */
  private remove(prefix: Buffer, spared: Range | undefined, steps: number): boolean {
    const { storage } = this;
    let left = steps;
    for (const [from, end] of spared ? [[prefix, spared[0]], [spared[1]]] : [[prefix]]) {
      for (const row of storage.rows(prefix, from)) {
        if (end !== undefined && row.key.compare(end) >= 0) break;
        const before = storage.steps;
        this.onRemove(row);
        left -= stepsFor(row.value) + storage.steps - before;
        storage.remove(row.key);
        if (left <= 0) return false;
      }
    }
    return left > 0;
  }
}
