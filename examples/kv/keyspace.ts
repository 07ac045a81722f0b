// One numbered database: Redis's keys and their members, laid out in ordered storage.
//
//   k db hash name  → type, flags, expiry, id, size, head, then a string's value
//   m db id name    → expiry, then a hash's or a set's value. A list's items have their position as their name.
//   x db time key   → nothing: the row `key` expires then, and `sweep` finds it here
//
// A name of more than 256 bytes stands in a key as its SHA-256, and whole at the start of the value.

import { createHash } from "node:crypto";
import { RpcError } from "respack";
import { keyOf, type Row, removeAll, type Storage } from "../storage/storage.js";

export const FORMAT_VERSION = 1;
export const DATABASES = 16;

const TYPES = ["string", "hash", "set", "list"] as const;
export type Type = (typeof TYPES)[number];

export interface Entry {
  name: Buffer;
  type: Type;
  /** In milliseconds since 1970, or 0 for never. */
  expiresAt: number;
  /** What its members' keys start with. It stays when the entry is renamed. */
  id: number;
  /** How many members it has, counting those that have expired and are not yet swept. */
  size: number;
  /** The position of a list's first item. */
  head: number;
  /** Whether any of a hash's fields has been given an expiry. */
  volatile: boolean;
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

/** Keys and members are stored in the order of this, which is also the cursor of the SCAN family. */
function hashOf(name: Buffer): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < name.length; i++) hash = Math.imul(hash ^ name[i], 0x01000193);
  return (hash >>> 0) + 1;
}

function named(prefix: Buffer, name: Buffer): Buffer {
  const long = name.length > LONGEST_NAME;
  return keyOf(prefix, hashOf(name), long ? "#" : "=", long ? createHash("sha256").update(name).digest() : name);
}

const withName = (name: Buffer, ...rest: Buffer[]): Buffer =>
  name.length > LONGEST_NAME ? keyOf(name.length, name, ...rest) : keyOf(...rest);

/** Undoes `named` and `withName`. */
function split(prefix: Buffer, { key, value }: Row): [name: Buffer, rest: Buffer] {
  if (key[prefix.length + 6] === 61) return [key.subarray(prefix.length + 7), value];
  const end = 6 + value.readUIntBE(0, 6);
  return [value.subarray(6, end), value.subarray(end)];
}

export class Keyspace {
  readonly now: number = Date.now();
  private readonly tag: string;
  private readonly keys: Buffer;

  constructor(
    private readonly storage: Storage,
    db: number,
  ) {
    this.tag = String.fromCharCode(db);
    this.keys = keyOf("k", this.tag);
  }

  private isLive({ expiresAt }: { expiresAt: number }): boolean {
    return expiresAt === 0 || expiresAt > this.now;
  }

  private exists(entry: Entry): boolean {
    return this.isLive(entry) && (!entry.volatile || !this.members(entry).next().done);
  }

  private entryOf(row: Row): Entry {
    const [name, bytes] = split(this.keys, row);
    const [id, size, head] = [bytes.readUIntBE(10, 6), bytes.readUIntBE(16, 6), bytes.readUIntBE(22, 6)];
    return {
      name,
      type: TYPES[bytes[0]],
      volatile: bytes[1] === 1,
      expiresAt: bytes.readDoubleBE(2),
      id,
      size,
      head,
      value: bytes.subarray(ENTRY_HEAD),
    };
  }

  private stored(key: Buffer): Entry | undefined {
    const value = this.storage.get(key);
    return value && this.entryOf({ key, value });
  }

  /** Throws WRONGTYPE if there is one of another type. */
  find(name: Buffer, type?: Type): Entry | undefined {
    const entry = this.stored(named(this.keys, name));
    if (entry === undefined || !this.exists(entry)) return undefined;
    if (type !== undefined && entry.type !== type)
      throw new RpcError("WRONGTYPE", "Operation against a key holding the wrong kind of value");
    return entry;
  }

  /** Finds it, or gives an empty one that is not yet saved. */
  obtain(name: Buffer, type: Type): Entry {
    return this.find(name, type) ?? this.fresh(name, type);
  }

  fresh(name: Buffer, type: Type): Entry {
    const id = type === "string" ? 0 : (this.storage.get(keyOf("id"))?.readUIntBE(0, 6) ?? 0) + 1;
    if (id > 0) this.storage.put(keyOf("id"), keyOf(id));
    return { name, type, expiresAt: 0, id, size: 0, head: 2 ** 47, volatile: false, value: NOTHING };
  }

  /** Stores an entry in place of whatever has its name. An empty or expired one is deleted instead. */
  save(entry: Entry): void {
    const key = named(this.keys, entry.name);
    const old = this.stored(key);
    const kept = this.isLive(entry) && (entry.type === "string" || entry.size > 0);
    if (old !== undefined && old.type !== "string" && (old.id !== entry.id || !kept)) this.clear(old);
    this.reschedule(key, old?.expiresAt ?? 0, kept ? entry.expiresAt : 0);
    if (!kept) {
      this.storage.remove(key);
      return;
    }
    const head = keyOf(
      String.fromCharCode(TYPES.indexOf(entry.type), Number(entry.volatile)),
      "unfilled",
      entry.id,
      entry.size,
      entry.head,
    );
    head.writeDoubleBE(entry.expiresAt, 2);
    this.storage.put(key, withName(entry.name, head, entry.value));
  }

  delete(entry: Entry): void {
    this.save({ ...entry, expiresAt: -1 });
  }

  rename(entry: Entry, name: Buffer): void {
    const key = named(this.keys, entry.name);
    this.storage.remove(key);
    this.reschedule(key, entry.expiresAt, 0);
    const moved = { ...entry, name };
    this.save(moved);
    if (entry.volatile)
      for (const member of this.allMembers(moved)) this.setMember(moved, member.name, member.value, member.expiresAt);
  }

  /** `owner` is the key of a member's entry. */
  private reschedule(key: Buffer, before: number, after: number, owner: Buffer = NOTHING): void {
    if (before > 0) this.storage.remove(keyOf("x", this.tag, Math.min(before, LAST_TIME), key));
    if (after > 0) this.storage.put(keyOf("x", this.tag, Math.min(after, LAST_TIME), key), owner);
  }

  /** The live entries from a cursor on. */
  *entries(cursor = 0): Generator<Entry> {
    for (const row of this.storage.rows(this.keys, keyOf(this.keys, cursor))) {
      const entry = this.entryOf(row);
      if (this.exists(entry)) yield entry;
    }
  }

  private prefixOf({ id }: Entry): Buffer {
    return keyOf("m", this.tag, id);
  }

  private memberOf(entry: Entry, row: Row): Member {
    const [name, bytes] = split(this.prefixOf(entry), row);
    return { name, expiresAt: bytes.readDoubleBE(0), value: bytes.subarray(8) };
  }

  private storedMember(entry: Entry, key: Buffer): Member | undefined {
    const value = this.storage.get(key);
    return value && this.memberOf(entry, { key, value });
  }

  member(entry: Entry | undefined, name: Buffer): Member | undefined {
    const member = entry && this.storedMember(entry, named(this.prefixOf(entry), name));
    return member && this.isLive(member) ? member : undefined;
  }

  private *allMembers(entry: Entry, cursor = 0): Generator<Member> {
    const prefix = this.prefixOf(entry);
    for (const row of this.storage.rows(prefix, keyOf(prefix, cursor))) yield this.memberOf(entry, row);
  }

  *members(entry: Entry | undefined, cursor = 0): Generator<Member> {
    if (entry !== undefined) for (const member of this.allMembers(entry, cursor)) if (this.isLive(member)) yield member;
  }

  count(entry: Entry | undefined): number {
    return entry?.volatile ? [...this.members(entry)].length : (entry?.size ?? 0);
  }

  /** Sets a member, or removes it if `value` is undefined, and says whether it was there. The entry is still to be saved. */
  setMember(entry: Entry, name: Buffer, value: Buffer | undefined, expiresAt = 0): boolean {
    const key = named(this.prefixOf(entry), name);
    const old = this.storedMember(entry, key);
    this.reschedule(key, old?.expiresAt ?? 0, expiresAt, expiresAt > 0 ? named(this.keys, entry.name) : NOTHING);
    entry.size += Number(value !== undefined) - Number(old !== undefined);
    entry.volatile ||= expiresAt > 0;
    const time = Buffer.alloc(8);
    time.writeDoubleBE(expiresAt);
    if (value === undefined) this.storage.remove(key);
    else this.storage.put(key, withName(name, time, value));
    return old !== undefined && this.isLive(old);
  }

  /** Removes every member or item. */
  clear(entry: Entry): void {
    if (entry.volatile) for (const { name } of this.allMembers(entry)) this.setMember(entry, name, undefined);
    removeAll(this.storage, this.prefixOf(entry));
    entry.size = 0;
  }

  /** A list's items from an index on. */
  *items(list: Entry | undefined, from = 0, count = Number.POSITIVE_INFINITY): Generator<Buffer> {
    if (list === undefined || count <= 0 || from >= list.size) return;
    let left = count;
    for (const { value } of this.storage.rows(this.prefixOf(list), keyOf(this.prefixOf(list), list.head + from))) {
      yield value;
      if (--left === 0) return;
    }
  }

  /** Writes or removes the item at an index, which may be just outside the list. */
  setItem(list: Entry, index: number, value: Buffer | undefined): void {
    const key = keyOf(this.prefixOf(list), list.head + index);
    if (value === undefined) this.storage.remove(key);
    else this.storage.put(key, value);
  }

  flush(): void {
    for (const table of "kmx") removeAll(this.storage, keyOf(table, this.tag));
  }

  private *due(): Generator<Row> {
    for (const row of this.storage.rows(keyOf("x", this.tag))) {
      if (row.key.readUIntBE(2, 6) > this.now) return;
      yield row;
    }
  }

  get hasExpired(): boolean {
    return !this.due().next().done;
  }

  /** Takes up to `most` expired keys and fields off the disk, and says how many. */
  sweep(most: number): number {
    let swept = 0;
    for (const { key, value: owner } of this.due()) {
      const target = key.subarray(8);
      const entry = this.stored(owner.length > 0 ? owner : target);
      this.storage.remove(key);
      if (entry !== undefined) {
        const member = owner.length > 0 ? this.storedMember(entry, target) : undefined;
        if (member !== undefined && !this.isLive(member)) this.setMember(entry, member.name, undefined);
        this.save(entry);
      }
      if (++swept === most) break;
    }
    return swept;
  }
}

/** One page of the SCAN family. It never ends between two names with the same hash, since a cursor could not tell them apart. */
export function pageOf<T extends { name: Buffer }>(all: Iterable<T>, count: number): [cursor: number, page: T[]] {
  const page: T[] = [];
  for (const item of all) {
    if (page.length >= count && hashOf(item.name) !== hashOf(page[page.length - 1].name))
      return [hashOf(item.name), page];
    page.push(item);
  }
  return [0, page];
}
