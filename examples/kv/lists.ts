// Lists, with Redix's searches and sums.

import { OK, type RawArguments, type RawCommand, type RespInput } from "respack";
import { checkSendable, decimal, fail, matcherOf, type Needs, numberIn, reading, writing } from "./command-kinds.js";
import type { Entry, Keyspace } from "./keyspace.js";

type End = "LEFT" | "RIGHT";

const listOf = (args: RawArguments, keys: Keyspace): Entry | undefined => keys.find(args.bytes(), "list");
const indexOf = (args: RawArguments): number => Number(args.bigint());

function push(keys: Keyspace, list: Entry, end: End, values: Buffer[]): number {
  for (const value of values) {
    if (end === "LEFT") list.head--;
    keys.setItem(list, end === "LEFT" ? 0 : list.size, value);
    list.size++;
  }
  keys.save(list);
  return list.size;
}

/** The list is still to be saved. */
function take(keys: Keyspace, list: Entry, end: End, most: number): Buffer[] {
  const count = Math.min(most, list.size);
  const from = end === "LEFT" ? 0 : list.size - count;
  const taken = [...keys.items(list, from, count)];
  for (let i = 0; i < count; i++) keys.setItem(list, from + i, undefined);
  list.size -= count;
  if (end === "LEFT") list.head += count;
  return end === "LEFT" ? taken : taken.reverse();
}

function rewrite(keys: Keyspace, list: Entry, values: Buffer[]): number {
  keys.clear(list);
  return push(keys, list, "RIGHT", values);
}

/** Where a range of Redis's indexes starts, and how long it is. */
function span(size: number, start: number, stop: number): [from: number, count: number] {
  const from = Math.min(size, Math.max(0, start < 0 ? size + start : start));
  return [from, Math.max(0, Math.min(size - 1, stop < 0 ? size + stop : stop) - from + 1)];
}

const pushing = (end: End, create: boolean): RawCommand<Needs> =>
  writing("key value [value...]", (args, keys) => {
    const list = create ? keys.obtain(args.bytes(), "list") : listOf(args, keys);
    return list ? push(keys, list, end, args.rest()) : 0;
  });

const popping = (end: End): RawCommand<Needs> =>
  writing("key [count]", (args, keys) => {
    const [name, count] = [args.bytes(), args.remaining > 0 ? indexOf(args) : undefined];
    if (count !== undefined && count < 0) fail("value is out of range, must be positive");
    const list = keys.find(name, "list");
    if (list === undefined) return count === undefined ? null : { type: "null-array" };
    if (count !== undefined && count > 1)
      checkSendable(
        keys.items(list, ...(end === "LEFT" ? span(list.size, 0, count - 1) : span(list.size, -count, -1))),
      );
    const taken = take(keys, list, end, count ?? 1);
    keys.save(list);
    return count === undefined ? taken[0] : taken;
  });

function move(keys: Keyspace, from: Buffer, to: Buffer, fromEnd: End, toEnd: End): RespInput {
  const source = keys.find(from, "list");
  if (source === undefined) return null;
  const target = from.equals(to) ? source : keys.obtain(to, "list");
  const taken = take(keys, source, fromEnd, 1);
  push(keys, target, toEnd, taken);
  keys.save(source);
  return taken[0];
}

const endOf = (args: RawArguments): End => args.option("LEFT", "RIGHT") ?? fail("syntax error");

/** Items that are no numbers are passed over. */
const summing = (how: (numbers: number[]) => number, empty: RespInput = null): RawCommand<Needs> =>
  reading("key", (args, keys) => {
    const numbers = Array.from(keys.items(listOf(args, keys)), numberIn).filter((n) => n !== undefined);
    return numbers.length === 0 ? empty : decimal(how(numbers));
  });

const sum = (numbers: number[]): number => numbers.reduce((a, b) => a + b);

function search(args: RawArguments, keys: Keyspace): Buffer[] {
  const [list, needle] = [listOf(args, keys), args.bytes()];
  const matches = matcherOf(needle);
  return [...keys.items(list)].filter((item) => item.includes(needle) || matches(item));
}

const llen = reading("key", (args, keys) => keys.count(listOf(args, keys)));

export const lists = {
  lpush: pushing("LEFT", true),
  rpush: pushing("RIGHT", true),
  lpushx: pushing("LEFT", false),
  rpushx: pushing("RIGHT", false),
  lpop: popping("LEFT"),
  rpop: popping("RIGHT"),
  lmove: writing("source destination LEFT|RIGHT LEFT|RIGHT", (args, keys) =>
    move(keys, args.bytes(), args.bytes(), endOf(args), endOf(args)),
  ),
  rpoplpush: writing("source destination", (args, keys) => move(keys, args.bytes(), args.bytes(), "RIGHT", "LEFT")),
  llen,
  lrange: reading("key start stop", (args, keys) => {
    const [name, start, stop] = [args.bytes(), indexOf(args), indexOf(args)];
    const list = keys.find(name, "list");
    return [...keys.items(list, ...span(keys.count(list), start, stop))];
  }),
  lindex: reading("key index", (args, keys) => {
    const list = listOf(args, keys);
    const index = list ? indexOf(args) : 0;
    return [...keys.items(list, ...span(keys.count(list), index, index))][0] ?? null;
  }),
  lset: writing("key index value", (args, keys) => {
    const [list, index] = [listOf(args, keys) ?? fail("no such key"), indexOf(args)];
    const [from, count] = span(list.size, index, index);
    keys.setItem(list, count === 1 ? from : fail("index out of range"), args.bytes());
    return OK;
  }),
  ltrim: writing("key start stop", (args, keys) => {
    const [name, start, stop] = [args.bytes(), indexOf(args), indexOf(args)];
    const list = keys.find(name, "list");
    if (list === undefined) return OK;
    const [from, count] = span(list.size, start, stop);
    take(keys, list, "LEFT", from);
    take(keys, list, "RIGHT", list.size - count);
    keys.save(list);
    return OK;
  }),
  lrem: writing("key count value", (args, keys) => {
    const [name, count, value] = [args.bytes(), indexOf(args), args.bytes()];
    const list = keys.find(name, "list");
    const items = [...keys.items(list)];
    const places = [...items.keys()].filter((i) => items[i].equals(value));
    const doomed = new Set(count > 0 ? places.slice(0, count) : places.slice(count));
    if (list && doomed.size > 0)
      rewrite(
        keys,
        list,
        items.filter((_, i) => !doomed.has(i)),
      );
    return doomed.size;
  }),
  linsert: writing("key BEFORE|AFTER pivot value", (args, keys) => {
    const [name, side, pivot] = [args.bytes(), args.option("BEFORE", "AFTER") ?? fail("syntax error"), args.bytes()];
    const list = keys.find(name, "list");
    const items = [...keys.items(list)];
    const place = items.findIndex((item) => item.equals(pivot));
    if (list === undefined || place < 0) return list ? -1 : 0;
    return rewrite(keys, list, items.toSpliced(place + Number(side === "AFTER"), 0, args.bytes()));
  }),

  lpushu: writing("key value [value...]", (args, keys) => {
    const list = keys.obtain(args.bytes(), "list");
    const present = new Set(Array.from(keys.items(list), (item) => item.toString("latin1")));
    const isNew = (value: Buffer): boolean => present.size < present.add(value.toString("latin1")).size;
    return push(keys, list, "LEFT", args.rest().filter(isNew));
  }),
  lgetall: reading("key [offset] [size]", (args, keys) => {
    const list = listOf(args, keys);
    const [offset, size] = [args.remaining > 0 ? args.integer() : 0, args.remaining > 0 ? args.integer() : undefined];
    return offset < 0 || Number(size) < 0
      ? fail("value is out of range, must be positive")
      : [...keys.items(list, offset, size)];
  }),
  lcount: llen,
  lsum: summing(sum, "0"),
  lavg: summing((numbers) => sum(numbers) / numbers.length),
  lmin: summing((numbers) => numbers.reduce((a, b) => Math.min(a, b))),
  lmax: summing((numbers) => numbers.reduce((a, b) => Math.max(a, b))),
  lsrch: reading("key text-or-pattern", search),
  lsrchcount: reading("key text-or-pattern", (args, keys) => search(args, keys).length),
};
