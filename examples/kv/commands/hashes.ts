// Hashes.

import { OK, type RawArguments } from "respack";
import { filter, flatMap, lengthOf, map } from "../../storage/sequences.js";
import type { Keyspace } from "../data/keyspace.js";
import { addFloat, addInteger, floatIn } from "../data/numbers.js";
import type { Member } from "../data/rows.js";
import { membersOf, sample } from "../data/sampling.js";
import {
  cursorOf,
  DELETES_WHOLE_KEYS,
  deleteWhole,
  fail,
  indexOf,
  momentOf,
  pairsOf,
  pairsReply,
  reading,
  scan,
  writing,
} from "./kinds.js";

const fieldsOf = (args: RawArguments, keys: Keyspace): Iterable<Member> =>
  keys.members(keys.find(args.bytes(), "hash"));
const nameOf = ({ name }: Member): Buffer => name;
const pairOf = ({ name, value }: Member): Buffer[] => [name, value];
const fieldOf = (args: RawArguments, keys: Keyspace): Member | undefined =>
  keys.member(keys.find(args.bytes(), "hash"), args.bytes());

/** Says how many of the fields are new. */
function setFields(keys: Keyspace, name: Buffer, pairs: [Buffer, Buffer][], expiresAt = 0): number {
  const hash = keys.obtain(name, "hash");
  const added = pairs.filter(([field, value]) => !keys.setMember(hash, field, value, expiresAt)).length;
  keys.save(hash);
  return added;
}

/** Changes a field, and keeps its expiry. */
function change(keys: Keyspace, name: Buffer, field: Buffer, how: (old: Buffer | undefined) => Buffer): Buffer {
  const old = keys.member(keys.find(name, "hash"), field);
  const value = how(old?.value);
  setFields(keys, name, [[field, value]], old?.expiresAt);
  return value;
}

function increment(args: RawArguments, keys: Keyspace): bigint {
  const [name, field, by] = [args.bytes(), args.bytes(), args.remaining > 0 ? args.bigint() : 1n];
  return BigInt(
    String(
      change(keys, name, field, (old) => Buffer.from(String(addInteger(old, by, "hash value is not an integer")))),
    ),
  );
}

/** Removes members of a hash or a set, and says how many there were. */
export function removeMembers(keys: Keyspace, type: "hash" | "set", name: Buffer, members: Iterable<Buffer>): number {
  const entry = keys.find(name, type);
  if (entry === undefined) return 0;
  const removed = lengthOf(
    filter(members, (member) => keys.member(entry, member) && keys.setMember(entry, member, undefined)),
  );
  if (removed > 0) keys.save(entry);
  return removed;
}

export const hashes = {
  hset: writing("key field value [field value...]", (args, keys) => {
    const name = args.bytes();
    // Redix's form: HSET key field value milliseconds.
    if (args.remaining !== 3) return setFields(keys, name, pairsOf(args));
    return setFields(keys, name, [[args.bytes(), args.bytes()]], momentOf(args, args.bigint(), 1n, keys.now));
  }),
  hmset: writing("key field value [field value...]", (args, keys) => {
    setFields(keys, args.bytes(), pairsOf(args));
    return OK;
  }),
  hsetnx: writing("key field value", (args, keys) => {
    const [name, field, value] = args.rest();
    return keys.member(keys.find(name, "hash"), field) ? 0 : setFields(keys, name, [[field, value]]);
  }),
  hget: reading("key field", (args, keys) => fieldOf(args, keys)?.value ?? null),
  hmget: reading("key field [field...]", (args, keys) => {
    const hash = keys.find(args.bytes(), "hash");
    return args.collect(map(args.rest(), (field) => keys.member(hash, field)?.value ?? null));
  }),
  hexists: reading("key [field]", (args, keys) =>
    (args.remaining === 1 ? keys.find(args.bytes(), "hash") : fieldOf(args, keys)) ? 1 : 0,
  ),
  hstrlen: reading("key field", (args, keys) => fieldOf(args, keys)?.value.length ?? 0),
  hlen: reading("key", (args, keys) => keys.count(keys.find(args.bytes(), "hash"))),
  hgetall: reading("key", (args, keys) => args.collect(flatMap(fieldsOf(args, keys), pairOf), "map")),
  hkeys: reading("key", (args, keys) => args.collect(map(fieldsOf(args, keys), nameOf))),
  hvals: reading("key", (args, keys) => args.collect(map(fieldsOf(args, keys), ({ value }) => value))),
  hscan: reading("key cursor [option...]", (args, keys) => {
    const [name, cursor] = [args.bytes(), cursorOf(args)];
    return scan(args, keys.members(keys.find(name, "hash"), cursor), pairOf, "NOVALUES");
  }),
  hrandfield: reading("key [count] [WITHVALUES...]", (args, keys) => {
    const [name, count] = [args.bytes(), args.remaining > 0 ? indexOf(args) : undefined];
    const withValues = args.option("WITHVALUES");
    args.end();
    const picked = sample(membersOf(keys, keys.find(name, "hash")), count ?? 1);
    if (count === undefined) return [...picked][0]?.name ?? null;
    return withValues ? pairsReply(args, map(picked, pairOf)) : args.collect(map(picked, nameOf));
  }),
  hdel: writing(DELETES_WHOLE_KEYS ? "key [field...]" : "key field [field...]", (args, keys) =>
    args.remaining === 1 ? deleteWhole(args, keys, "hash") : removeMembers(keys, "hash", args.bytes(), args.rest()),
  ),
  hincrby: writing("key field by", increment),
  hincr: writing("key field [by]", increment),
  hincrbyfloat: writing("key field by", (args, keys) => {
    const [name, field, by] = [args.bytes(), args.bytes(), args.bytes()];
    if (!Number.isFinite(floatIn(by) ?? fail("value is not a valid float"))) fail("value is NaN or Infinity");
    return change(keys, name, field, (old) => addFloat(old, by, "hash value is not a float"));
  }),
};
