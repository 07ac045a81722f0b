// How many issues a value could cause under one schema. This decides no verdict. It only says whether the library has room to run.

import { isPlainObject } from "../protocol/kinds.js";
import { allIn, childrenOf, choicesOf, fieldAt, isContainer, itemAt, type Outline } from "./outline.js";

/** A deeper value can only be a result that contains itself. */
const MOST_DEPTH = 1000;

function partsOf(value: unknown): Iterable<unknown> {
  if (typeof value !== "object" || value === null) return [];
  if (Array.isArray(value) || value instanceof Set) return value;
  return value instanceof Map ? [...value].flat() : isPlainObject(value) ? Object.values(value) : [];
}

/** Counts a value and all that is within it, and stops once there are more than `most`. */
export function countValues(value: unknown, most: number, depth = 0): number {
  if (depth > MOST_DEPTH) return most + 1;
  let count = 1;
  for (const part of partsOf(value)) {
    count += typeof part === "object" ? countValues(part, most - count, depth + 1) : 1;
    if (count > most) break;
  }
  return count;
}

/** The choices of several outlines, where a value must fit one choice or, in an intersection, several. */
const flatChoicesOf = (outlines: readonly Outline[]): readonly Outline[] =>
  outlines.flatMap(choicesOf).flatMap((each) => (each.kind === "intersection" ? flatChoicesOf(each.members) : each));

/** The most issues that any one value can cause, without those of its parts. */
export function widthOf(root: Outline): number {
  const ofChoice = (choice: Outline): number => 2 + (isContainer(choice) ? childrenOf(choice).length : 0);
  const ofOutline = (each: Outline): number => choicesOf(each).reduce((sum, choice) => sum + ofChoice(choice), 0);
  return allIn(root).reduce((most, each) => Math.max(most, ofOutline(each)), 1);
}

/** Whether a value can make the schema do more work than the schema's own size. */
export function isOpenEnded(root: Outline): boolean {
  const repeats = (each: Outline): boolean =>
    each.kind === "array" || each.kind === "object" ? each.rest !== undefined : /^(set|map|opaque)$/.test(each.kind);
  return allIn(root).some(repeats);
}

/** How many issues `choice` has with the value itself: one for another kind or a failed check, or one for each absent key. */
function faultsOf(value: unknown, choice: Outline): number {
  const isObject = typeof value === "object" && value !== null;
  switch (choice.kind) {
    case "object":
      return isObject ? [...choice.fields].filter(([key, { optional }]) => !optional && !(key in value)).length : 1;
    case "array":
      return Array.isArray(value) ? Math.max(0, choice.prefix.length - value.length) : 1;
    case "set":
    case "map":
      return Number(!(value instanceof (choice.kind === "set" ? Set : Map)));
    case "literal":
      return Number(!choice.values.includes(value));
    case "string":
    case "number":
    case "boolean":
    case "bigint":
      return Number(typeof value !== choice.kind || choice.accepts?.(value) === false);
    case "null":
    case "undefined":
      return Number(value !== (choice.kind === "null" ? null : undefined));
    default:
      // Any other kind may have a check that cannot be asked.
      return Number(choice.kind !== "any");
  }
}

/** Each part of a value, with the outlines that may be applied to it. */
function* partsUnder(value: object, choices: readonly Outline[]): Generator<[part: unknown, outlines: Outline[]]> {
  const within = (pick: (choice: Outline) => Outline | undefined): Outline[] => [
    ...new Set(choices.flatMap((choice) => pick(choice) ?? [])),
  ];
  if (Array.isArray(value))
    for (const [i, item] of value.entries())
      yield [item, within((each) => (each.kind === "array" ? itemAt(each, i, value.length) : undefined))];
  else if (value instanceof Set || value instanceof Map)
    for (const [key, item] of value.entries()) {
      yield [key, within((each) => (each.kind === "set" ? each.item : each.kind === "map" ? each.key : undefined))];
      yield [item, within((each) => (each.kind === "map" ? each.value : undefined))];
    }
  else
    for (const [key, part] of Object.entries(value))
      yield [part, within((each) => (each.kind === "object" ? fieldAt(each, key) : undefined))];
}

/**
 * Counts the issues that a library which lists them all could make, and stops once there are more than `most`.
 * A value that fits its outline counts only where the outline does not show every check: at a callback, and at a list's length.
 */
export function countIssues(value: unknown, outlines: readonly Outline[], most: number, depth = 0): number {
  const choices = flatChoicesOf(outlines);
  if (depth > MOST_DEPTH) return most + 1;
  if (choices.length === 0) return 0;
  if (choices.some(({ kind }) => kind === "opaque")) return countValues(value, most);
  const faults = choices.map((choice) => faultsOf(value, choice));
  const isChecked = Array.isArray(value) || outlines.some((each) => each.kind === "link" && each.hasCallback);
  let count = faults.includes(0) ? Number(isChecked) : faults.reduce((sum, each) => sum + each);
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return count;
  for (const [part, inner] of partsUnder(value, choices)) {
    count += countIssues(part, inner, most - count, depth + 1);
    if (count > most) break;
  }
  return count;
}
