// How Redis's keys and their members are laid out in ordered storage.
//
//   k tag hash name  → type, flags, expiry, id, size, head, then a string's or a JSON document's value
//   m tag id name    → expiry, then a hash's, a set's or a sorted set's value. A list's items have their position as their name.
//   x tag time key   → nothing, or for a member its entry's key: the row `key` expires then, and `sweep` finds it here
//
// A name of more than 256 bytes stands in a key as its SHA-256, and whole at the start of the value.
// The rows of ranking.ts and stream-log.ts stand under `m tag id` too, so that all of an entry's rows have one prefix.

import { createHash } from "node:crypto";
import { keyOf, type Row, type Storage } from "../../storage/storage.js";

const TYPES = ["string", "hash", "set", "list", "zset", "stream", "ReJSON-RL"] as const;
export type Type = (typeof TYPES)[number];

export interface Entry {
  name: Buffer;
  type: Type;
  /** In milliseconds since 1970, or 0 for never. */
  expiresAt: number;
  /** What its members' keys start with, or 0 if it is a single value. It stays when the entry is renamed. */
  id: number;
  /** How many members it has, counting those that have expired and are not yet swept. */
  size: number;
  /** The position of a list's first item, or how many levels a sorted set's ranking has. */
  head: number;
  /** Whether any of a hash's fields has been given an expiry. */
  volatile: boolean;
  /** Whether items that were cut off a list may still be in the trash. */
  trimmed: boolean;
  value: Buffer;
}

export interface Member {
  name: Buffer;
  value: Buffer;
  expiresAt: number;
}

export const NOTHING: Buffer = Buffer.alloc(0);
const LONGEST_NAME = 256;
const ENTRY_HEAD = 28;
const LAST_TIME = 2 ** 48 - 1;
const VOLATILE = 1;
const TRIMMED = 2;
const [MEMBERS, SHORT_NAME] = Buffer.from("m=");

/** Keys and members are stored in the order of this, which is also the cursor of the SCAN family. */
export function hashOf(name: Buffer): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < name.length; i++) hash = Math.imul(hash ^ name[i], 0x01000193);
  return (hash >>> 0) + 1;
}

export function named(prefix: Buffer, name: Buffer): Buffer {
  const long = name.length > LONGEST_NAME;
  return keyOf(prefix, hashOf(name), long ? "#" : "=", long ? createHash("sha256").update(name).digest() : name);
}

const withName = (name: Buffer, ...rest: Buffer[]): Buffer =>
  name.length > LONGEST_NAME ? keyOf(name.length, name, ...rest) : keyOf(...rest);

/** Undoes `named` and `withName`. */
function split(prefixSize: number, { key, value }: Row): [name: Buffer, rest: Buffer] {
  if (key[prefixSize + 6] === SHORT_NAME) return [key.subarray(prefixSize + 7), value];
  const end = 6 + value.readUIntBE(0, 6);
  return [value.subarray(6, end), value.subarray(end)];
}

export function readEntry(prefix: Buffer, row: Row): Entry {
  const [name, bytes] = split(prefix.length, row);
  return {
    name,
    type: TYPES[bytes[0]],
    expiresAt: bytes.readDoubleBE(2),
    id: bytes.readUIntBE(10, 6),
    size: bytes.readUIntBE(16, 6),
    head: bytes.readUIntBE(22, 6),
    volatile: (bytes[1] & VOLATILE) !== 0,
    trimmed: (bytes[1] & TRIMMED) !== 0,
    value: bytes.subarray(ENTRY_HEAD),
  };
}

export function writeEntry(entry: Entry): Buffer {
  const flags = (entry.volatile ? VOLATILE : 0) | (entry.trimmed ? TRIMMED : 0);
  const head = keyOf(
    String.fromCharCode(TYPES.indexOf(entry.type), flags),
    "unfilled",
    entry.id,
    entry.size,
    entry.head,
  );
  head.writeDoubleBE(entry.expiresAt, 2);
  return withName(entry.name, head, entry.value);
}

export function readMember(prefixSize: number, row: Row): Member {
  const [name, bytes] = split(prefixSize, row);
  return { name, expiresAt: bytes.readDoubleBE(0), value: bytes.subarray(8) };
}

export function writeMember({ name, value, expiresAt }: Member): Buffer {
  const time = Buffer.alloc(8);
  time.writeDoubleBE(expiresAt);
  return withName(name, time, value);
}

export const scheduleKey = (tag: string, time: number, key: Buffer): Buffer =>
  keyOf("x", tag, Math.min(time, LAST_TIME), key);

/** If a row that is going is a member with an expiry, removes the row that says when it was due. */
export function unscheduleMember(storage: Storage, row: Row): void {
  const { key } = row;
  const tagEnd = key[1] < 16 ? 2 : 8;
  const prefixSize = tagEnd + 6;
  // A hash takes six bytes, of which the first is 0. An item's position has nothing after it.
  if (key[0] !== MEMBERS || key[prefixSize] !== 0 || key.length <= prefixSize + 6) return;
  const { expiresAt } = readMember(prefixSize, row);
  if (expiresAt > 0) storage.remove(scheduleKey(key.toString("latin1", 1, tagEnd), expiresAt, key));
}
