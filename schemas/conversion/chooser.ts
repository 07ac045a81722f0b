// Picks the member of a union that a value from the wire was meant for.

import { choicesOf, fieldAt, isLeaf, itemAt, mayBe, type ObjectOutline, type Outline } from "../outline.js";
import { entriesOf, isRecord, leafFormOf, NO_FIT, type Wire } from "./wire-forms.js";

// A misfit says how badly a value suits an outline. It is the sum of these over the value's parts.
const CONVERTED = 1;
const DROPPED = 2 ** 24;
const REFUSED = 2 ** 50;

/** A misfit is remembered only if finding it took this many steps. */
const WORTH_KEEPING = 32;

export class Chooser {
  private steps = 0;
  /** Without this, unions within a recursive schema would look at a part twice as often at each level. */
  private readonly known: Map<Outline, Map<unknown, number>> = new Map();

  constructor(private readonly wire: Wire) {}

  /** Gives the choice that suits the value best, and the first of equals. It gives undefined if none has the value's form. */
  choose(outline: Outline, value: unknown): Outline | undefined {
    const choices = choicesOf(outline);
    if (choices.length === 1) return choices[0];
    const candidates = choices.filter((choice) => this.hasForm(choice, value));
    if (candidates.length <= 1) return candidates[0];
    const misfits = candidates.map((choice) => this.misfitOfChoice(choice, value));
    return candidates[misfits.indexOf(Math.min(...misfits))];
  }

  forget(): void {
    if (this.known.size > 0) this.known.clear();
  }

  /** Looks at the value's own type, and at the tags of an object. */
  private hasForm(choice: Outline, value: unknown): boolean {
    // A schema that coerces would make 0 or 1970 of the nil that stands for undefined.
    if (isLeaf(choice))
      return choice.kind === "coerced" ? value !== null : leafFormOf(choice, value, this.wire) !== NO_FIT;
    if (typeof value !== "object" || value === null) return choice.kind === "intersection";
    if (choice.kind === "array" || choice.kind === "set") return Array.isArray(value);
    if (choice.kind !== "object") return true;
    if (!isRecord(value)) return false;
    for (const [key, { outline }] of choice.fields)
      if (outline.kind === "literal" && key in value && leafFormOf(outline, value[key], this.wire) === NO_FIT)
        return false;
    return true;
  }

  private misfit(outline: Outline | undefined, value: unknown): number {
    if (outline === undefined) return REFUSED;
    const choices = choicesOf(outline);
    if (choices.length === 1) return this.misfitOfChoice(choices[0], value);
    let least = REFUSED;
    for (const choice of choices)
      if (least > 0 && this.hasForm(choice, value)) least = Math.min(least, this.misfitOfChoice(choice, value));
    return least;
  }

  private misfitOfChoice(choice: Outline, value: unknown): number {
    const start = this.steps++;
    if (isLeaf(choice)) {
      const form = leafFormOf(choice, value, this.wire);
      if (form === NO_FIT || (choice.kind !== "literal" && choice.accepts?.(form) === false)) return REFUSED;
      return Object.is(form, value) ? 0 : CONVERTED;
    }
    const known = this.known.get(choice)?.get(value);
    if (known !== undefined) return known;
    const misfit = this.misfitOfParts(choice, value);
    if (this.steps - start >= WORTH_KEEPING)
      this.known.set(choice, (this.known.get(choice) ?? new Map()).set(value, misfit));
    return misfit;
  }

  private misfitOfParts(choice: Outline, value: unknown): number {
    switch (choice.kind) {
      case "object":
        return isRecord(value) ? this.misfitOfFields(choice, value) : REFUSED;
      case "array":
        if (!Array.isArray(value)) return REFUSED;
        // An outline does not say which of a tuple's places may be missing, so a missing place only counts against the tuple.
        return (
          sum(choice.prefix.slice(value.length), (place) => (mayBe(place, "undefined") ? 0 : DROPPED)) +
          sum(value.keys(), (i) => this.misfit(itemAt(choice, i, value.length), value[i]))
        );
      case "set":
        return Array.isArray(value) ? CONVERTED + sum(value, (item) => this.misfit(choice.item, item)) : REFUSED;
      case "map": {
        const entries = entriesOf(value, choice.key, this.wire);
        if (entries === undefined) return REFUSED;
        const own = value instanceof Map ? 0 : CONVERTED;
        return own + sum(entries, ([key, item]) => this.misfit(choice.key, key) + this.misfit(choice.value, item));
      }
      case "intersection": {
        // Each member drops the keys of the others.
        const misfit = sum(choice.members, (member) => this.misfit(member, value));
        return misfit >= REFUSED ? REFUSED : misfit % DROPPED;
      }
      default:
        return REFUSED;
    }
  }

  private misfitOfFields(object: ObjectOutline, value: Record<string, unknown>): number {
    for (const [key, { outline, optional }] of object.fields)
      if (!optional && !Object.hasOwn(value, key) && !mayBe(outline, "undefined", "any", "opaque", "coerced"))
        return REFUSED;
    return sum(Object.keys(value), (key) => {
      const outline = fieldAt(object, key);
      return outline === undefined ? DROPPED : this.misfit(outline, value[key]);
    });
  }
}

function sum<Part>(parts: Iterable<Part>, misfitOf: (part: Part) => number): number {
  let total = 0;
  for (const part of parts) {
    total += misfitOf(part);
    if (total >= REFUSED) return REFUSED;
  }
  return total;
}
