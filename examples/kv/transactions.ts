// The hooks behind WATCH and EXEC.

import { fail, type Needs, type State } from "./commands/kinds.js";
import { Keyspace } from "./data/keyspace.js";
import { obtainToken, tokenOf } from "./data/watches.js";

/** Their names are kept in memory, outside of what --max-memory counts. */
const MOST_WATCHED_BYTES = 16 << 20;
const BYTES_PER_WATCH = 150;

/** A flush or an expiry does not remove a key's token, but it does change this. */
function sizeOf(keys: Keyspace, name: Buffer): number {
  const entry = keys.find(name);
  return entry === undefined ? -1 : keys.count(entry);
}

export async function watch(names: Buffer[], { resources: { databases }, state }: Needs): Promise<void> {
  const { db } = state;
  const watches: NonNullable<State["watches"]> = state.watches ?? { bytes: 0, keys: new Map() };
  const labelOf = (name: Buffer): string => String.fromCharCode(db) + name.toString("latin1");
  const fresh = names.filter((name) => !watches.keys.has(labelOf(name)));
  const bytes = fresh.reduce((total, name) => total + BYTES_PER_WATCH + name.length, watches.bytes);
  if (bytes > MOST_WATCHED_BYTES) fail("too many keys are watched on this connection");
  const found = await databases.storage.write(() => {
    const keys = new Keyspace(databases, db);
    return fresh.map((name) => ({ token: obtainToken(databases, db, name), size: sizeOf(keys, name) }));
  });
  for (const [i, name] of fresh.entries()) watches.keys.set(labelOf(name), found[i]);
  state.watches = { ...watches, bytes };
}

export function unwatch({ state }: Needs): void {
  state.watches = undefined;
}

export function transaction(run: () => unknown, { resources: { databases }, state }: Needs): unknown {
  const { storage } = databases;
  return storage.write(() => {
    for (const [label, { token, size }] of state.watches?.keys ?? []) {
      const [db, key] = [label.charCodeAt(0), Buffer.from(label.slice(1), "latin1")];
      if (tokenOf(storage, db, key) !== token || sizeOf(new Keyspace(databases, db), key) !== size) return null;
    }
    return run();
  });
}
