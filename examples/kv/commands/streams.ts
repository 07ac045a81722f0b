// Streams, without blocking and consumer groups.

import type { RawArguments, RawCommand, RespInput } from "respack";
import { flatMap, map, take } from "../../storage/sequences.js";
import type { Keyspace } from "../data/keyspace.js";
import { fieldsOf, type Id, type Item, LAST_ID, LAST_SEQUENCE, StreamLog } from "../data/stream-log.js";
import { fail, indexOf, type Needs, reading, writing, wrongCount } from "./kinds.js";

const ALL = Number.POSITIVE_INFINITY;

function streamAt(keys: Keyspace, name: Buffer): StreamLog | undefined {
  const entry = keys.find(name, "stream");
  return entry && new StreamLog(keys, entry);
}

const wordOf = (bytes: Buffer): string => bytes.toString("latin1", 0, 128);
const textOf = (id: Id): string => `${id >> 64n}-${id & LAST_SEQUENCE}`;
const itemsReply = (args: RawArguments, items: Iterable<Item>): RespInput =>
  args.collect(map(items, (item) => [textOf(item.id), [...fieldsOf(item)]]));

/** `missing` is the sequence number of an id that has none. */
function idIn(word: string, missing = 0n): Id {
  const [, time, sequence = missing] = /^(\d+)(?:-(\d+))?$/.exec(word) ?? [];
  if (time === undefined || BigInt(time) > LAST_SEQUENCE || BigInt(sequence) > LAST_SEQUENCE)
    fail("Invalid stream ID specified as stream command argument");
  return (BigInt(time) << 64n) | BigInt(sequence);
}

function boundIn(word: string, which: "start" | "end"): Id {
  if (word === "-" || word === "+") return word === "-" ? 0n : LAST_ID;
  const open = word.startsWith("(");
  const id = idIn(word.slice(Number(open)), which === "start" ? 0n : LAST_SEQUENCE);
  const bound = open ? id + (which === "start" ? 1n : -1n) : id;
  return bound >= 0n && bound <= LAST_ID ? bound : fail(`invalid ${which} ID for the interval`);
}

/** Says how many of a stream's items are to go. */
type Excess = (stream: StreamLog) => number;

/** Reads the options of XADD and XTRIM, up to the first word that is none. */
function trimOptions(args: RawArguments, adding: boolean): { excess?: Excess; creates: boolean } {
  let [creates, roughly] = [true, false];
  let [excess, limit]: [Excess?, number?] = [];
  for (;;) {
    if (adding && args.option("NOMKSTREAM")) {
      creates = false;
      continue;
    }
    const option = args.remaining > 1 ? args.option("MAXLEN", "MINID", "LIMIT") : undefined;
    if (option === undefined) break;
    if (option === "LIMIT") {
      limit = indexOf(args);
      if (limit < 0) fail("The LIMIT argument must be >= 0.");
      continue;
    }
    if (excess !== undefined) fail("syntax error, MAXLEN and MINID options at the same time are not compatible");
    roughly = args.remaining > 1 && args.option("~", "=") === "~";
    excess = excessOf(args, option);
  }
  if (!adding) args.end();
  if (limit && !excess) fail("syntax error, LIMIT cannot be used without specifying a trimming strategy");
  if (!adding && !excess) fail("syntax error, XTRIM must be called with a trimming strategy");
  if (limit !== undefined && !roughly) fail("syntax error, LIMIT cannot be used without the special ~ option");
  return { creates, excess: excess && ((stream) => Math.min(excess(stream), limit || ALL)) };
}

function excessOf(args: RawArguments, strategy: "MAXLEN" | "MINID"): Excess {
  if (strategy === "MINID") {
    const lowest = idIn(wordOf(args.bytes()));
    return (stream) => stream.countBelow(lowest);
  }
  const most = indexOf(args);
  return most < 0 ? fail("The MAXLEN argument must be >= 0.") : ({ entry }) => Math.max(0, entry.size - most);
}

/** Reads `*`, `time-*` or a whole id, and gives what makes the new id of the last one. */
function idMaker(word: string, now: number): (last: Id) => Id {
  const larger = (a: Id, b: Id): Id => (a > b ? a : b);
  if (word === "*") return (last) => larger(last + 1n, BigInt(now) << 64n);
  const id = idIn(word.replace(/^(\d+)-\*$/, "$1"));
  if (word.endsWith("*"))
    return (last) => (last >> 64n === id >> 64n && (last + 1n) >> 64n === id >> 64n ? last + 1n : id);
  return () => id;
}

const ranging = (down: boolean): RawCommand<Needs> =>
  reading(`key ${down ? "end start" : "start end"} [option...]`, (args, keys) => {
    const [name, first, second] = [args.bytes(), wordOf(args.bytes()), wordOf(args.bytes())];
    const [low, high] = [boundIn(down ? second : first, "start"), boundIn(down ? first : second, "end")];
    let count = ALL;
    while (args.remaining > 0)
      count = args.remaining > 1 && args.option("COUNT") ? indexOf(args) : fail("syntax error");
    const stream = streamAt(keys, name);
    if (stream === undefined) return [];
    return count <= 0 ? { type: "null-array" } : itemsReply(args, take(stream.items(low, high, down), count));
  });

function readOptions(args: RawArguments): { count: number } {
  let count = ALL;
  for (;;) {
    const option = (args.remaining > 1 && args.option("COUNT", "BLOCK", "STREAMS")) || fail("syntax error");
    if (option === "BLOCK") fail("XREAD cannot BLOCK in this store: ask again later instead");
    if (option === "STREAMS") return { count };
    count = Math.max(0, indexOf(args)) || ALL;
  }
}

export const streams = {
  xadd: writing("key id field value [argument...]", (args, keys) => {
    const [name, { excess, creates }] = [args.bytes(), trimOptions(args, true)];
    const word = args.remaining > 0 ? wordOf(args.bytes()) : wrongCount(args);
    const [makeId, fields] = [idMaker(word, keys.now), args.rest()];
    if (fields.length === 0 || fields.length % 2 !== 0) wrongCount(args);
    if (makeId(0n) === 0n) fail("The ID specified in XADD must be greater than 0-0");
    const stream = creates ? new StreamLog(keys, keys.obtain(name, "stream")) : streamAt(keys, name);
    if (stream === undefined) return null;
    if (stream.lastId === LAST_ID) fail("The stream has exhausted the last possible ID, unable to add more items");
    const id = makeId(stream.lastId);
    if (id <= stream.lastId) fail("The ID specified in XADD is equal or smaller than the target stream top item");
    stream.add(id, fields);
    if (excess !== undefined) stream.trim(excess(stream));
    stream.save();
    return textOf(id);
  }),
  xlen: reading("key", (args, keys) => keys.count(keys.find(args.bytes(), "stream"))),
  xrange: ranging(false),
  xrevrange: ranging(true),
  xread: reading("STREAMS key id [argument...]", (args, keys) => {
    const [{ count }, words] = [readOptions(args), args.rest()];
    if (words.length % 2 !== 0)
      fail("Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.");
    const wanted = words.slice(0, words.length / 2).flatMap((name, i) => {
      const [stream, word] = [streamAt(keys, name), wordOf(words[words.length / 2 + i])];
      const after = word === "$" ? LAST_ID : idIn(word);
      return stream === undefined || stream.items(after + 1n).next().done ? [] : [{ name, stream, after }];
    });
    if (wanted.length === 0) return { type: "null-array" };
    const pairs = map(wanted, ({ name, stream, after }) => [
      name,
      itemsReply(args, take(stream.items(after + 1n), count)),
    ]);
    return args.protocol === 3
      ? args.collect(
          flatMap(pairs, (pair) => pair),
          "map",
        )
      : args.collect(pairs);
  }),
  xdel: writing("key id [id...]", (args, keys) => {
    const stream = streamAt(keys, args.bytes());
    if (stream === undefined) return 0;
    const ids = args.rest().map((word) => idIn(wordOf(word)));
    const removed = ids.filter((id) => stream.remove(id)).length;
    if (removed > 0) stream.save();
    return removed;
  }),
  xtrim: writing("key MAXLEN|MINID threshold [argument...]", (args, keys) => {
    const [name, { excess }] = [args.bytes(), trimOptions(args, false)];
    const stream = streamAt(keys, name);
    const count = (stream && excess?.(stream)) ?? 0;
    if (stream === undefined || count === 0) return 0;
    stream.trim(count);
    stream.save();
    return count;
  }),
};
