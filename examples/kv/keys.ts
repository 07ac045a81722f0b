// Keys of any type, their expiry, and whole databases.

import { OK, type RawArguments, type RawCommand, rawCommand } from "respack";
import type { Storage } from "../storage/storage.js";
import { cursorOf, fail, matcherOf, momentOf, type Needs, reading, scan, writing } from "./command-kinds.js";
import { DATABASES, Keyspace } from "./keyspace.js";

const SWEEP_AT_ONCE = 500;

const everyDatabase = (storage: Storage): Keyspace[] =>
  Array.from({ length: DATABASES }, (_, db) => new Keyspace(storage, db));

/** Takes what has expired off the disk, a little at a time, and says how much that was. */
export async function sweep(storage: Storage, signal?: AbortSignal): Promise<number> {
  let swept = 0;
  while (!signal?.aborted && storage.read(() => everyDatabase(storage).some((keys) => keys.hasExpired))) {
    swept += await storage.write(() => sweepSome(storage, SWEEP_AT_ONCE));
  }
  return swept;
}

const sweepSome = (storage: Storage, most: number): number =>
  everyDatabase(storage).reduce((total, keys) => total + keys.sweep(most), 0);

const expire = (unit: bigint, relative: boolean): RawCommand<Needs> =>
  writing("key time [NX|XX|GT|LT...]", (args, keys) => {
    const [name, amount] = [args.bytes(), args.bigint()];
    const options = new Set<string>();
    while (args.remaining > 0)
      options.add(args.option("NX", "XX", "GT", "LT") ?? fail(`Unsupported option ${args.bytes().subarray(0, 128)}`));
    if (options.has("NX") && options.size > 1) fail("NX and XX, GT or LT options at the same time are not compatible");
    if (options.has("GT") && options.has("LT")) fail("GT and LT options at the same time are not compatible");
    const expiresAt = momentOf(args, amount, unit, relative ? keys.now : 0, false);
    const entry = keys.find(name);
    if (entry === undefined) return 0;
    const before = entry.expiresAt || Number.POSITIVE_INFINITY;
    const holds: Record<string, boolean> = {
      NX: entry.expiresAt === 0,
      XX: entry.expiresAt !== 0,
      GT: expiresAt > before,
      LT: expiresAt < before,
    };
    if (![...options].every((option) => holds[option])) return 0;
    keys.save({ ...entry, expiresAt });
    return 1;
  });

const timeLeft = (unit: number, relative: boolean): RawCommand<Needs> =>
  reading("key", (args, keys) => {
    const expiresAt = keys.find(args.bytes())?.expiresAt;
    return expiresAt === undefined
      ? -2
      : expiresAt === 0
        ? -1
        : BigInt(Math.round((expiresAt - (relative ? keys.now : 0)) / unit));
  });

const del = writing("key [key...]", (args, keys) => {
  let deleted = 0;
  for (const name of args.rest()) {
    const entry = keys.find(name);
    if (entry === undefined) continue;
    keys.delete(entry);
    deleted++;
  }
  return deleted;
});

function flush(args: RawArguments, databases: Keyspace[]): typeof OK {
  args.option("SYNC", "ASYNC");
  args.end();
  for (const keys of databases) keys.flush();
  return OK;
}

const onStorage = rawCommand<Needs>();

export const keyCommands = {
  del,
  unlink: del,
  exists: reading("key [key...]", (args, keys) => args.rest().filter((name) => keys.find(name)).length),
  type: reading("key", (args, keys) => ({ type: "simple", value: keys.find(args.bytes())?.type ?? "none" })),
  rename: writing("key newkey", (args, keys) => {
    keys.rename(keys.find(args.bytes()) ?? fail("no such key"), args.bytes());
    return OK;
  }),
  keys: reading("pattern", (args, keys) => {
    const matches = matcherOf(args.bytes());
    const found: Buffer[] = [];
    for (const { name } of keys.entries()) if (matches(name)) found.push(Buffer.from(name));
    return found;
  }),
  scan: reading("cursor [option...]", (args, keys) =>
    scan(args, keys.entries(cursorOf(args)), ({ name }) => [name], true),
  ),
  dbsize: reading("", (_, keys) => {
    let count = 0;
    for (const _entry of keys.entries()) count++;
    return count;
  }),
  expire: expire(1000n, true),
  pexpire: expire(1n, true),
  expireat: expire(1000n, false),
  pexpireat: expire(1n, false),
  ttl: timeLeft(1000, true),
  pttl: timeLeft(1, true),
  expiretime: timeLeft(1000, false),
  pexpiretime: timeLeft(1, false),
  persist: writing("key", (args, keys) => {
    const entry = keys.find(args.bytes());
    if (!entry?.expiresAt) return 0;
    keys.save({ ...entry, expiresAt: 0 });
    return 1;
  }),
  select: onStorage.args("index").run((args, { state }) => {
    const db = args.integer();
    state.db = db >= 0 && db < DATABASES ? db : fail("DB index is out of range");
    return OK;
  }),
  flushdb: writing("[SYNC|ASYNC]", (args, keys) => flush(args, [keys])),
  flushall: onStorage
    .args("[SYNC|ASYNC]")
    .run((args, { resources: { storage } }) => storage.write(() => flush(args, everyDatabase(storage)))),
  gc: onStorage
    .args("")
    .run((_, { resources: { storage } }) => storage.write(() => sweepSome(storage, Number.POSITIVE_INFINITY))),
};
