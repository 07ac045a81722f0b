// The store's own work: sweeping what has expired or was deleted, and bringing an older folder up to date.

import { setTimeout as delay, setImmediate as nextTurn } from "node:timers/promises";
import { inSlices, keyOf, SLICE } from "../../storage/storage.js";
import { type Counts, DATABASES, type Databases } from "./databases.js";
import { Keyspace } from "./keyspace.js";
import { readEntry } from "./rows.js";
import { hasLapsed, sweepWatches } from "./watches.js";

const SWEEP_MS = 1000;

/** Takes some of what has expired away, and says how many keys and fields that was. */
export function sweepSome(databases: Databases): number {
  const { storage } = databases;
  const lastStep = storage.steps + SLICE;
  let swept = 0;
  for (const keys of Keyspace.all(databases))
    if (swept === 0 || storage.steps < lastStep) swept += keys.sweep(lastStep);
  return swept;
}

/** Each slice does some of every chore, so that none has to wait for a large one to end. */
export async function keepSweeping(databases: Databases, signal: AbortSignal): Promise<never> {
  const { storage, trash } = databases;
  const hasWork = (): boolean =>
    !trash.isEmpty || hasLapsed(databases, Date.now()) || Keyspace.all(databases).some((keys) => keys.hasExpired);
  const slice = (): boolean =>
    [
      sweepSome(databases) > 0,
      hasLapsed(databases, Date.now()) && sweepWatches(databases, Date.now()),
      trash.clearSome(),
    ].includes(true);
  for (;;) {
    if (storage.read(hasWork)) await inSlices(storage, slice, signal);
    await delay(SWEEP_MS, undefined, { signal });
  }
}

/** Format 1 differs only in what it lacks, and of that only the counts of keys have to be made. */
export async function migrate(databases: Databases): Promise<() => void> {
  const { storage } = databases;
  const counts: Counts[] = Array.from({ length: DATABASES }, () => ({ keys: 0, expiring: 0 }));
  const countFrom = (from: Buffer): Buffer | undefined => {
    for (const row of storage.rows(keyOf("k"), from)) {
      const db = row.key[1];
      counts[db].keys++;
      counts[db].expiring += Math.sign(readEntry(row.key.subarray(0, 2), row).expiresAt);
      if (storage.steps > 10 * SLICE) return keyOf(row.key, "\0");
    }
    return undefined;
  };
  for (let next: Buffer | undefined = keyOf("k"); next !== undefined; await nextTurn()) {
    const from: Buffer = next;
    next = storage.read(() => countFrom(from));
  }
  return () => {
    for (const [db, { keys, expiring }] of counts.entries())
      databases.addToCounts(String.fromCharCode(db), keys, expiring);
  };
}
