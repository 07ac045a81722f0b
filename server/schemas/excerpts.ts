// Cuts a heavy value into light excerpts. Each has the form of the whole value, with a few neighbouring parts of one container.

import type { Entry, Extent } from "./extent.js";
import { UNNAMED_STEP } from "./standard.js";

type Path = (string | number)[];

export interface Excerpt {
  value: unknown;
  /** Gives the path in the whole value for an issue at `path`, or undefined if `path` is not within the parts on show. */
  locate(path: Path): Path | undefined;
}

/** A container as the entries that every excerpt keeps, and the entries that are shown a few at a time. */
interface Split {
  kept: Entry[];
  others: Iterable<Entry>;
  build(entries: Entry[]): unknown;
  /** Whether an entry is known by its position, which an excerpt changes. */
  positional: boolean;
}

function* numbered(items: Iterable<unknown>, from: number): Generator<Entry> {
  let index = 0;
  for (const item of items) if (index++ >= from) yield [index - 1, item];
}

function* entriesOf(object: object, keys: string[]): Generator<Entry> {
  for (const key of keys) yield [key, Reflect.get(object, key)];
}

/** An object with no more keys than this may be a struct of a schema that cannot be looked into, and keeps them all. */
const FEW_KEYS = 32;

function split(value: object, extent: Extent): Split {
  const values = (entries: Entry[]): unknown[] => entries.map(([, part]) => part);
  if (Array.isArray(value))
    return {
      kept: [...value.slice(0, extent.prefix).entries()],
      others: numbered(value, extent.prefix),
      build: values,
      positional: true,
    };
  if (value instanceof Set)
    return { kept: [], others: numbered(value, 0), build: (entries) => new Set(values(entries)), positional: true };
  if (value instanceof Map) return { kept: [], others: value, build: (entries) => new Map(entries), positional: false };
  const keys = extent.keysOf(value);
  const isKept = (key: string): boolean => keys.length <= FEW_KEYS || extent.names.has(key);
  return {
    kept: [...entriesOf(value, keys.filter(isKept))],
    others: entriesOf(
      value,
      keys.filter((key) => !isKept(key)),
    ),
    build: Object.fromEntries,
    positional: false,
  };
}

const STUB_COUNT = 16;

/** Stands in for a part that is not on show: the part itself if it is small, and otherwise an empty one of its kind. */
function stubOf(part: unknown, extent: Extent, depth: number): unknown {
  if (extent.count(part, STUB_COUNT, extent.depth - depth) <= STUB_COUNT) return part;
  return Array.isArray(part) ? [] : part instanceof Set ? new Set() : part instanceof Map ? new Map() : {};
}

/** Effect reads a Set as a list called `values`, and a Map as a list of pairs called `entries`. Those steps are not in the value. */
function withoutListSteps(path: Path, container: object, entries: Entry[]): Path {
  const [name, index] = path;
  if (typeof index !== "number") return path;
  if (container instanceof Set && name === "values") return path.slice(1);
  const isPair = container instanceof Map && name === "entries" && !container.has(name) && index < entries.length;
  return isPair ? [entries[index][0] as string | number, ...path.slice(3)] : path;
}

export function* excerptsOf(value: object, extent: Extent, depth = 0): Generator<Excerpt> {
  const { kept, others, build, positional } = split(value, extent);
  const stubs = kept.map(([key, part]): Entry => [key, stubOf(part, extent, depth + 1)]);
  const keptKeys = new Set(stubs.map(([key]) => key));

  const show = (shown: Entry[], inner?: Excerpt): Excerpt => {
    const byKey = new Map(shown);
    const entries = stubs.map(([key, stub]): Entry => [key, byKey.has(key) ? byKey.get(key) : stub]);
    entries.push(...shown.filter(([key]) => !keptKeys.has(key)));
    const locate = (path: Path): Path | undefined => {
      const [step, ...below] = withoutListSteps(path, value, entries);
      if (step === undefined) return undefined;
      // Some libraries do not say which item of a Set is wrong. Every item of such an excerpt is on show.
      if (value instanceof Set && typeof step !== "number") {
        const own = step === UNNAMED_STEP ? [step] : [];
        const within = [step, ...below].slice(own.length);
        const rest = inner === undefined ? within : inner.locate(within);
        return rest && [...own, ...rest];
      }
      const key = positional
        ? entries[step as number]?.[0]
        : shown.find(([each]) => String(each) === String(step))?.[0];
      const rest = byKey.has(key) ? (inner === undefined ? below : inner.locate(below)) : undefined;
      return rest && [key as string | number, ...rest];
    };
    return { value: build(entries), locate };
  };

  let shown: Entry[] = [];
  let count = 0;
  for (const entries of [kept, others]) {
    for (const [key, part] of entries) {
      const size = extent.count(part, extent.lightCount, extent.depth - depth - 1);
      if (count + size > extent.lightCount && shown.length > 0) {
        yield show(shown);
        [shown, count] = [[], 0];
      }
      if (size > extent.lightCount) {
        for (const inner of excerptsOf(part as object, extent, depth + 1)) yield show([[key, inner.value]], inner);
      } else {
        shown.push([key, part]);
        count += size;
      }
    }
  }
  if (shown.length > 0) yield show(shown);
}
