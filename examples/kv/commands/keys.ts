// Keys of any type, their expiry, and whole databases.

import { OK, type RawArguments, type RawCommand, rawCommand } from "respack";
import { filter, map } from "../../storage/sequences.js";
import { inSlices } from "../../storage/storage.js";
import { DATABASES, type Databases } from "../data/databases.js";
import { Keyspace } from "../data/keyspace.js";
import { sample } from "../data/sampling.js";
import { sweepSome } from "../data/upkeep.js";
import { checkRewrite, cursorOf, fail, matcherOf, momentOf, type Needs, reading, scan, writing } from "./kinds.js";

/** The fields of INFO's section Keyspace. As in Redis, they count the keys that have expired and are not yet swept. */
export function keyspaceInfo(databases: Databases): Record<string, string> {
  const all = databases.storage.read(() => Keyspace.all(databases).map(({ db, counts }) => ({ db, ...counts })));
  return Object.fromEntries(
    all
      .filter(({ keys }) => keys > 0)
      .map(({ db, keys, expiring }) => [`db${db}`, `keys=${keys},expires=${expiring},avg_ttl=0`]),
  );
}

function databaseOf(args: RawArguments): number {
  const db = args.integer();
  return db >= 0 && db < DATABASES ? db : fail("DB index is out of range");
}

/** Says whether it did. */
function rename(keys: Keyspace, from: Buffer, to: Buffer, replaces: boolean): boolean {
  const entry = keys.find(from) ?? fail("no such key");
  if (from.equals(to) || (!replaces && keys.find(to))) return false;
  // Each field with an expiry names its hash.
  if (entry.volatile) checkRewrite(entry.size);
  keys.rename(entry, to);
  return true;
}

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

function flush(args: RawArguments, all: Keyspace[]): typeof OK {
  args.option("SYNC", "ASYNC");
  args.end();
  for (const { databases, db } of all) databases.flush(db);
  return OK;
}

const onStorage = rawCommand<Needs>();

export const keyCommands = {
  del,
  unlink: del,
  exists: reading("key [key...]", (args, keys) => args.rest().filter((name) => keys.find(name)).length),
  type: reading("key", (args, keys) => ({ type: "simple", value: keys.find(args.bytes())?.type ?? "none" })),
  rename: writing("key newkey", (args, keys) => {
    rename(keys, args.bytes(), args.bytes(), true);
    return OK;
  }),
  renamenx: writing("key newkey", (args, keys) => Number(rename(keys, args.bytes(), args.bytes(), false))),
  copy: writing("source destination [option...]", (args, keys) => {
    const [from, to] = [args.bytes(), args.bytes()];
    let [target, replaces] = [keys, false];
    while (args.remaining > 0) {
      if (args.option("REPLACE")) replaces = true;
      else target = args.option("DB") ? new Keyspace(keys.databases, databaseOf(args)) : fail("syntax error");
    }
    if (target.db === keys.db && from.equals(to)) fail("source and destination objects are the same");
    const entry = keys.find(from);
    if (entry === undefined || (!replaces && target.find(to))) return 0;
    checkRewrite(entry.size);
    target.copy(keys, entry, to);
    return 1;
  }),
  keys: reading("pattern", (args, keys) =>
    args.collect(
      filter(
        map(keys.entries(), ({ name }) => name),
        matcherOf(args.bytes()),
      ),
    ),
  ),
  scan: reading("cursor [option...]", (args, keys) =>
    scan(args, keys.entries(cursorOf(args)), ({ name }) => [name], "TYPE"),
  ),
  randomkey: reading("", (_, keys) => {
    const [entry] = sample(
      { from: (cursor) => keys.entries(cursor), size: keys.counts.keys, count: () => keys.size },
      1,
    );
    return entry?.name ?? null;
  }),
  dbsize: reading("", (_, keys) => keys.size),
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
    state.db = databaseOf(args);
    return OK;
  }),
  flushdb: writing("[SYNC|ASYNC]", (args, keys) => flush(args, [keys])),
  flushall: writing("[SYNC|ASYNC]", (args, keys) => flush(args, Keyspace.all(keys.databases))),
  gc: onStorage.args("").run((_, { resources: { storage, databases }, signal }) => {
    let total = 0;
    const slice = (): boolean => {
      const swept = sweepSome(databases);
      total += swept;
      return swept > 0;
    };
    return inSlices(storage, slice, signal)?.then(() => total) ?? total;
  }),
};
