// Sets.

import type { RawCommand } from "respack";
import { filter, flatMap, lengthOf, map, take } from "../../storage/sequences.js";
import type { Keyspace } from "../data/keyspace.js";
import { countOf, keysOf, optionalCount } from "../data/numbers.js";
import { type Entry, NOTHING } from "../data/rows.js";
import { membersOf, sample } from "../data/sampling.js";
import { removeMembers } from "./hashes.js";
import {
  checkRewrite,
  cursorOf,
  fail,
  indexOf,
  MOST_REWRITTEN,
  type Needs,
  reading,
  scan,
  sendable,
  writing,
} from "./kinds.js";

type Sets = (Entry | undefined)[];

const namesIn = (keys: Keyspace, set: Entry | undefined): Iterable<Buffer> =>
  map(keys.members(set), ({ name }) => name);
const setsAt = (keys: Keyspace, names: Buffer[]): Sets => names.map((name) => keys.find(name, "set"));
const pick = (keys: Keyspace, set: Entry | undefined, count: number): Iterable<Buffer> =>
  map(sample(membersOf(keys, set), count), ({ name }) => name);

/** Says how many are new. The set is still to be saved. */
const put = (keys: Keyspace, set: Entry, members: Iterable<Buffer>): number =>
  lengthOf(filter(members, (member) => !keys.setMember(set, member, NOTHING)));

function add(keys: Keyspace, name: Buffer, members: Buffer[]): number {
  const set = keys.obtain(name, "set");
  const added = put(keys, set, members);
  if (added > 0) keys.save(set);
  return added;
}

/** Gives each member of the result once. */
type Operation = (keys: Keyspace, sets: Sets) => Iterable<Buffer>;

const SEEN_BYTES = 32 << 20;

/** The first sets' members are remembered while they fit in memory. The members of later sets are looked up. */
const union: Operation = (keys, sets) => {
  const [seen, unremembered]: [Set<string>, Sets] = [new Set(), []];
  let room = SEEN_BYTES;
  return flatMap(sets, function* (set) {
    for (const name of namesIn(keys, set)) {
      const text = name.toString("latin1");
      if (seen.has(text) || unremembered.some((earlier) => keys.member(earlier, name))) continue;
      room -= name.length + 48;
      if (room > 0) seen.add(text);
      yield name;
    }
    if (room <= 0) unremembered.push(set);
  });
};
const intersection: Operation = (keys, sets) => {
  const [smallest, ...others] = sets.toSorted((a, b) => keys.count(a) - keys.count(b));
  return filter(namesIn(keys, smallest), (name) => others.every((set) => keys.member(set, name)));
};
const difference: Operation = (keys, [first, ...others]) =>
  filter(namesIn(keys, first), (name) => !others.some((set) => keys.member(set, name)));

const showing = (operation: Operation): RawCommand<Needs> =>
  reading("key [key...]", (args, keys) => args.collect(operation(keys, setsAt(keys, args.rest())), "set"));

const storing = (operation: Operation): RawCommand<Needs> =>
  writing("destination key [key...]", (args, keys) => {
    const [name, sets] = [args.bytes(), setsAt(keys, args.rest())];
    if (sets.reduce((total, set) => total + keys.count(set), 0) > MOST_REWRITTEN)
      checkRewrite(lengthOf(take(operation(keys, sets), MOST_REWRITTEN + 1)));
    const result = keys.fresh(name, "set");
    if (put(keys, result, operation(keys, sets)) > 0 || keys.find(name)) keys.save(result);
    return result.size;
  });

export const sets = {
  sadd: writing("key member [member...]", (args, keys) => add(keys, args.bytes(), args.rest())),
  srem: writing("key member [member...]", (args, keys) => removeMembers(keys, "set", args.bytes(), args.rest())),
  smembers: reading("key", (args, keys) => args.collect(namesIn(keys, keys.find(args.bytes(), "set")), "set")),
  scard: reading("key", (args, keys) => keys.count(keys.find(args.bytes(), "set"))),
  sismember: reading("key member", (args, keys) => (keys.member(keys.find(args.bytes(), "set"), args.bytes()) ? 1 : 0)),
  smismember: reading("key member [member...]", (args, keys) => {
    const set = keys.find(args.bytes(), "set");
    return args.rest().map((member) => (keys.member(set, member) ? 1 : 0));
  }),
  sscan: reading("key cursor [option...]", (args, keys) => {
    const [name, cursor] = [args.bytes(), cursorOf(args)];
    return scan(args, keys.members(keys.find(name, "set"), cursor), (member) => [member.name]);
  }),
  smove: writing("source destination member", (args, keys) => {
    const [from, to, member] = args.rest();
    const source = keys.find(from, "set");
    if (source !== undefined) keys.find(to, "set");
    if (!keys.member(source, member)) return 0;
    if (!from.equals(to)) removeMembers(keys, "set", from, [member]);
    add(keys, to, [member]);
    return 1;
  }),
  spop: writing("key [count]", (args, keys) => {
    const [name, count] = [args.bytes(), optionalCount(args)];
    const set = keys.find(name, "set");
    if (count === undefined) {
      const picked = [...pick(keys, set, 1)];
      removeMembers(keys, "set", name, picked);
      return picked[0] ?? null;
    }
    if (set !== undefined && count >= set.size) {
      const all = sendable(() => args.collect(namesIn(keys, set), "set"));
      keys.delete(set);
      return all;
    }
    if (set !== undefined) checkRewrite(count);
    // Strings take much less memory than Buffers do.
    const picked: string[] = [];
    const noted = filter(pick(keys, set, count), (member) => picked.push(member.toString("latin1")));
    const reply = sendable(() => args.collect(noted, "set"));
    removeMembers(
      keys,
      "set",
      name,
      map(picked, (member) => Buffer.from(member, "latin1")),
    );
    return reply;
  }),
  srandmember: reading("key [count]", (args, keys) => {
    const [name, count] = [args.bytes(), args.remaining > 0 ? indexOf(args) : undefined];
    const picked = pick(keys, keys.find(name, "set"), count ?? 1);
    return count === undefined ? ([...picked][0] ?? null) : args.collect(picked);
  }),
  sunion: showing(union),
  sinter: showing(intersection),
  sdiff: showing(difference),
  sunionstore: storing(union),
  sinterstore: storing(intersection),
  sdiffstore: storing(difference),
  sintercard: reading("numkeys key [argument...]", (args, keys) => {
    const names = keysOf(args, "Number of keys can't be greater than number of args");
    let limit = 0;
    while (args.remaining > 0)
      limit =
        args.remaining > 1 && args.option("LIMIT") ? countOf(args, 0, "LIMIT can't be negative") : fail("syntax error");
    return lengthOf(take(intersection(keys, setsAt(keys, names)), limit || Number.POSITIVE_INFINITY));
  }),
};
