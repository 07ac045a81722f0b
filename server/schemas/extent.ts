// How much work a value can cause under one schema: which of its parts the schema reads, and how many issues each can raise.

import { allIn, childrenOf, choicesOf, either, isContainer, mayBe, type Outline } from "./outline.js";

/** About how many issues a validation may make without being watched. They take some 10 MB. */
const MOST_ISSUES = 20_000;
/** The issues that one value is taken to raise under a schema that cannot be looked into. */
const OPAQUE_WIDTH = 200;
const MOST_DEPTH = 1000;
/** Under a recursive schema, a value that nests deeper than this is watched, however small it is. */
const UNWATCHED_DEPTH = 6;

export type Entry = [key: unknown, value: unknown];

/** Whether a schema may read a value part by part. */
export function hasParts(value: unknown): value is object {
  if (typeof value !== "object" || value === null) return false;
  if (Array.isArray(value) || value.constructor === Object) return true;
  return value instanceof Set || value instanceof Map || Object.prototype.toString.call(value) === "[object Object]";
}

/** The issues that one value can raise at this outline, without those of its parts. */
function widthOf(outline: Outline, within: readonly Outline[] = []): number {
  if (within.includes(outline)) return 0;
  const sum = (widths: number[]): number => widths.reduce((total, width) => total + width, 0);
  const ofChoice = (choice: Outline): number => {
    if (choice.kind === "opaque") return OPAQUE_WIDTH;
    if (choice.kind === "intersection")
      return sum(choice.members.map((member) => widthOf(member, [...within, outline])));
    return 2 + (isContainer(choice) ? sum(childrenOf(choice).map((child) => choicesOf(child).length)) : 0);
  };
  return sum(choicesOf(outline).map(ofChoice));
}

/** How many containers deep the schema reads. It is infinite for a recursive schema. */
function depthOf(outline: Outline, known: Map<Outline, number>): number {
  const found = known.get(outline);
  if (found !== undefined) return found;
  known.set(outline, Number.POSITIVE_INFINITY);
  const below = childrenOf(outline).reduce((most, child) => Math.max(most, depthOf(child, known)), 0);
  const depth = outline.kind === "opaque" ? MOST_DEPTH : below + (isContainer(outline) ? 1 : 0);
  known.set(outline, depth);
  return depth;
}

function repeats(outline: Outline): boolean {
  const { kind } = outline;
  return kind === "array" || kind === "object"
    ? outline.rest !== undefined
    : kind === "set" || kind === "map" || kind === "opaque";
}

export class Extent {
  /** A value with no more parts than this is light: its validation is bounded however wrong it is. */
  readonly lightCount: number;
  readonly depth: number;
  readonly isRecursive: boolean;
  /** Whether a value can make the schema do more work than the schema's own size. */
  readonly isOpenEnded: boolean;
  /** Whether the schema may parse a string into lists, which it then validates. */
  readonly parsesText: boolean;
  /** The keys that the schema's objects name. */
  readonly names: ReadonlySet<string>;
  /** How many of an array's first items may have schemas of their own, as in a tuple. */
  readonly prefix: number;
  /** Whether a fault in an excerpt of a value is certain to be a fault of the whole value. */
  readonly excerptsAreProof: boolean;
  /** Whether the schema may read keys that it does not name. */
  private readonly readsAllKeys: boolean;

  constructor(root: Outline) {
    const parsedFrom = (each: Outline): Outline[] =>
      each.kind === "link" && each.into !== undefined && mayBe(each, "string") && allIn(each.into).some(repeats)
        ? [each.into]
        : [];
    const parsed = allIn(root).flatMap(parsedFrom);
    const all = allIn(either(root, ...parsed));
    const depth = depthOf(root, new Map()) + depthOf(either(...parsed), new Map());
    const isOpaque = all.some(({ kind }) => kind === "opaque");
    this.isRecursive = depth === Number.POSITIVE_INFINITY;
    this.parsesText = parsed.length > 0;
    this.isOpenEnded = this.isRecursive || all.some(repeats);
    this.depth = Math.min(depth, MOST_DEPTH);
    this.lightCount = Math.max(
      8,
      Math.floor(MOST_ISSUES / all.reduce((most, each) => Math.max(most, widthOf(each)), 1)),
    );
    this.names = new Set(all.flatMap((each) => (each.kind === "object" ? [...each.fields.keys()] : [])));
    this.prefix = all.reduce((most, each) => Math.max(most, each.kind === "array" ? each.prefix.length : 0), 0);
    this.readsAllKeys = isOpaque || all.some((each) => each.kind === "object" && each.rest !== undefined);
    const judgesWhole = (each: Outline): boolean =>
      each.kind === "link" &&
      each.judged === true &&
      mayBe(each, "object", "array", "set", "map", "intersection", "any");
    const hasSuffix = (each: Outline): boolean => each.kind === "array" && Boolean(each.suffix?.length);
    this.excerptsAreProof = !isOpaque && !all.some((each) => judgesWhole(each) || hasSuffix(each));
  }

  /** The keys of an object that the schema may read. An instance of a class may lead to anything, so only named keys count. */
  keysOf(object: object): string[] {
    const keys = Object.keys(object);
    const isPlain = object.constructor === Object || Object.getPrototypeOf(object) === null;
    return this.readsAllKeys && isPlain ? keys : keys.filter((key) => this.names.has(key));
  }

  /** Counts the values that the schema may read, and stops once there are more than `most`. */
  count(value: unknown, most: number, depth: number = this.depth, deepIsMore = false): number {
    if (depth <= 0 || !hasParts(value)) return 1;
    if (deepIsMore && this.depth - depth >= UNWATCHED_DEPTH) return most + 1;
    let count = 1;
    for (const part of this.partsOf(value)) {
      count += typeof part === "object" ? this.count(part, most - count, depth - 1, deepIsMore) : 1;
      if (count > most) break;
    }
    return count;
  }

  private partsOf(value: object): Iterable<unknown> {
    if (Array.isArray(value) || value instanceof Set) return value;
    if (value instanceof Map) return flatEntries(value);
    return value.constructor === Object
      ? Object.values(value)
      : this.keysOf(value).map((key) => Reflect.get(value, key));
  }

  isHeavy(value: unknown): boolean {
    return this.count(value, this.lightCount, this.depth, this.isRecursive) > this.lightCount;
  }
}

function* flatEntries(map: Map<unknown, unknown>): Generator<unknown> {
  for (const entry of map) yield* entry;
}
