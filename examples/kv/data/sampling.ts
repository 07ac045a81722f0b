// Picks members or keys at random, each as likely as any other, without an index.
//
// They are stored in the order of their hashes. A pick chooses a window of hashes, and a seat in it that may be
// empty, and tries again if it is. So each member has one seat in one window, however crowded its window is.

import { randomInt } from "node:crypto";
import { fail } from "../commands/kinds.js";
import type { Keyspace } from "./keyspace.js";
import { type Entry, hashOf, type Member } from "./rows.js";

export interface Population {
  /** The members from a hash on. */
  from(cursor: number): Iterable<Member>;
  /** How many there are, counting any that have expired. */
  size: number;
  /** How many `from(0)` gives. */
  count(): number;
}

const MOST_PICKS = 1_000_000;
const HASHES = 2 ** 32;
const PER_WINDOW = 8;
/** One pick from windows costs about as much as walking past this many members. */
const PICK_COST = 100;
const MOST_TRIES = 200;
/** A member's place is its hash times this, plus how many before it have the same hash. */
const PER_HASH = 2 ** 20;
/** Picks are kept as their places, and read again, unless they are this few and this small. */
const [MOST_KEPT, LARGEST_KEPT] = [100_000, 256];

export const membersOf = (keys: Keyspace, entry: Entry | undefined): Population => ({
  from: (cursor) => keys.members(entry, cursor),
  size: entry?.size ?? 0,
  count: () => keys.count(entry),
});

/** Gives `count` different members, or all if there are fewer. A negative count asks for that many with repeats. */
export function* sample(population: Population, count: number): Generator<Member> {
  if (count < -MOST_PICKS) fail("value is out of range");
  const places = Math.abs(count) * PICK_COST < population.size ? fromWindows(population, count) : undefined;
  if (places !== undefined) for (const place of places) yield memberAt(population, place);
  else if (count < 0) yield* withRepeats(population, -count);
  else yield* inOnePass(population, count);
}

function* placed(population: Population, cursor: number): Generator<[place: number, member: Member]> {
  let place = 0;
  for (const member of population.from(cursor)) {
    place = Math.max(place + 1, hashOf(member.name) * PER_HASH);
    yield [place, member];
  }
}

function memberAt(population: Population, wanted: number): Member {
  for (const [place, member] of placed(population, Math.floor(wanted / PER_HASH))) if (place === wanted) return member;
  throw new Error("a member that was picked is gone");
}

/** Undefined if too many seats were empty, as when most members have expired. */
function fromWindows(population: Population, count: number): number[] | undefined {
  const width = Math.ceil((HASHES / population.size) * PER_WINDOW);
  const picks: number[] = [];
  const seen = new Set<number>();
  let seats = 4 * PER_WINDOW;
  for (let tries = 0; picks.length < Math.abs(count); tries++) {
    if (tries === MOST_TRIES) return undefined;
    const start = 1 + width * randomInt(Math.ceil(HASHES / width));
    const window: number[] = [];
    for (const [place] of placed(population, start)) {
      if (place >= (start + width) * PER_HASH) break;
      window.push(place);
    }
    seats = Math.max(seats, window.length);
    const place = window[randomInt(seats)];
    if (place === undefined || (count > 0 && seen.has(place))) continue;
    seen.add(place);
    picks.push(place);
    tries = 0;
  }
  return picks;
}

function* inOnePass(population: Population, count: number): Generator<Member> {
  let [wanted, left] = [count, population.count()];
  for (const member of population.from(0)) {
    if (wanted === 0) return;
    if (randomInt(left--) >= wanted) continue;
    wanted--;
    yield member;
  }
}

function* withRepeats(population: Population, count: number): Generator<Member> {
  const size = population.count();
  if (size === 0) return;
  const indexes = Array.from({ length: count }, () => randomInt(size));
  const picks = new Map<number, Member | number>(indexes.map((index) => [index, 0]));
  let index = 0;
  for (const [place, member] of placed(population, 0)) {
    const kept = picks.size <= MOST_KEPT && member.name.length + member.value.length <= LARGEST_KEPT;
    if (picks.has(index)) picks.set(index, kept ? member : place);
    index++;
  }
  for (const each of indexes) {
    const pick = picks.get(each) as Member | number;
    yield typeof pick === "number" ? memberAt(population, pick) : pick;
  }
}
