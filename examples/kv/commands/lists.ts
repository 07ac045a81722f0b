// The commands that change lists.

import { OK, type RawArguments, type RawCommand, type RespInput } from "respack";
import type { Keyspace } from "../data/keyspace.js";
import { cut, type End, grow, indexFrom, itemsOf, setItem } from "../data/list-items.js";
import { countOf, keysOf, optionalCount } from "../data/numbers.js";
import type { Entry } from "../data/rows.js";
import {
  checkRewrite,
  DELETES_WHOLE_KEYS,
  deleteWhole,
  fail,
  indexOf,
  type Needs,
  sendable,
  span,
  writing,
  wrongCount,
} from "./kinds.js";

const endOf = (args: RawArguments): End => args.option("LEFT", "RIGHT") ?? fail("syntax error");
const opposite = (end: End): End => (end === "LEFT" ? "RIGHT" : "LEFT");

function push(keys: Keyspace, list: Entry, end: End, values: Buffer[]): number {
  for (const value of values) {
    grow(list, end, 1);
    setItem(keys, list, indexFrom(list, end, 0), value);
  }
  if (values.length > 0) keys.save(list);
  return list.size;
}

function pop(
  keys: Keyspace,
  list: Entry,
  end: End,
  most: number,
  reply: (items: Iterable<Buffer>) => RespInput,
): RespInput {
  const result = sendable(() => reply(itemsOf(keys, list, end, 0, most)));
  cut(keys, list, end, Math.min(most, list.size));
  if (most > 0) keys.save(list);
  return result;
}

const pushing = (end: End, create: boolean): RawCommand<Needs> =>
  writing("key value [value...]", (args, keys) => {
    const list = create ? keys.obtain(args.bytes(), "list") : keys.find(args.bytes(), "list");
    return list ? push(keys, list, end, args.rest()) : 0;
  });

const popping = (end: End): RawCommand<Needs> =>
  writing("key [count]", (args, keys) => {
    const [name, count] = [args.bytes(), optionalCount(args)];
    const list = keys.find(name, "list");
    if (list === undefined) return count === undefined ? null : { type: "null-array" };
    return pop(keys, list, end, count ?? 1, count === undefined ? ([item]) => item : (items) => args.collect(items));
  });

function move(keys: Keyspace, from: Buffer, to: Buffer, fromEnd: End, toEnd: End): RespInput {
  const source = keys.find(from, "list");
  if (source === undefined) return null;
  const target = from.equals(to) ? source : keys.obtain(to, "list");
  const [item] = itemsOf(keys, source, fromEnd);
  cut(keys, source, fromEnd, 1);
  push(keys, target, toEnd, [item]);
  keys.save(source);
  return item;
}

/** Closes the gaps from whichever end has fewer items to move. */
function removeEqual(keys: Keyspace, list: Entry, from: End, most: number, value: Buffer): number {
  let [found, first, last, distance] = [0, 0, 0, 0];
  for (const item of itemsOf(keys, list, from)) {
    if (item.equals(value)) {
      if (found === 0) first = distance;
      last = distance;
      if (++found === most) break;
    }
    distance++;
  }
  if (found === 0) return 0;
  // The items that move are those between the shrinking end and the match that is farthest from it.
  const [shrinking, reach] = last + 1 <= list.size - first ? [from, last + 1] : [opposite(from), list.size - first];
  checkRewrite(reach - found);
  let [left, target] = [found, reach];
  for (const item of reach > found ? itemsOf(keys, list, opposite(shrinking), list.size - reach) : []) {
    if (left > 0 && item.equals(value)) left--;
    else setItem(keys, list, indexFrom(list, shrinking, --target), item);
  }
  cut(keys, list, shrinking, found);
  keys.save(list);
  return found;
}

function insert(keys: Keyspace, list: Entry, index: number, value: Buffer): number {
  const [end, moving]: [End, number] = index < list.size - index ? ["LEFT", index] : ["RIGHT", list.size - index];
  checkRewrite(moving);
  let distance = -1;
  for (const item of itemsOf(keys, list, end, 0, moving)) setItem(keys, list, indexFrom(list, end, distance++), item);
  grow(list, end, 1);
  setItem(keys, list, index, value);
  keys.save(list);
  return list.size;
}

export const lists = {
  lpush: pushing("LEFT", true),
  rpush: pushing("RIGHT", true),
  lpushx: pushing("LEFT", false),
  rpushx: pushing("RIGHT", false),
  lpop: popping("LEFT"),
  rpop: popping("RIGHT"),
  lmpop: writing("numkeys key LEFT|RIGHT [argument...]", (args, keys) => {
    const [names, end] = [keysOf(args, "syntax error"), endOf(args)];
    const count = args.remaining > 1 && args.option("COUNT") ? countOf(args, 1, "count should be greater than 0") : 1;
    args.end();
    for (const name of names) {
      const list = keys.find(name, "list");
      if (list !== undefined) return pop(keys, list, end, count, (items) => args.collect([name, args.collect(items)]));
    }
    return { type: "null-array" };
  }),
  lmove: writing("source destination LEFT|RIGHT LEFT|RIGHT", (args, keys) =>
    move(keys, args.bytes(), args.bytes(), endOf(args), endOf(args)),
  ),
  rpoplpush: writing("source destination", (args, keys) => move(keys, args.bytes(), args.bytes(), "RIGHT", "LEFT")),
  lset: writing("key index value", (args, keys) => {
    const [list, index] = [keys.find(args.bytes(), "list") ?? fail("no such key"), indexOf(args)];
    const [from, count] = span(list.size, index, index);
    setItem(keys, list, count === 1 ? from : fail("index out of range"), args.bytes());
    keys.save(list);
    return OK;
  }),
  ltrim: writing("key start stop", (args, keys) => {
    const [name, start, stop] = [args.bytes(), indexOf(args), indexOf(args)];
    const list = keys.find(name, "list");
    if (list === undefined) return OK;
    const [from, count] = span(list.size, start, stop);
    cut(keys, list, "LEFT", from);
    cut(keys, list, "RIGHT", list.size - count);
    keys.save(list);
    return OK;
  }),
  lrem: writing(DELETES_WHOLE_KEYS ? "key [count] [value]" : "key count value", (args, keys) => {
    if (args.remaining < 3) return args.remaining === 1 ? deleteWhole(args, keys, "list") : wrongCount(args);
    const [name, count, value] = [args.bytes(), indexOf(args), args.bytes()];
    const list = keys.find(name, "list");
    return list ? removeEqual(keys, list, count < 0 ? "RIGHT" : "LEFT", Math.abs(count), value) : 0;
  }),
  linsert: writing("key BEFORE|AFTER pivot value", (args, keys) => {
    const [name, side, pivot] = [args.bytes(), args.option("BEFORE", "AFTER") ?? fail("syntax error"), args.bytes()];
    const list = keys.find(name, "list");
    if (list === undefined) return 0;
    let index = Number(side === "AFTER");
    for (const item of itemsOf(keys, list)) {
      if (item.equals(pivot)) return insert(keys, list, index, args.bytes());
      index++;
    }
    return -1;
  }),
  lpushu: writing("key value [value...]", (args, keys) => {
    const list = keys.obtain(args.bytes(), "list");
    const absent = new Map(args.rest().map((value) => [value.toString("latin1"), value]));
    for (const item of itemsOf(keys, list)) if (absent.delete(item.toString("latin1")) && absent.size === 0) break;
    return push(keys, list, "LEFT", [...absent.values()]);
  }),
};
