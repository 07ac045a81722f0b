// The order of a sorted set, with counts by which a rank is found without walking the members before it.
//
//   m tag id r 0 place      → nothing, or the name if it is long: one row for each member
//   m tag id r level place  → how many members there are from this place to the level's next row
//
// A place is the score, in bytes that sort as numbers do, and then the name. The rows of level 1 and up are spans, as
// in a B-tree: a level's first span starts at the empty place, and each span starts where one of the level below does.

import { createHash } from "node:crypto";
import { take } from "../../storage/sequences.js";
import { keyOf, type Storage } from "../../storage/storage.js";
import type { Keyspace } from "./keyspace.js";
import { type Entry, NOTHING } from "./rows.js";

export interface Scored {
  name: Buffer;
  score: number;
}

interface Span {
  start: Buffer;
  count: number;
}

const LONGEST_NAME = 400;
const SIGN = 1n << 63n;
/** A span that has more members than this is split in two. */
const capacityOf = (level: number): number => 4 * 32 ** level;

/** The place before all members of a score, or with `past` the place after them. */
function placeOfScore(score: number, past = false): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  // Adding zero turns -0 into 0.
  bytes.writeDoubleBE(score + 0);
  const bits = bytes.readBigUInt64BE();
  bytes.writeBigUInt64BE((bits & SIGN ? BigInt.asUintN(64, ~bits) : bits | SIGN) + BigInt(past));
  return bytes;
}

function scoreAt(key: Buffer, at: number): number {
  const bytes = Buffer.allocUnsafe(8);
  const isNegative = key[at] < 0x80;
  for (let i = 0; i < 8; i++) bytes[i] = isNegative ? ~key[at + i] : key[at + i] ^ (i === 0 ? 0x80 : 0);
  return bytes.readDoubleBE();
}

function placeOf({ name, score }: Scored): Buffer {
  const digest = name.length > LONGEST_NAME ? createHash("sha256").update(name).digest() : NOTHING;
  return keyOf(placeOfScore(score), name.subarray(0, LONGEST_NAME), digest);
}

/** After a change the entry is still to be saved. */
export class Ranking {
  private readonly storage: Storage;
  private readonly prefix: Buffer;

  constructor(
    private readonly keys: Keyspace,
    readonly entry: Entry,
  ) {
    this.storage = keys.storage;
    this.prefix = keyOf(keys.prefixOf(entry), "r");
  }

  scoreOf(name: Buffer): number | undefined {
    return this.keys.member(this.entry, name)?.value.readDoubleBE();
  }

  rankOf(member: Scored): number {
    return this.countBefore(placeOf(member));
  }

  /** How many members have a lower score, or with `orEqual` no higher one. */
  countBelow(score: number, orEqual: boolean): number {
    return this.countBefore(placeOfScore(score, orEqual));
  }

  /** `count` members from a rank on, upwards or downwards. */
  *range(rank: number, count: number, down: boolean): Generator<Scored> {
    if (count <= 0) return;
    const level = this.row(0, NOTHING);
    const { start } = this.descend((span, before) => before + span.count > rank);
    const first = this.row(0, start);
    const rows = down ? this.storage.rowsDown(level, first) : this.storage.rows(level, first);
    for (const { key, value } of take(rows, count))
      yield { name: value.length > 0 ? value : key.subarray(level.length + 8), score: scoreAt(key, level.length) };
  }

  /** The member must not be there yet. */
  add(member: Scored): void {
    const { entry } = this;
    const [place, score] = [placeOf(member), Buffer.allocUnsafe(8)];
    score.writeDoubleBE(member.score + 0);
    if (entry.size >= capacityOf(entry.head + 1)) this.putSpan(++entry.head, NOTHING, entry.size);
    this.keys.setMember(entry, member.name, score);
    this.storage.put(this.row(0, place), member.name.length > LONGEST_NAME ? member.name : NOTHING);
    for (let level = 1; level <= entry.head; level++) {
      const { start, count } = this.spanAround(level, place);
      if (count < capacityOf(level)) this.putSpan(level, start, count + 1);
      else this.split(level, start, count + 1);
    }
  }

  /** The member must be there, with this score. */
  remove(member: Scored): void {
    const place = placeOf(member);
    this.keys.setMember(this.entry, member.name, undefined);
    this.storage.remove(this.row(0, place));
    const spans = Array.from({ length: this.entry.head }, (_, i) => this.spanAround(i + 1, place));
    // An empty span stays if the span above it starts at the same place.
    let needed = NOTHING;
    for (let level = spans.length; level > 0; level--) {
      const { start, count } = spans[level - 1];
      if (count > 1 || start.equals(needed)) {
        this.putSpan(level, start, count - 1);
        needed = start;
      } else for (let below = level; below > 0; below--) this.storage.remove(this.row(below, start));
    }
  }

  private row(level: number, place: Buffer): Buffer {
    return keyOf(this.prefix, String.fromCharCode(level), place);
  }

  private putSpan(level: number, start: Buffer, count: number): void {
    this.storage.put(this.row(level, start), keyOf(count));
  }

  /** At level 0, each member is a span of one. */
  private *spans(level: number, from: Buffer): Generator<Span> {
    const prefix = this.row(level, NOTHING);
    for (const { key, value } of this.storage.rows(prefix, this.row(level, from)))
      yield { start: key.subarray(prefix.length), count: level === 0 ? 1 : value.readUIntBE(0, 6) };
  }

  private spanAround(level: number, place: Buffer): Span {
    const prefix = this.row(level, NOTHING);
    const [{ key, value }] = this.storage.rowsDown(prefix, this.row(level, place));
    return { start: key.subarray(prefix.length), count: value.readUIntBE(0, 6) };
  }

  private split(level: number, start: Buffer, count: number): void {
    let before = 0;
    for (const part of this.spans(level - 1, start)) {
      if (before >= count / 2) {
        this.putSpan(level, start, before);
        this.putSpan(level, part.start, count - before);
        return;
      }
      before += part.count;
    }
  }

  /** Goes down the levels, each time into the first span that `holds` says yes to. `before` is the rank of a span's first member. */
  private descend(holds: (span: Span, before: number, level: number) => boolean): { start: Buffer; before: number } {
    let [start, before] = [NOTHING, 0];
    for (let level = this.entry.head; level >= 0; level--) {
      for (const span of this.spans(level, start)) {
        start = span.start;
        if (holds(span, before, level)) break;
        before += span.count;
      }
    }
    return { start, before };
  }

  private countBefore(place: Buffer): number {
    const around = Array.from({ length: this.entry.head }, (_, i) => this.spanAround(i + 1, place).start);
    return this.descend(({ start }, _, level) => start.compare(around[level - 1] ?? place) >= 0).before;
  }
}
