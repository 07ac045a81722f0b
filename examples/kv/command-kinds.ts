// The two kinds of command that the store has, and the argument forms that several share.

import { type RawArguments, type RawCommand, type RespInput, RpcError, rawCommand } from "respack";
import { glob } from "respack/protocol";
import type { Storage } from "../storage/storage.js";
import { Keyspace, pageOf } from "./keyspace.js";

export interface Needs {
  resources: { storage: Storage };
  state: { db: number };
}

type Work = (args: RawArguments, keys: Keyspace) => RespInput;

export const reading = (syntax: string, work: Work): RawCommand<Needs> =>
  rawCommand<Needs>()
    .args(syntax)
    .run((args, { resources: { storage }, state }) => storage.read(() => work(args, new Keyspace(storage, state.db))));

// Storage keeps writes in order, so those of a pipeline may overlap and share a sync.
export const writing = (syntax: string, work: Work): RawCommand<Needs> =>
  rawCommand<Needs>()
    .args(syntax)
    .concurrent()
    .run((args, { resources: { storage }, state: { db } }) =>
      storage.write(() => work(args, new Keyspace(storage, db))),
    );

export function fail(message: string): never {
  throw new RpcError("ERR", message);
}

/** What fits in a reply of the default size. */
export const REPLY_ROOM = (16 << 20) - 64;

/** To be called before items are removed for a reply: one that cannot be sent would lose them. */
export function checkSendable(items: Iterable<Buffer>): void {
  let size = 0;
  for (const { length } of items) {
    size += length + String(length).length + "$\r\n\r\n".length;
    if (size > REPLY_ROOM) fail("that many do not fit in one reply, and none was removed: ask for fewer");
  }
}

const wrongCount = (args: RawArguments): never =>
  fail(`wrong number of arguments for '${args.name.toLowerCase()}' command`);

export function pairsOf(args: RawArguments): [Buffer, Buffer][] {
  if (args.remaining % 2 !== 0) wrongCount(args);
  return Array.from({ length: args.remaining / 2 }, () => [args.bytes(), args.bytes()]);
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

export function addInteger(stored: Buffer | undefined, by: bigint, complaint: string): bigint {
  const text = stored?.toString("latin1", 0, 32) ?? "0";
  if (!/^(0|-?[1-9]\d*)$/.test(text) || !fitsInt64(BigInt(text))) fail(complaint);
  return fitsInt64(BigInt(text) + by) ? BigInt(text) + by : fail("increment or decrement would overflow");
}

export function numberIn(value: Buffer): number | undefined {
  const text = value.length > 400 ? "" : value.toString("latin1");
  return /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(text) && Number.isFinite(Number(text))
    ? Number(text)
    : undefined;
}

export function addFloat(stored: Buffer | undefined, by: number, complaint: string): Buffer {
  const sum = (stored === undefined ? 0 : (numberIn(stored) ?? fail(complaint))) + by;
  if (!Number.isFinite(sum)) fail("increment would produce NaN or Infinity");
  return Buffer.from(decimal(sum));
}

/** Redis adds in a wider type, which hides the error in 0.1 + 0.2, and writes no exponent. */
export function decimal(n: number): string {
  const shown = Number.isInteger(n) ? n : Number(n.toPrecision(15));
  return shown.toLocaleString("en-US", { useGrouping: false, maximumFractionDigits: 17 }).replace(/^-0$/, "0");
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
  return /^\d{1,20}$/.test(text) ? Math.min(Number(text), 2 ** 47) : fail("invalid cursor");
}

/** Reads the options of a command of the SCAN family, and answers it. */
export function scan<T extends { name: Buffer; type?: string }>(
  args: RawArguments,
  all: Iterable<T>,
  show: (item: T) => Buffer[],
  typed = false,
): RespInput {
  let count = 10;
  let matches = (_name: Buffer): boolean => true;
  let type: string | undefined;
  while (args.remaining > 0) {
    const option = args.option("MATCH", "COUNT", "TYPE");
    if (option === "MATCH") matches = matcherOf(args.bytes());
    else if (option === "COUNT") count = args.integer();
    else if (option === "TYPE" && typed) type = args.text().toLowerCase();
    else fail("syntax error");
  }
  const [cursor, page] = count < 1 ? fail("syntax error") : pageOf(all, count);
  return [
    String(cursor),
    page.filter((item) => matches(item.name) && (type === undefined || item.type === type)).flatMap(show),
  ];
}
