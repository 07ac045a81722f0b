// Compares the rules of two branches that need no look at other schemas: bounds, patterns, formats and the app's own checks.

import type { JsonSchema } from "../../protocol/msgpack/shape.js";
import type { Branch } from "./branches.js";
import { type Finding, finding } from "./findings.js";

/** The least value, or with `sign` -1 the greatest value negated, and whether that value itself is left out. */
function boundOf({ kind, schema }: Branch, sign: 1 | -1): { at: number; isOpen: boolean } {
  const [closed, open] =
    sign === 1 ? [schema.minimum, schema.exclusiveMinimum] : [schema.maximum, schema.exclusiveMaximum];
  const [inclusive, exclusive] = ["const" in schema ? schema.const : closed, open].map((each) =>
    typeof each === "number" ? each * sign : Number.NEGATIVE_INFINITY,
  );
  const isOpen = exclusive >= inclusive && exclusive > Number.NEGATIVE_INFINITY;
  const at = Math.max(inclusive, exclusive);
  return kind === "integer" ? { at: isOpen ? Math.floor(at) + 1 : Math.ceil(at), isOpen: false } : { at, isOpen };
}

function compareNumbers(sends: Branch, takes: Branch): Finding[] {
  const findings: Finding[] = [];
  for (const sign of [1, -1] as const) {
    const [a, b] = [boundOf(sends, sign), boundOf(takes, sign)];
    const shown = ({ at, isOpen }: typeof a): string =>
      !Number.isFinite(at) ? "not set" : `${isOpen ? `just ${sign === 1 ? "above" : "below"} ` : ""}${at * sign + 0}`;
    if (a.at < b.at || (a.at === b.at && b.isOpen && !a.isOpen))
      findings.push(finding("breaks", sign === 1 ? "the minimum" : "the maximum", shown(a), shown(b)));
  }
  const { multipleOf: step } = takes.schema;
  const own = sends.schema.const ?? sends.schema.multipleOf ?? (sends.kind === "integer" ? 1 : undefined);
  // 0.3 divided by 0.1 is not quite 3.
  if (step !== undefined && !Number.isInteger(Number((Number(own) / Number(step)).toPrecision(15))))
    findings.push(finding("breaks", "the step", sends.schema.multipleOf ?? "not set", step));
  // An integer beyond 2⁵³ arrives as a bigint, which a schema of numbers refuses.
  const isWide = ([1, -1] as const).some((sign) => boundOf(sends, sign).at < -Number.MAX_SAFE_INTEGER);
  if (sends.schema.format === "int64" && isWide && takes.kind === "number")
    findings.push(finding("breaks", "the type", "bigint", "number"));
  return findings;
}

const SIZES = { string: ["Length", "length"], array: ["Items", "length"], object: ["Properties", "number of keys"] };

/** The least and the greatest size. A character beyond the basic plane counts as one or as two, depending on the library. */
export function sizeOf({ kind, schema }: Branch): [least: number, most: number] {
  if (typeof schema.const === "string") return [[...schema.const].length, schema.const.length];
  const [word] = SIZES[kind as keyof typeof SIZES];
  const places =
    schema.items === false ? ((schema.prefixItems as unknown[] | undefined)?.length ?? 0) : Number.POSITIVE_INFINITY;
  return [
    Number(schema[`min${word}`] ?? 0),
    Math.min(Number(schema[`max${word}`] ?? Number.POSITIVE_INFINITY), places),
  ];
}

function compareSizes(sends: Branch, takes: Branch): Finding[] {
  const [[least, most], [leastTaken, mostTaken]] = [sizeOf(sends), sizeOf(takes)];
  const [, noun] = SIZES[sends.kind as keyof typeof SIZES];
  return [
    ...(least < leastTaken ? [finding("breaks", `the least ${noun}`, least, leastTaken)] : []),
    ...(most > mostTaken
      ? [finding("breaks", `the greatest ${noun}`, Number.isFinite(most) ? most : "not set", mostTaken)]
      : []),
  ];
}

function matches(pattern: string, text: string): boolean {
  try {
    return new RegExp(pattern).test(text);
  } catch {
    return false;
  }
}

const listAt = (schema: JsonSchema, keyword: string): string[] => (schema[keyword] as string[] | undefined) ?? [];

/** Whether one pattern takes all that another does cannot be worked out in general. */
function compareText({ schema: sends }: Branch, { schema: takes }: Branch): Finding[] {
  const [own, wanted] = [listAt(sends, "x-patterns"), listAt(takes, "x-patterns")];
  const { const: value } = sends;
  const isMet = (pattern: string): boolean =>
    own.includes(pattern) || (typeof value === "string" && matches(pattern, value));
  const severity = own.length === 0 && sends.format === undefined && value === undefined ? "breaks" : "unknown";
  if (takes.format !== undefined && takes.format !== sends.format)
    return [finding(severity, "the format", sends.format ?? "not set", takes.format)];
  const shown = (patterns: string[]): string => patterns.map((each) => `/${each}/`).join(" and ") || "not set";
  return wanted.every(isMet) ? [] : [finding(severity, "the pattern", shown(own), shown(wanted))];
}

/** The keywords that this file and subset.ts compare. Any other must be the same on both sides. */
const UNDERSTOOD =
  /^(type|const|format|contentEncoding|multipleOf|uniqueItems|(min|max)(imum|Length|Items|Properties)|exclusiveM(in|ax)imum|items|prefixItems|properties|required|additionalProperties|propertyNames|x-.*)$/;

export const isUnderstood = (keyword: string): boolean => UNDERSTOOD.test(keyword);

function compareOthers({ schema: sends }: Branch, { schema: takes }: Branch): Finding[] {
  const [own, wanted] = [listAt(sends, "x-checks"), listAt(takes, "x-checks")];
  const findings: Finding[] = [];
  if (!wanted.every((check) => own.includes(check)))
    findings.push(finding("unknown", "the code that checks it", own.join(" and ") || undefined, wanted.join(" and ")));
  const [converted, converts] = [sends, takes].map((schema) => listAt(schema, "x-converts").join() || undefined);
  if (converted !== converts) findings.push(finding("unknown", "the code that converts it", converted, converts));
  if (sends["x-lenient"] && !takes["x-lenient"])
    findings.push(finding("breaks", "converting other values", "on", "off"));
  if (takes.uniqueItems && !sends.uniqueItems)
    findings.push(finding("breaks", "repeating an item", "allowed", "not allowed"));
  for (const keyword of new Set([...Object.keys(sends), ...Object.keys(takes)])) {
    const [a, b] = [sends, takes].map((schema) => JSON.stringify(schema[keyword]));
    if (!UNDERSTOOD.test(keyword) && (a !== b || a.includes('"$ref"')))
      findings.push(finding("unknown", `the keyword ${keyword}`, a, b));
  }
  return findings;
}

/** The two are of the same kind, or `takes` takes any value, or it takes any number and `sends` is an integer. */
export function compareRules(sends: Branch, takes: Branch): Finding[] {
  const { kind } = takes;
  if (kind === "any" && Object.keys(takes.schema).length === 0) return [];
  return [
    ...(kind === "integer" || kind === "number" ? compareNumbers(sends, takes) : []),
    ...(kind in SIZES ? compareSizes(sends, takes) : []),
    ...(kind === "string" ? compareText(sends, takes) : []),
    ...compareOthers(sends, takes),
  ];
}
