// The two kinds of command that the store has, and the argument forms and limits that several share.

import { type RawArguments, type RawCommand, type RespInput, RpcError, rawCommand } from "respack";
import { glob, LimitError } from "respack/protocol";
import { flatMap } from "../../storage/sequences.js";
import type { Storage } from "../../storage/storage.js";
import type { Databases } from "../data/databases.js";
import { Keyspace } from "../data/keyspace.js";
import { hashOf } from "../data/rows.js";

/** It is plain data, which means the same to every worker. */
export interface State {
  db: number;
  /** By the database's number, as one character, and the key's name in Latin-1. */
  watches?: { bytes: number; keys: Map<string, { token: string; size: number }> };
}

export interface Needs {
  resources: { storage: Storage; databases: Databases };
  state: State;
}

type Work = (args: RawArguments, keys: Keyspace) => RespInput;

export const reading = (syntax: string, work: Work): RawCommand<Needs> =>
  rawCommand<Needs>()
    .args(syntax)
    .run((args, { resources: { storage, databases }, state }) =>
      storage.read(() => work(args, new Keyspace(databases, state.db))),
    );

// Storage keeps writes in order, so those of a pipeline may overlap and share a sync.
export const writing = (syntax: string, work: Work): RawCommand<Needs> =>
  rawCommand<Needs>()
    .args(syntax)
    .concurrent()
    .run((args, { resources: { storage, databases }, state: { db } }) =>
      storage.write(() => work(args, new Keyspace(databases, db))),
    );

/** Redix deletes a whole key for HDEL or LREM with nothing but the key. A caller who spreads an empty list would lose the key. */
export const DELETES_WHOLE_KEYS: boolean = process.env.KV_REDIX === "1";

export function deleteWhole(args: RawArguments, keys: Keyspace, type: "hash" | "list"): number {
  const entry = keys.find(args.bytes(), type);
  if (entry !== undefined) keys.delete(entry);
  return entry === undefined ? 0 : 1;
}

export function fail(message: string): never {
  throw new RpcError("ERR", message);
}

/** A longer string or document would not fit in a reply of the default size. */
export const LONGEST_VALUE = (16 << 20) - 64;

/** Makes the reply of a pop. It is called before the items are removed, since a reply that cannot be sent would lose them. */
export function sendable(reply: () => RespInput): RespInput {
  try {
    return reply();
  } catch (error) {
    if (error instanceof LimitError) fail("that many do not fit in one reply, and none was removed: ask for fewer");
    throw error;
  }
}

/** Every other caller waits while one command writes, and this many items take some seconds. */
export const MOST_REWRITTEN = 1_000_000;

export function checkRewrite(items: number, most: number = MOST_REWRITTEN): void {
  if (items > most) fail(`that would rewrite more than ${most} items at once, so nothing was changed`);
}

export const wrongCount = (args: RawArguments): never =>
  fail(`wrong number of arguments for '${args.name.toLowerCase()}' command`);

export function pairsOf(args: RawArguments): [Buffer, Buffer][] {
  if (args.remaining % 2 !== 0) wrongCount(args);
  return Array.from({ length: args.remaining / 2 }, () => [args.bytes(), args.bytes()]);
}

/** Pairs are arrays of two in RESP3, and stand in one flat array in RESP2. */
export const pairsReply = (args: RawArguments, pairs: Iterable<RespInput[]>): RespInput =>
  args.collect(args.protocol === 3 ? pairs : flatMap(pairs, (pair) => pair));

/** An index or a count, which may be any 64-bit integer. */
export const indexOf = (args: RawArguments): number => Number(args.bigint());

/** Where a range of Redis's indexes starts, and how long it is. */
export function span(size: number, start: number, stop: number): [from: number, count: number] {
  const from = Math.min(size, Math.max(0, start < 0 ? size + start : start));
  return [from, Math.max(0, Math.min(size - 1, stop < 0 ? size + stop : stop) - from + 1)];
}

export const fitsInt64 = (n: bigint): boolean => BigInt.asIntN(64, n) === n;

/** The moment that lies `amount` units after `base`. */
export function momentOf(
  args: RawArguments,
  amount: bigint,
  unit: bigint,
  base: number,
  mustBePositive = true,
): number {
  const moment = amount * unit + BigInt(base);
  const valid = fitsInt64(moment) && fitsInt64(amount * unit) && (amount > 0n || !mustBePositive);
  return valid ? Math.max(1, Number(moment)) : fail(`invalid expire time in '${args.name.toLowerCase()}' command`);
}

export function matcherOf(pattern: Buffer): (text: Buffer) => boolean {
  try {
    return glob(pattern);
  } catch (error) {
    return fail((error as Error).message);
  }
}

export function cursorOf(args: RawArguments): number {
  const text = args.bytes().toString("latin1", 0, 32);
  return /^\d{1,20}$/.test(text) ? Math.min(Number(text), 2 ** 33) : fail("invalid cursor");
}

/** Reads the options of a command of the SCAN family, and answers it. `own` is an option that only this command has. */
export function scan<T extends { name: Buffer; type?: string }>(
  args: RawArguments,
  all: Iterable<T>,
  show: (item: T) => RespInput[],
  own?: "TYPE" | "NOVALUES",
): RespInput {
  let [count, cursor, shown] = [10, 0, show];
  let matches = (_name: Buffer): boolean => true;
  let type: string | undefined;
  while (args.remaining > 0) {
    const option = args.option("MATCH", "COUNT", "TYPE", "NOVALUES");
    if (option === "MATCH") matches = matcherOf(args.bytes());
    else if (option === "COUNT") count = args.integer();
    else if (option === undefined || option !== own) fail("syntax error");
    else if (option === "TYPE") type = args.text().toLowerCase();
    else shown = ({ name }) => [name];
  }
  if (count < 1) fail("syntax error");
  function* page(): Generator<RespInput> {
    let lastHash = 0;
    for (const item of all) {
      const hash = hashOf(item.name);
      // A page never ends between two names with the same hash, since a cursor could not tell them apart.
      if (count-- <= 0 && hash !== lastHash) {
        cursor = hash;
        return;
      }
      lastHash = hash;
      if (matches(item.name) && (type === undefined || item.type?.toLowerCase() === type)) yield* shown(item);
    }
  }
  const items = args.collect(page());
  return [String(cursor), items];
}
