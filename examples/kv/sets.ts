// Sets.

import { randomInt } from "node:crypto";
import type { RawCommand } from "respack";
import { checkSendable, cursorOf, fail, type Needs, reading, scan, writing } from "./command-kinds.js";
import { removeMembers } from "./hashes.js";
import { type Entry, type Keyspace, NOTHING } from "./keyspace.js";

const MOST_PICKS = 1_000_000;

const namesIn = (keys: Keyspace, set: Entry | undefined): Buffer[] => Array.from(keys.members(set), ({ name }) => name);

function add(keys: Keyspace, set: Entry, members: Buffer[]): number {
  const added = members.filter((member) => !keys.setMember(set, member, NOTHING)).length;
  keys.save(set);
  return added;
}

/** Up to `count` different members, from a random place in the order of their hashes on. */
function pick(keys: Keyspace, set: Entry | undefined, count: number): Buffer[] {
  const picked: Buffer[] = [];
  const wanted = Math.min(count, set?.size ?? 0);
  for (const cursor of [randomInt(2 ** 32), 0]) {
    for (const { name } of keys.members(set, cursor)) {
      if (picked.length === wanted) break;
      picked.push(name);
    }
  }
  return picked;
}

type Operation = (keys: Keyspace, sets: (Entry | undefined)[]) => Buffer[];

const union: Operation = (keys, sets) => [
  ...new Map(sets.flatMap((set) => namesIn(keys, set)).map((name) => [name.toString("latin1"), name])).values(),
];
const intersection: Operation = (keys, [first, ...others]) =>
  namesIn(keys, first).filter((name) => others.every((set) => keys.member(set, name)));
const difference: Operation = (keys, [first, ...others]) =>
  namesIn(keys, first).filter((name) => !others.some((set) => keys.member(set, name)));

const apply = (operation: Operation, keys: Keyspace, names: Buffer[]): Buffer[] =>
  operation(
    keys,
    names.map((name) => keys.find(name, "set")),
  );
const showing = (operation: Operation): RawCommand<Needs> =>
  reading("key [key...]", (args, keys) => new Set(apply(operation, keys, args.rest())));
const storing = (operation: Operation): RawCommand<Needs> =>
  writing("destination key [key...]", (args, keys) => {
    const [name, members] = [args.bytes(), apply(operation, keys, args.rest())];
    return add(keys, keys.fresh(name, "set"), members);
  });

export const sets = {
  sadd: writing("key member [member...]", (args, keys) => add(keys, keys.obtain(args.bytes(), "set"), args.rest())),
  srem: writing("key member [member...]", (args, keys) => removeMembers(keys, "set", args.bytes(), args.rest())),
  smembers: reading("key", (args, keys) => new Set(namesIn(keys, keys.find(args.bytes(), "set")))),
  scard: reading("key", (args, keys) => keys.count(keys.find(args.bytes(), "set"))),
  sismember: reading("key member", (args, keys) => (keys.member(keys.find(args.bytes(), "set"), args.bytes()) ? 1 : 0)),
  smismember: reading("key member [member...]", (args, keys) => {
    const set = keys.find(args.bytes(), "set");
    return args.rest().map((member) => (keys.member(set, member) ? 1 : 0));
  }),
  sscan: reading("key cursor [option...]", (args, keys) =>
    scan(args, keys.members(keys.find(args.bytes(), "set"), cursorOf(args)), ({ name }) => [name]),
  ),
  smove: writing("source destination member", (args, keys) => {
    const [from, to, member] = args.rest();
    const source = keys.find(from, "set");
    if (source !== undefined) keys.find(to, "set");
    if (!keys.member(source, member)) return 0;
    if (!from.equals(to)) removeMembers(keys, "set", from, [member]);
    add(keys, keys.obtain(to, "set"), [member]);
    return 1;
  }),
  spop: writing("key [count]", (args, keys) => {
    const [name, count] = [args.bytes(), args.remaining > 0 ? Number(args.bigint()) : undefined];
    if (count !== undefined && count < 0) fail("value is out of range, must be positive");
    const picked = pick(keys, keys.find(name, "set"), count ?? 1);
    if (picked.length > 1) checkSendable(picked);
    removeMembers(keys, "set", name, picked);
    return count === undefined ? (picked[0] ?? null) : new Set(picked);
  }),
  srandmember: reading("key [count]", (args, keys) => {
    const [name, count] = [args.bytes(), args.remaining > 0 ? Number(args.bigint()) : undefined];
    const picked = pick(keys, keys.find(name, "set"), Math.abs(count ?? 1));
    if (count === undefined) return picked[0] ?? null;
    if (count < -MOST_PICKS) fail("value is out of range");
    return count >= 0 || picked.length === 0
      ? picked
      : Array.from({ length: -count }, () => picked[randomInt(picked.length)]);
  }),
  sunion: showing(union),
  sinter: showing(intersection),
  sdiff: showing(difference),
  sunionstore: storing(union),
  sinterstore: storing(intersection),
  sdiffstore: storing(difference),
};
