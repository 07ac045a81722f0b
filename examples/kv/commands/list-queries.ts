// The commands that read lists, with Redix's searches and sums.

import { RE2JS } from "re2js";
import type { RawArguments, RawCommand, RespInput } from "respack";
import { filter, lengthOf, take } from "../../storage/sequences.js";
import type { Keyspace } from "../data/keyspace.js";
import { indexFrom, itemsOf } from "../data/list-items.js";
import { countOf, decimal, numberIn } from "../data/numbers.js";
import type { Entry } from "../data/rows.js";
import { fail, indexOf, matcherOf, type Needs, reading, span } from "./kinds.js";

const LONGEST_EXPRESSION = 512;
/** Matching takes up to one move for each byte and each instruction of the expression, and cannot be interrupted. */
const [MOST_INSTRUCTIONS, MOST_MOVES, MOVES_PER_STEP] = [5000, 2 ** 28, 64];

const listOf = (args: RawArguments, keys: Keyspace): Entry | undefined => keys.find(args.bytes(), "list");

/** Items that are no numbers are passed over. */
const summing = (
  combine: (a: number, b: number) => number,
  finish: (total: number, count: number) => number = (total) => total,
  empty: RespInput = null,
): RawCommand<Needs> =>
  reading("key", (args, keys) => {
    let [total, count] = [0, 0];
    for (const item of itemsOf(keys, listOf(args, keys))) {
      const n = numberIn(item);
      if (n !== undefined) total = count++ === 0 ? n : combine(total, n);
    }
    return count === 0 ? empty : decimal(finish(total, count));
  });

const add = (a: number, b: number): number => a + b;

function compile(source: Buffer): RE2JS {
  if (source.length > LONGEST_EXPRESSION) fail(`a regular expression may be at most ${LONGEST_EXPRESSION} bytes long`);
  try {
    return RE2JS.compile(source.toString());
  } catch (error) {
    return fail((error as Error).message);
  }
}

function expressionMatcher(keys: Keyspace, source: Buffer): (item: Buffer) => boolean {
  const expression = compile(source);
  const instructions = expression.programSize();
  if (instructions > MOST_INSTRUCTIONS) fail("the regular expression repeats too much: use smaller counts");
  return (item) => {
    const moves = item.length * instructions;
    if (moves > MOST_MOVES) fail(`an item of ${item.length} bytes is too long for this regular expression`);
    keys.storage.spend(moves / MOVES_PER_STEP);
    return expression.test(item);
  };
}

function search(args: RawArguments, keys: Keyspace): Iterable<Buffer> {
  const [list, needle, isExpression] = [listOf(args, keys), args.bytes(), args.option("REGEX")];
  args.end();
  if (isExpression) return filter(itemsOf(keys, list), expressionMatcher(keys, needle));
  const matches = matcherOf(needle);
  return filter(itemsOf(keys, list), (item) => item.includes(needle) || matches(item));
}

function* positions(keys: Keyspace, list: Entry, value: Buffer, rank: number, reach: number): Generator<number> {
  const end = rank < 0 ? "RIGHT" : "LEFT";
  let [distance, found] = [0, 0];
  for (const item of itemsOf(keys, list, end, 0, reach)) {
    if (item.equals(value) && ++found >= Math.abs(rank)) yield indexFrom(list, end, distance);
    distance++;
  }
}

const llen = reading("key", (args, keys) => keys.count(listOf(args, keys)));

export const listQueries = {
  llen,
  lrange: reading("key start stop", (args, keys) => {
    const [name, start, stop] = [args.bytes(), indexOf(args), indexOf(args)];
    const list = keys.find(name, "list");
    return args.collect(itemsOf(keys, list, "LEFT", ...span(keys.count(list), start, stop)));
  }),
  lindex: reading("key index", (args, keys) => {
    const list = listOf(args, keys);
    const index = list ? indexOf(args) : 0;
    const [item = null] = itemsOf(keys, list, "LEFT", ...span(keys.count(list), index, index));
    return item;
  }),
  lpos: reading("key value [option...]", (args, keys) => {
    const [name, value] = [args.bytes(), args.bytes()];
    let [rank, reach] = [1, 0];
    let count: number | undefined;
    while (args.remaining > 0) {
      const option = (args.remaining > 1 && args.option("RANK", "COUNT", "MAXLEN")) || fail("syntax error");
      if (option === "COUNT") count = countOf(args, 0, "COUNT can't be negative");
      else if (option === "MAXLEN") reach = countOf(args, 0, "MAXLEN can't be negative");
      else rank = indexOf(args);
      if (rank === 0)
        fail(
          "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
        );
    }
    const list = keys.find(name, "list");
    const found = list ? positions(keys, list, value, rank, reach || list.size) : [];
    if (count !== undefined) return args.collect(count === 0 ? found : take(found, count));
    const [first = null] = found;
    return first;
  }),

  lgetall: reading("key [offset] [size]", (args, keys) => {
    const list = listOf(args, keys);
    const [offset, size] = [args.remaining > 0 ? args.integer() : 0, args.remaining > 0 ? args.integer() : undefined];
    if (offset < 0 || Number(size) < 0) fail("value is out of range, must be positive");
    return args.collect(itemsOf(keys, list, "LEFT", offset, size));
  }),
  lcount: llen,
  lsum: summing(add, undefined, "0"),
  lavg: summing(add, (total, count) => total / count),
  lmin: summing(Math.min),
  lmax: summing(Math.max),
  lsrch: reading("key text-or-pattern [REGEX]", (args, keys) => args.collect(search(args, keys))),
  lsrchcount: reading("key text-or-pattern [REGEX]", (args, keys) => lengthOf(search(args, keys))),
};
