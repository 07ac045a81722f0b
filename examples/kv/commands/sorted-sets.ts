// Sorted sets.

import type { RawArguments, RawCommand, RespInput } from "respack";
import { map } from "../../storage/sequences.js";
import type { Keyspace } from "../data/keyspace.js";
import { floatIn, integerIn, optionalCount } from "../data/numbers.js";
import { Ranking, type Scored } from "../data/ranking.js";
import {
  checkRewrite,
  cursorOf,
  fail,
  indexOf,
  type Needs,
  pairsReply,
  reading,
  scan,
  sendable,
  span,
  writing,
} from "./kinds.js";

/** Fewer than a list's items, since each member has several rows. */
const MOST_REMOVED = 100_000;

/** Where a range starts, as a rank from the lowest score, and how long it is. */
type Ranks = [from: number, count: number];
/** A range that has been read from the arguments, and still has to be found in a set. */
type Range = (set: Ranking) => Ranks;

function rankingAt(keys: Keyspace, name: Buffer): Ranking | undefined {
  const entry = keys.find(name, "zset");
  return entry && new Ranking(keys, entry);
}

const double = (value: number | undefined): RespInput => (value === undefined ? null : { type: "double", value });
const withScore = ({ name, score }: Scored): RespInput[] => [name, double(score)];

function byRank(start: number, stop: number, down: boolean): Range {
  return ({ entry: { size } }) => {
    const [from, count] = span(size, start, stop);
    return [down ? size - from - count : from, count];
  };
}

function byScore(min: Buffer, max: Buffer): Range {
  const [low, high] = [min, max].map((bound) => {
    const open = bound.toString("latin1", 0, 1) === "(";
    return { open, score: floatIn(bound.subarray(Number(open))) ?? fail("min or max is not a float") };
  });
  return (set) => {
    const from = set.countBelow(low.score, low.open);
    return [from, Math.max(0, set.countBelow(high.score, !high.open) - from)];
  };
}

const membersIn = (set: Ranking, [from, count]: Ranks, down: boolean): Iterable<Scored> =>
  set.range(down ? from + count - 1 : from, count, down);

function removeRange(keys: Keyspace, set: Ranking, ranks: Ranks): number {
  const [, count] = ranks;
  if (count === set.entry.size) keys.delete(set.entry);
  else if (count > 0) {
    checkRewrite(count, MOST_REMOVED);
    for (const member of membersIn(set, ranks, false)) set.remove(member);
    keys.save(set.entry);
  }
  return count;
}

function add(keys: Keyspace, name: Buffer, members: Scored[], options: Set<string>): RespInput {
  const entry = options.has("XX") ? keys.find(name, "zset") : keys.obtain(name, "zset");
  if (entry === undefined) return options.has("INCR") ? null : 0;
  const set = new Ranking(keys, entry);
  let [added, changed] = [0, 0];
  let result: number | undefined;
  for (const member of members) {
    const old = set.scoreOf(member.name);
    if (options.has(old === undefined ? "XX" : "NX")) continue;
    const score = member.score + (options.has("INCR") ? (old ?? 0) : 0);
    if (Number.isNaN(score)) fail("resulting score is not a number (NaN)");
    if (old !== undefined && ((options.has("GT") && score <= old) || (options.has("LT") && score >= old))) continue;
    result = score;
    if (score === old) continue;
    if (old === undefined) added++;
    else set.remove({ name: member.name, score: old });
    set.add({ name: member.name, score });
    changed++;
  }
  if (changed > 0) keys.save(entry);
  return options.has("INCR") ? double(result) : options.has("CH") ? changed : added;
}

function addOptions(args: RawArguments): Set<string> {
  const options = new Set<string>();
  const next = (): string | undefined => args.option("NX", "XX", "GT", "LT", "CH", "INCR");
  for (let option = next(); option !== undefined; option = next()) options.add(option);
  if (args.remaining === 0 || args.remaining % 2 !== 0) fail("syntax error");
  if (options.has("NX") && options.has("XX")) fail("XX and NX options at the same time are not compatible");
  if (["NX", "GT", "LT"].filter((option) => options.has(option)).length > 1)
    fail("GT, LT, and/or NX options at the same time are not compatible");
  if (options.has("INCR") && args.remaining > 2) fail("INCR option supports a single increment-element pair");
  return options;
}

const scoredOf = (args: RawArguments): Scored => ({ score: args.float(), name: args.bytes() });

/** ZRANGE takes BYSCORE and REV as options. Its older forms have them in their names, as `fixed`. */
const ranging = (fixed?: { scores: boolean; down: boolean }): RawCommand<Needs> =>
  reading("key start stop [option...]", (args, keys) => {
    const [name, start, stop] = [args.bytes(), args.bytes(), args.bytes()];
    let { scores = false, down = false } = fixed ?? {};
    let [withScores, offset, limit] = [false, 0, -1];
    while (args.remaining > 0) {
      const option = args.option("WITHSCORES", "LIMIT", "REV", "BYSCORE", "BYLEX");
      if (option === "WITHSCORES") withScores = true;
      else if (option === "LIMIT" && args.remaining > 1) [offset, limit] = [indexOf(args), indexOf(args)];
      else if (option === "REV" && !fixed && !down) down = true;
      else if (option === "BYSCORE" && !fixed && !scores) scores = true;
      else fail(option === "BYLEX" && !fixed ? "BYLEX is not supported: use ranks or BYSCORE" : "syntax error");
    }
    if (!scores && limit !== -1)
      fail("syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX");
    const range = scores
      ? byScore(down ? stop : start, down ? start : stop)
      : byRank(rankIn(start), rankIn(stop), down);
    const set = rankingAt(keys, name);
    if (set === undefined) return [];
    const members = membersIn(set, scores ? limited(range(set), offset, limit, down) : range(set), down);
    return withScores ? pairsReply(args, map(members, withScore)) : args.collect(map(members, (each) => each.name));
  });

const rankIn = (word: Buffer): number => Number(integerIn(word) ?? fail("value is not an integer or out of range"));

/** A negative offset leaves nothing, and a negative limit is none. */
function limited([from, count]: Ranks, offset: number, limit: number, down: boolean): Ranks {
  const kept = offset < 0 ? 0 : Math.max(0, Math.min(count - offset, limit < 0 ? count : limit));
  return [down ? from + count - offset - kept : from + offset, kept];
}

const ranked = (down: boolean): RawCommand<Needs> =>
  reading("key member", (args, keys) => {
    const [set, name] = [rankingAt(keys, args.bytes()), args.bytes()];
    const score = set?.scoreOf(name);
    if (set === undefined || score === undefined) return null;
    const rank = set.rankOf({ name, score });
    return down ? set.entry.size - 1 - rank : rank;
  });

const popping = (down: boolean): RawCommand<Needs> =>
  writing("key [count...]", (args, keys) => {
    if (args.remaining > 2) fail("syntax error");
    const [name, count] = [args.bytes(), optionalCount(args)];
    const set = rankingAt(keys, name);
    if (set === undefined || count === 0) return [];
    const ranks = byRank(0, (count ?? 1) - 1, down)(set);
    const pairs = map(membersIn(set, ranks, down), withScore);
    const reply = sendable(() => (count === undefined ? args.collect([...pairs][0]) : pairsReply(args, pairs)));
    removeRange(keys, set, ranks);
    return reply;
  });

const removing = (rangeOf: (args: RawArguments) => Range): RawCommand<Needs> =>
  writing("key start stop", (args, keys) => {
    const [name, range] = [args.bytes(), rangeOf(args)];
    const set = rankingAt(keys, name);
    return set === undefined ? 0 : removeRange(keys, set, range(set));
  });

export const sortedSets = {
  zadd: writing("key score member [argument...]", (args, keys) => {
    const [name, options] = [args.bytes(), addOptions(args)];
    return add(
      keys,
      name,
      Array.from({ length: args.remaining / 2 }, () => scoredOf(args)),
      options,
    );
  }),
  zincrby: writing("key by member", (args, keys) => add(keys, args.bytes(), [scoredOf(args)], new Set(["INCR"]))),
  zscore: reading("key member", (args, keys) => double(rankingAt(keys, args.bytes())?.scoreOf(args.bytes()))),
  zmscore: reading("key member [member...]", (args, keys) => {
    const set = rankingAt(keys, args.bytes());
    return args.rest().map((name) => double(set?.scoreOf(name)));
  }),
  zrank: ranked(false),
  zrevrank: ranked(true),
  zcard: reading("key", (args, keys) => keys.count(keys.find(args.bytes(), "zset"))),
  zcount: reading("key min max", (args, keys) => {
    const [name, range] = [args.bytes(), byScore(args.bytes(), args.bytes())];
    const set = rankingAt(keys, name);
    return set === undefined ? 0 : range(set)[1];
  }),
  zrange: ranging(),
  zrevrange: ranging({ scores: false, down: true }),
  zrangebyscore: ranging({ scores: true, down: false }),
  zrevrangebyscore: ranging({ scores: true, down: true }),
  zrem: writing("key member [member...]", (args, keys) => {
    const set = rankingAt(keys, args.bytes());
    if (set === undefined) return 0;
    const { size } = set.entry;
    for (const name of args.rest()) {
      const score = set.scoreOf(name);
      if (score !== undefined) set.remove({ name, score });
    }
    if (set.entry.size < size) keys.save(set.entry);
    return size - set.entry.size;
  }),
  zremrangebyrank: removing((args) => byRank(indexOf(args), indexOf(args), false)),
  zremrangebyscore: removing((args) => byScore(args.bytes(), args.bytes())),
  zpopmin: popping(false),
  zpopmax: popping(true),
  zscan: reading("key cursor [option...]", (args, keys) => {
    const [name, cursor] = [args.bytes(), cursorOf(args)];
    return scan(args, keys.members(keys.find(name, "zset"), cursor), (member) => [
      member.name,
      String(member.value.readDoubleBE()).replace("Infinity", "inf"),
    ]);
  }),
};
