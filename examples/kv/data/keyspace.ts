// One numbered database: its keys, their members, and their expiry. rows.ts has the layout.

import { RpcError } from "respack";
import { filter, lengthOf } from "../../storage/sequences.js";
import { keyOf, type Row, type Storage } from "../../storage/storage.js";
import type { Range } from "../../storage/trash.js";
import { type Counts, DATABASES, type Databases } from "./databases.js";
import {
  type Entry,
  type Member,
  NOTHING,
  named,
  readEntry,
  readMember,
  scheduleKey,
  type Type,
  writeEntry,
  writeMember,
} from "./rows.js";
import { touch } from "./watches.js";

/** A row that has expired: an entry, or a member of the entry whose key is `owner`. */
interface Due {
  schedule: Buffer;
  target: Buffer;
  owner: Buffer | undefined;
}

/** A larger hash has its fields that are due subtracted, since few are at any moment. */
const MOST_COUNTED = 1000;

const startsWith = (key: Buffer, prefix: Buffer): boolean => prefix.equals(key.subarray(0, prefix.length));

export class Keyspace {
  readonly now: number = Date.now();
  readonly storage: Storage;
  private readonly tag: string;
  private readonly keys: Buffer;

  constructor(
    readonly databases: Databases,
    readonly db: number,
  ) {
    this.storage = databases.storage;
    this.tag = databases.catalogue.tags[db];
    this.keys = keyOf("k", this.tag);
  }

  static all(databases: Databases): Keyspace[] {
    return Array.from({ length: DATABASES }, (_, db) => new Keyspace(databases, db));
  }

  private isLive({ expiresAt }: { expiresAt: number }): boolean {
    return expiresAt === 0 || expiresAt > this.now;
  }

  private exists(entry: Entry): boolean {
    return this.isLive(entry) && (!entry.volatile || !this.members(entry).next().done);
  }

  private stored(key: Buffer): Entry | undefined {
    const value = this.storage.get(key);
    return value && readEntry(this.keys, { key, value });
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
    const id = type === "string" || type === "ReJSON-RL" ? 0 : this.databases.newId();
    const head = type === "list" ? 2 ** 47 : 0;
    return { name, type, expiresAt: 0, id, size: 0, head, volatile: false, trimmed: false, value: NOTHING };
  }

  /** Stores an entry in place of whatever has its name, and tells its watchers. An expired entry is deleted instead, and so is an empty hash, set or list. */
  save(entry: Entry): void {
    touch(this.databases, this.db, entry.name);
    this.store(entry);
  }

  private store(entry: Entry): void {
    const key = named(this.keys, entry.name);
    const old = this.stored(key);
    const kept = this.isLive(entry) && (entry.id === 0 || entry.size > 0 || entry.type === "stream");
    if (old !== undefined && old.id !== 0 && (old.id !== entry.id || !kept))
      this.databases.trash.discard(this.prefixOf(old));
    if (kept && entry.trimmed) entry.trimmed = this.databases.trash.spare(this.prefixOf(entry), this.rangeOf(entry));
    this.replace(key, old, kept ? entry : undefined);
  }

  private replace(key: Buffer, old: Entry | undefined, entry: Entry | undefined): void {
    const [before, after] = [old?.expiresAt ?? 0, entry?.expiresAt ?? 0];
    const added = Number(entry !== undefined) - Number(old !== undefined);
    const expiring = Math.sign(after) - Math.sign(before);
    if (added !== 0 || expiring !== 0) this.databases.addToCounts(this.tag, added, expiring);
    this.reschedule(key, before, after);
    if (entry === undefined) this.storage.remove(key);
    else this.storage.put(key, writeEntry(entry));
  }

  delete(entry: Entry): void {
    this.save({ ...entry, expiresAt: -1 });
  }

  rename(entry: Entry, name: Buffer): void {
    touch(this.databases, this.db, entry.name);
    this.replace(named(this.keys, entry.name), entry, undefined);
    const moved = { ...entry, name };
    this.save(moved);
    if (!entry.volatile) return;
    for (const member of this.allMembers(moved))
      if (member.expiresAt > 0) this.setMember(moved, member.name, member.value, member.expiresAt);
  }

  /** Saves a copy of an entry, which may be another database's. */
  copy(source: Keyspace, entry: Entry, name: Buffer): void {
    const copy = { ...entry, name, id: entry.id && this.databases.newId() };
    const [from, to] = [source.prefixOf(entry), this.prefixOf(copy)];
    if (entry.volatile) {
      copy.size = 0;
      for (const member of source.members(entry)) this.setMember(copy, member.name, member.value, member.expiresAt);
    } else if (entry.id !== 0) {
      for (const { key, value } of source.rowsInUse(entry))
        this.storage.put(keyOf(to, key.subarray(from.length)), value);
    }
    this.save(copy);
  }

  /** `owner` is the key of a member's entry. */
  private reschedule(key: Buffer, before: number, after: number, owner: Buffer = NOTHING): void {
    if (before > 0) this.storage.remove(scheduleKey(this.tag, before, key));
    if (after > 0) this.storage.put(scheduleKey(this.tag, after, key), owner);
  }

  /** The live entries from a cursor on. */
  *entries(cursor = 0): Generator<Entry> {
    for (const row of this.storage.rows(this.keys, keyOf(this.keys, cursor))) {
      const entry = readEntry(this.keys, row);
      if (this.exists(entry)) yield entry;
    }
  }

  get counts(): Counts {
    return this.databases.countsOf(this.tag);
  }

  /** How many live entries there are. */
  get size(): number {
    let { keys } = this.counts;
    const judged = new Set<number>();
    for (const { target, owner } of this.due()) {
      const entry = this.stored(owner ?? target);
      if (entry === undefined || judged.has(entry.id)) continue;
      if (entry.volatile) judged.add(entry.id);
      else if (owner !== undefined) continue;
      if (!this.exists(entry)) keys--;
    }
    return keys;
  }

  prefixOf({ id }: Entry): Buffer {
    return keyOf("m", this.tag, id);
  }

  /** Where an entry's rows are. A list or a stream may have others, which were trimmed off and wait in the trash. */
  rangeOf(entry: Entry): Range {
    const prefix = this.prefixOf(entry);
    if (entry.type === "list") return [keyOf(prefix, entry.head), keyOf(prefix, entry.head + entry.size)];
    // A stream's value ends with the last id that was trimmed off.
    return [
      entry.type === "stream" ? keyOf(prefix, "s", entry.value.subarray(16), "\0") : prefix,
      keyOf(prefix, "\xff"),
    ];
  }

  private *rowsInUse(entry: Entry): Generator<Row> {
    const [first, end] = this.rangeOf(entry);
    for (const row of this.storage.rows(this.prefixOf(entry), first)) {
      if (row.key.compare(end) >= 0) return;
      yield row;
    }
  }

  private storedMember(prefix: Buffer, key: Buffer): Member | undefined {
    const value = this.storage.get(key);
    return value && readMember(prefix.length, { key, value });
  }

  member(entry: Entry | undefined, name: Buffer): Member | undefined {
    if (entry === undefined) return undefined;
    const prefix = this.prefixOf(entry);
    const member = this.storedMember(prefix, named(prefix, name));
    return member && this.isLive(member) ? member : undefined;
  }

  private *allMembers(entry: Entry, cursor = 0): Generator<Member> {
    const prefix = this.prefixOf(entry);
    // Every hash starts with a zero, which sets the members apart from a sorted set's other rows.
    for (const row of this.storage.rows(keyOf(prefix, "\0"), keyOf(prefix, cursor)))
      yield readMember(prefix.length, row);
  }

  *members(entry: Entry | undefined, cursor = 0): Generator<Member> {
    if (entry !== undefined) for (const member of this.allMembers(entry, cursor)) if (this.isLive(member)) yield member;
  }

  count(entry: Entry | undefined): number {
    if (!entry?.volatile) return entry?.size ?? 0;
    if (entry.size <= MOST_COUNTED) return lengthOf(this.members(entry));
    const prefix = this.prefixOf(entry);
    return entry.size - lengthOf(filter(this.due(), ({ target }) => startsWith(target, prefix)));
  }

  /** Sets a member, or removes it if `value` is undefined, and says whether it was there. The entry is still to be saved. */
  setMember(entry: Entry, name: Buffer, value: Buffer | undefined, expiresAt = 0): boolean {
    const prefix = this.prefixOf(entry);
    const key = named(prefix, name);
    const old = this.storedMember(prefix, key);
    this.reschedule(key, old?.expiresAt ?? 0, expiresAt, expiresAt > 0 ? named(this.keys, entry.name) : NOTHING);
    entry.size += Number(value !== undefined) - Number(old !== undefined);
    entry.volatile ||= expiresAt > 0;
    if (value !== undefined) this.storage.put(key, writeMember({ name, value, expiresAt }));
    else if (old !== undefined) this.storage.remove(key);
    return old !== undefined && this.isLive(old);
  }

  private *due(): Generator<Due> {
    const prefix = keyOf("x", this.tag);
    for (const { key, value } of this.storage.rows(prefix)) {
      if (key.readUIntBE(prefix.length, 6) > this.now) return;
      yield { schedule: key, target: key.subarray(prefix.length + 6), owner: value.length > 0 ? value : undefined };
    }
  }

  get hasExpired(): boolean {
    return !this.due().next().done;
  }

  /** Takes expired keys and fields away until the transaction has taken `lastStep` steps, and says how many. */
  sweep(lastStep: number): number {
    let swept = 0;
    for (const { schedule, target, owner } of this.due()) {
      // Deleting a hash takes its fields' schedules along.
      if (!this.storage.has(schedule)) continue;
      this.storage.remove(schedule);
      const entry = this.stored(owner ?? target);
      if (entry !== undefined && owner === undefined) this.store(entry);
      else if (entry !== undefined) this.sweepMember(entry, target);
      swept++;
      if (this.storage.steps > lastStep) break;
    }
    return swept;
  }

  private sweepMember(entry: Entry, key: Buffer): void {
    const prefix = this.prefixOf(entry);
    // The member may be in the trash, and the name another entry's by now.
    const member = startsWith(key, prefix) ? this.storedMember(prefix, key) : undefined;
    if (member === undefined) return;
    this.setMember(entry, member.name, undefined);
    this.store(entry);
  }
}
