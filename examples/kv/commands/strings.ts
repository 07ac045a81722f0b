// Strings and counters.

import { OK, type RawArguments, type RawCommand } from "respack";
import { map } from "../../storage/sequences.js";
import type { Keyspace } from "../data/keyspace.js";
import { addFloat, addInteger, integerIn } from "../data/numbers.js";
import { NOTHING } from "../data/rows.js";
import { fail, fitsInt64, LONGEST_VALUE, momentOf, type Needs, pairsOf, reading, writing } from "./kinds.js";

function store(keys: Keyspace, name: Buffer, value: Buffer, expiresAt = 0): typeof OK {
  keys.save({ ...keys.fresh(name, "string"), value, expiresAt });
  return OK;
}

const valueAt = (keys: Keyspace, name: Buffer): Buffer | undefined => keys.find(name, "string")?.value;

/** Changes a string, and keeps its expiry. */
function change(keys: Keyspace, name: Buffer, how: (old: Buffer | undefined) => Buffer): Buffer {
  const old = keys.find(name, "string");
  const value = how(old?.value);
  store(keys, name, value, old?.expiresAt);
  return value;
}

function increment(keys: Keyspace, name: Buffer, by: bigint): bigint {
  if (!fitsInt64(by)) fail("decrement would overflow");
  return BigInt(
    String(
      change(keys, name, (old) => Buffer.from(String(addInteger(old, by, "value is not an integer or out of range")))),
    ),
  );
}

const checkedSize = (size: number): number =>
  size > LONGEST_VALUE ? fail("string exceeds maximum allowed size (proto-max-bulk-len)") : size;

/** `timing` is EX, PX, EXAT or PXAT. */
function expiryOf(args: RawArguments, timing: string, word: Buffer, now: number): number {
  const amount = integerIn(word) ?? fail("value is not an integer or out of range");
  return momentOf(args, amount, timing[0] === "E" ? 1000n : 1n, timing.endsWith("AT") ? 0 : now);
}

function setOptions(args: RawArguments, now: number): { when?: string; get: boolean; expiresAt?: number } {
  const options: ReturnType<typeof setOptions> = { get: false, expiresAt: 0 };
  const alone = args.remaining === 1;
  let timing: string | undefined;
  let amount = NOTHING;
  while (args.remaining > 0) {
    const option = args.option("NX", "XX", "GET", "KEEPTTL", "EX", "PX", "EXAT", "PXAT");
    if (option === "GET") options.get = true;
    else if (option === "NX" || option === "XX")
      options.when = (options.when ?? option) === option ? option : fail("syntax error");
    else if (option !== undefined) {
      timing = (timing ?? option) === option ? option : fail("syntax error");
      if (option !== "KEEPTTL") amount = args.bytes();
    } else {
      // Redix's form: SET key value milliseconds.
      const word = args.bytes().toString("latin1", 0, 32);
      [timing, amount] =
        alone && /^\d{1,18}$/.test(word) ? ["PX", Buffer.from(String(BigInt(word)))] : fail("syntax error");
    }
  }
  if (timing !== undefined) options.expiresAt = timing === "KEEPTTL" ? undefined : expiryOf(args, timing, amount, now);
  return options;
}

const setExpiring = (unit: bigint): RawCommand<Needs> =>
  writing("key time value", (args, keys) => {
    const [name, expiresAt] = [args.bytes(), momentOf(args, args.bigint(), unit, keys.now)];
    return store(keys, name, args.bytes(), expiresAt);
  });

export const strings = {
  get: reading("key [default]", (args, keys) => valueAt(keys, args.bytes()) ?? args.rest()[0] ?? null),
  set: writing("key value [option...]", (args, keys) => {
    const [name, value] = [args.bytes(), args.bytes()];
    const { when, get, expiresAt } = setOptions(args, keys.now);
    const old = get || when || expiresAt === undefined ? keys.find(name, get ? "string" : undefined) : undefined;
    const allowed = when === undefined || (when === "XX") === (old !== undefined);
    if (allowed) store(keys, name, value, expiresAt ?? old?.expiresAt);
    return get ? (old?.value ?? null) : allowed ? OK : null;
  }),
  setex: setExpiring(1000n),
  psetex: setExpiring(1n),
  setnx: writing("key value", (args, keys) => {
    const name = args.bytes();
    return keys.find(name) ? 0 : store(keys, name, args.bytes()) && 1;
  }),
  getset: writing("key value", (args, keys) => {
    const name = args.bytes();
    const old = valueAt(keys, name);
    store(keys, name, args.bytes());
    return old ?? null;
  }),
  getdel: writing("key", (args, keys) => {
    const entry = keys.find(args.bytes(), "string");
    if (entry !== undefined) keys.delete(entry);
    return entry?.value ?? null;
  }),
  getex: writing("key [option...]", (args, keys) => {
    const name = args.bytes();
    let [timing, amount]: [string | undefined, Buffer] = [undefined, NOTHING];
    while (args.remaining > 0) {
      const option = args.option("PERSIST", "EX", "PX", "EXAT", "PXAT") ?? fail("syntax error");
      timing = (timing ?? option) === option ? option : fail("syntax error");
      if (option !== "PERSIST") amount = args.bytes();
    }
    const entry = keys.find(name, "string");
    if (entry === undefined || timing === undefined) return entry?.value ?? null;
    const expiresAt = timing === "PERSIST" ? 0 : expiryOf(args, timing, amount, keys.now);
    if (expiresAt + entry.expiresAt > 0) keys.save({ ...entry, expiresAt });
    return entry.value;
  }),
  mget: reading("key [key...]", (args, keys) =>
    args.collect(
      map(args.rest(), (name) => {
        const entry = keys.find(name);
        return entry?.type === "string" ? entry.value : null;
      }),
    ),
  ),
  mset: writing("key value [key value...]", (args, keys) => {
    for (const [name, value] of pairsOf(args)) store(keys, name, value);
    return OK;
  }),
  msetnx: writing("key value [key value...]", (args, keys) => {
    const pairs = pairsOf(args);
    if (pairs.some(([name]) => keys.find(name))) return 0;
    for (const [name, value] of pairs) store(keys, name, value);
    return 1;
  }),
  strlen: reading("key", (args, keys) => valueAt(keys, args.bytes())?.length ?? 0),
  append: writing("key value", (args, keys) => {
    const [name, more] = [args.bytes(), args.bytes()];
    return change(keys, name, (old = NOTHING) => Buffer.concat([old, more], checkedSize(old.length + more.length)))
      .length;
  }),
  getrange: reading("key start end", (args, keys) => {
    const [name, start, end] = [args.bytes(), Number(args.bigint()), Number(args.bigint())];
    const value = valueAt(keys, name) ?? NOTHING;
    const place = (index: number): number => Math.max(0, index < 0 ? value.length + index : index);
    return end < 0 && start < 0 && start > end ? NOTHING : value.subarray(place(start), place(end) + 1);
  }),
  setrange: writing("key offset value", (args, keys) => {
    const [name, offset, patch] = [args.bytes(), args.integer(), args.bytes()];
    if (offset < 0) fail("offset is out of range");
    if (patch.length === 0) return valueAt(keys, name)?.length ?? 0;
    const patched = (old = NOTHING): Buffer =>
      Buffer.concat([old, NOTHING], checkedSize(Math.max(old.length, offset + patch.length))).fill(
        patch,
        offset,
        offset + patch.length,
      );
    return change(keys, name, patched).length;
  }),
  incr: writing("key [by]", (args, keys) => increment(keys, args.bytes(), args.remaining > 0 ? args.bigint() : 1n)),
  decr: writing("key", (args, keys) => increment(keys, args.bytes(), -1n)),
  incrby: writing("key by", (args, keys) => increment(keys, args.bytes(), args.bigint())),
  decrby: writing("key by", (args, keys) => increment(keys, args.bytes(), -args.bigint())),
  incrbyfloat: writing("key by", (args, keys) =>
    change(keys, args.bytes(), (old) => addFloat(old, args.bytes(), "value is not a valid float")),
  ),
};
