// Gives a decoded value the types that its schema wants and its wire lacks: a Set for an array, a Date for a string in JSON.
// A part that has no such form is left as it is, for the library to refuse in its own words.

import {
  type ArrayOutline,
  allIn,
  childrenOf,
  type Field,
  fieldAt,
  isLeaf,
  itemAt,
  mayBe,
  type ObjectOutline,
  type Outline,
} from "../outline.js";
import { Chooser } from "./chooser.js";
import { entriesOf, isRecord, leafFormOf, NO_FIT, type Wire } from "./wire-forms.js";

/** Changes the value in place, and gives it or what stands in its place. */
export type Convert = (value: unknown) => unknown;

/** The wire has nil for both null and undefined. */
const nilIsUndefined = (outline: Outline): boolean =>
  mayBe(outline, "undefined") && !mayBe(outline, "null", "any", "opaque");

/** The wire leaves out a key whose value is undefined, and some schemas insist on the key. */
const needsKey = (object: ObjectOutline, { outline, optional }: Field): boolean =>
  !optional && !object.missingIsUndefined && mayBe(outline, "undefined", "any");

/** Whether the wire lacks something at this outline itself, whatever its children need. */
function lacksForm(outline: Outline, wire: Wire): boolean {
  switch (outline.kind) {
    case "bigint":
    case "set":
    case "map":
      return true;
    case "date":
    case "bytes":
    case "number":
      return wire === "json";
    case "literal":
      return outline.values.some((value) => typeof value === "bigint");
    case "array":
      return childrenOf(outline).some(nilIsUndefined);
    case "object":
      return [...outline.fields.values()].some((field) => needsKey(outline, field));
    default:
      return false;
  }
}

/** The outlines at or below which something may need converting. */
function needyIn(root: Outline, wire: Wire): Set<Outline> {
  const all = allIn(root);
  const parents = new Map<Outline, Outline[]>(all.map((outline) => [outline, []]));
  for (const outline of all) for (const child of childrenOf(outline)) parents.get(child)?.push(outline);
  const needy = new Set(all.filter((outline) => lacksForm(outline, wire)));
  for (const outline of needy) for (const parent of parents.get(outline) ?? []) needy.add(parent);
  return needy;
}

class Converter {
  readonly chooser: Chooser;
  /** For each object, the fields that need a look. */
  private readonly fields: Map<ObjectOutline, [key: string, outline: Outline, needsKey: boolean][]> = new Map();

  constructor(
    private readonly needy: ReadonlySet<Outline>,
    private readonly wire: Wire,
  ) {
    this.chooser = new Chooser(wire);
    for (const object of needy) {
      if (object.kind !== "object") continue;
      const fields = [...object.fields].filter(([, field]) => needy.has(field.outline) || needsKey(object, field));
      this.fields.set(
        object,
        fields.map(([key, field]) => [key, field.outline, needsKey(object, field)]),
      );
    }
  }

  /** Converts a value in a place where undefined is sent as nil: an argument, or an item of a list. */
  item(outline: Outline | undefined, value: unknown): unknown {
    if (outline === undefined) return value;
    return value === null && nilIsUndefined(outline) ? undefined : this.value(outline, value);
  }

  private value(outline: Outline | undefined, value: unknown): unknown {
    if (value === null || value === undefined || outline === undefined || !this.needy.has(outline)) return value;
    const choice = this.chooser.choose(outline, value);
    if (choice === undefined || !this.needy.has(choice)) return value;
    if (isLeaf(choice)) {
      const form = leafFormOf(choice, value, this.wire);
      return form === NO_FIT ? value : form;
    }
    switch (choice.kind) {
      case "object":
        return isRecord(value) ? this.object(choice, value) : value;
      case "array":
        return Array.isArray(value) ? this.array(choice, value) : value;
      case "set":
        return Array.isArray(value) ? new Set(value.map((item) => this.item(choice.item, item))) : value;
      case "map": {
        const entries = entriesOf(value, choice.key, this.wire);
        if (entries === undefined) return value;
        const map = new Map<unknown, unknown>();
        for (const [key, item] of entries) map.set(this.item(choice.key, key), this.item(choice.value, item));
        return map;
      }
      case "intersection":
        return choice.members.reduce<unknown>((converted, member) => this.value(member, converted), value);
      default:
        return value;
    }
  }

  private array(outline: ArrayOutline, items: unknown[]): unknown[] {
    for (let i = 0; i < items.length; i++) items[i] = this.item(itemAt(outline, i, items.length), items[i]);
    return items;
  }

  private object(outline: ObjectOutline, object: Record<string, unknown>): object {
    for (const [key, field, needsKey] of this.fields.get(outline) ?? []) {
      if (Object.hasOwn(object, key)) object[key] = this.value(field, object[key]);
      else if (needsKey && key !== "__proto__") object[key] = undefined;
    }
    const { rest, fields } = outline;
    if (rest !== undefined && this.needy.has(rest))
      for (const key of Object.keys(object))
        if (!fields.has(key)) object[key] = this.value(fieldAt(outline, key), object[key]);
    return object;
  }
}

/** Gives undefined if the wire carries everything that the outline takes. */
export function converterOf(outline: Outline, wire: Wire): Convert | undefined {
  const needy = needyIn(outline, wire);
  if (needy.size === 0) return nilIsUndefined(outline) ? (value) => value ?? undefined : undefined;
  const converter = new Converter(needy, wire);
  return (value) => {
    try {
      return converter.item(outline, value);
    } finally {
      converter.chooser.forget();
    }
  };
}
