// The rows behind WATCH. They are in storage, so that a write on any worker reaches a watcher on any other.
//
//   v db hash name  → a random token, and when it lapses. All who watch the key share it, and a write removes it.
//   u time key      → nothing: the row `key` lapses then
//
// Nobody tells the store when a watcher is gone, which is why a token lapses.

import { randomBytes } from "node:crypto";
import { keyOf, type Storage } from "../../storage/storage.js";
import type { Databases } from "./databases.js";
import { NOTHING, named } from "./rows.js";

const TOKEN_SIZE = 12;
const SHORTEST_WATCH_MS = 3_600_000;
const LAPSES = keyOf("u");
const SWEEP_AT_ONCE = 1000;

const rowOf = (db: number, name: Buffer): Buffer => named(keyOf("v", String.fromCharCode(db)), name);
const lapseOf = (stored: Buffer): number => stored.readUIntBE(TOKEN_SIZE, 6);

function remove(storage: Storage, key: Buffer, stored: Buffer | undefined): void {
  if (stored === undefined) return;
  storage.remove(key);
  storage.remove(keyOf(LAPSES, lapseOf(stored), key));
}

export function tokenOf(storage: Storage, db: number, name: Buffer): string | undefined {
  return storage.get(rowOf(db, name))?.toString("hex", 0, TOKEN_SIZE);
}

/** Gives the token that a key keeps until it is changed. */
export function obtainToken(databases: Databases, db: number, name: Buffer): string {
  const { storage } = databases;
  const key = rowOf(db, name);
  const stored = storage.get(key);
  const token = stored?.subarray(0, TOKEN_SIZE) ?? randomBytes(TOKEN_SIZE);
  if (stored === undefined || lapseOf(stored) < Date.now() + SHORTEST_WATCH_MS) {
    const lapse = Date.now() + 2 * SHORTEST_WATCH_MS;
    remove(storage, key, stored);
    storage.put(key, keyOf(token, lapse));
    storage.put(keyOf(LAPSES, lapse, key), NOTHING);
  }
  if (!databases.catalogue.watched) databases.amend({ watched: true });
  return token.toString("hex");
}

/** Notes that a key has changed. */
export function touch(databases: Databases, db: number, name: Buffer): void {
  if (!databases.catalogue.watched) return;
  const key = rowOf(db, name);
  remove(databases.storage, key, databases.storage.get(key));
}

/** Whether `sweepWatches` has anything to do. */
export function hasLapsed({ storage, catalogue }: Databases, now: number): boolean {
  if (!catalogue.watched) return false;
  const [first] = storage.rows(LAPSES);
  return first === undefined || first.key.readUIntBE(1, 6) <= now;
}

/** Removes some of the tokens that have lapsed, and says whether more may have. */
export function sweepWatches(databases: Databases, now: number): boolean {
  const { storage } = databases;
  let swept = 0;
  for (const { key } of storage.rows(LAPSES)) {
    if (key.readUIntBE(1, 6) > now) return false;
    storage.remove(key.subarray(7));
    storage.remove(key);
    if (++swept === SWEEP_AT_ONCE) return true;
  }
  databases.amend({ watched: false });
  return false;
}
