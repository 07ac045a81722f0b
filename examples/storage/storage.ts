// What the key-value store and the queue need of a database: ordered bytes, and writes that last.

import { setTimeout as delay } from "node:timers/promises";

export interface Row {
  key: Buffer;
  value: Buffer;
}

export interface Storage {
  /** Inside `write`: what is to run just before the commit. Each transaction has a new set. */
  readonly beforeCommit: Set<() => void> | undefined;
  /** How much the present read or transaction has done. Each row that is read or written counts as `stepsFor` says. */
  readonly steps: number;
  /** Counts other work. Like every read and write of a row, it throws once the whole has taken too long. */
  spend(steps: number): void;
  /** A number that changes whenever a row that starts with this byte may have, so that such rows can be cached. */
  versionOf(table: number): number;
  get(key: Buffer): Buffer | undefined;
  /** Cheaper than `get` where the value is large. */
  has(key: Buffer): boolean;
  /** The rows whose keys start with `prefix`, which is not empty, in order, from the key `from` on. Those already given may be changed on the way. */
  rows(prefix: Buffer, from?: Buffer): Iterable<Row>;
  /** The same in falling order, from the key `from` down. */
  rowsDown(prefix: Buffer, from?: Buffer): Iterable<Row>;
  /** Only inside `write`. A key is at most 480 bytes long. Neither a value given here nor one that was read may be changed. */
  put(key: Buffer, value: Buffer): void;
  remove(key: Buffer): void;
  /** Runs `work` on everything that any worker has written so far. */
  read<T>(work: () => T): T;
  /**
   * Runs `work` alone among all workers, and gives its result once what it wrote is synced to disk. Inside another
   * `write` it runs at once. `work` may throw an `RpcError` before it has changed anything.
   */
  write<T>(work: () => T): T | Promise<T>;
  close(): Promise<void>;
}

export const stepsFor = (value: Buffer | undefined): number => 1 + ((value?.length ?? 0) >> 10);

/** Joins the parts of a key. A string is Latin-1, and a number takes six bytes, so that keys sort by it. */
export function keyOf(...parts: (string | number | Buffer)[]): Buffer {
  let size = 0;
  for (const part of parts) size += typeof part === "number" ? 6 : part.length;
  const key = Buffer.allocUnsafe(size);
  let at = 0;
  for (const part of parts) {
    if (typeof part === "number") at = key.writeUIntBE(part, at, 6);
    // The strings are short, and `write` is a call out of JavaScript.
    else if (typeof part === "string") for (let i = 0; i < part.length; i++) key[at++] = part.charCodeAt(i);
    else {
      key.set(part, at);
      at += part.length;
    }
  }
  return key;
}

/** In steps: how much of a long task is done while the lock is held. */
export const SLICE = 2500;
/** Long enough for another worker that waits for the lock to get it. */
const PAUSE_MS = 4;

/** Writes with `slice` until it says that nothing is left, and lets others in between. Inside a `write` it does not pause. */
export function inSlices(storage: Storage, slice: () => boolean, signal: AbortSignal): Promise<void> | undefined {
  const pausing = async (): Promise<void> => {
    while (await storage.write(slice)) await delay(PAUSE_MS, undefined, { signal });
  };
  if (storage.beforeCommit === undefined) return pausing();
  while (storage.write(slice));
  return undefined;
}

/**
 * Marks a new store with its kind and format version, and refuses any other kind or a newer version. For an older store,
 * `migrate` gives the writes that are committed together with the new version.
 *
 * A store's first write goes to lmdb itself. So must a new version, if it changes the journal: older code has to find it
 * without reading that.
 */
export async function claimFormat(
  storage: Storage,
  kind: string,
  version: number,
  migrate?: () => Promise<() => void>,
): Promise<void> {
  const key = keyOf("format");
  const mark = (): void => storage.put(key, Buffer.from(JSON.stringify({ kind, version })));
  const found = await storage.write(() => {
    if (storage.get(key) === undefined) mark();
    return JSON.parse(String(storage.get(key))) as { kind: string; version: number };
  });
  if (found.kind !== kind) throw new Error(`the folder holds a ${found.kind} store, not a ${kind} store`);
  if (found.version > version)
    throw new Error(`the store is in format ${found.version}, and this version reads up to ${version}`);
  if (found.version === version) return;
  const changes = await migrate?.();
  await storage.write(() => {
    changes?.();
    mark();
  });
}
