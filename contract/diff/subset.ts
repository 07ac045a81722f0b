// Decides whether every value that one schema lets a side send is one that the other schema takes.

import { hasMark, lookUp, nameIn } from "../../protocol/contract/contract.js";
import { mapInner, type Side, without } from "../../protocol/contract/marks.js";
import type { JsonSchema } from "../../protocol/msgpack/shape.js";
import { compareRules, sizeOf } from "./bounds.js";
import { ANNOTATIONS, asSchema, type Branch, type Branches } from "./branches.js";
import { type Finding, finding, fits, under } from "./findings.js";

/** A schema that is used in many places is wrong in each. Past this many findings, only those that decide the verdict are kept. */
const MOST_FINDINGS = 100;
const NULL: Branch = { kind: "null", schema: { type: "null" } };
const TEXT: JsonSchema = { type: "string" };

const SEVERITIES = ["breaks", "unknown", "harmless"];
const fieldsOf = ({ properties }: JsonSchema): Map<string, unknown> =>
  new Map(Object.entries((properties as JsonSchema | undefined) ?? {}));
const requiredOf = ({ required }: JsonSchema): string[] => (required as string[] | undefined) ?? [];
/** 0.2 described a struct of Effect as if it kept other keys, and wrote null for a field's undefined. */
const isOldStruct = ({ additionalProperties, properties }: JsonSchema): boolean =>
  additionalProperties === true && properties !== undefined;
const othersOf = (schema: JsonSchema): unknown => (isOldStruct(schema) ? undefined : schema.additionalProperties);
const kindsOf = (branches: Branch[]): string =>
  [...new Set(branches.map(({ kind }) => (kind === "opaque" ? "not described" : kind)))].join(" or ") || "nothing";

export class Subset {
  /** What is known of each pair of schemas. A pair that is being compared counts as fitting, which ends a recursion. */
  private readonly known: Map<JsonSchema, Map<JsonSchema, Finding[] | "open" | "assumed">> = new Map();
  private readonly journal: [JsonSchema, JsonSchema][] = [];

  constructor(
    private readonly sender: Branches,
    private readonly taker: Branches,
    private readonly side: Side,
  ) {}

  /** For a whole argument, result or item of a list. There, a value that is left out travels as null. */
  compareValues(sends: JsonSchema, takes: JsonSchema): Finding[] {
    const sendsNull = this.mayBeLeftOut(this.sender, sends);
    const takesNull = this.mayBeLeftOut(this.taker, takes) && !this.replacesNull(sends, takes);
    const own = [...this.sender.of(sends), ...(sendsNull ? [NULL] : [])];
    const taken = [...this.taker.of(takes), ...(takesNull ? [NULL] : [])];
    return sendsNull || takesNull
      ? this.remembered(sends, takes, () => this.compareLists(own, taken), "null")
      : this.compare(sends, takes);
  }

  /** A null that the caller means as a value is not taken by a default, since the handler would get the default in its place. */
  private replacesNull(sends: JsonSchema, takes: JsonSchema): boolean {
    const hasDefault = this.side === "input" && hasMark(this.taker.contract, takes, ["default", "x-default"]);
    return hasDefault && this.sender.of(sends).some(({ kind }) => kind === "null");
  }

  private mayBeLeftOut({ contract }: Branches, schema: JsonSchema): boolean {
    return hasMark(contract, schema, this.side === "input" ? ["x-optional", "default", "x-default"] : ["x-optional"]);
  }

  private compare(sends: JsonSchema, takes: JsonSchema): Finding[] {
    const [a, b] = [this.resolved(this.sender, sends), this.resolved(this.taker, takes)];
    return this.remembered(a, b, () => this.compareLists(this.sender.of(a), this.taker.of(b)));
  }

  private resolved({ contract }: Branches, schema: JsonSchema): JsonSchema {
    const name = nameIn(schema);
    return name !== undefined && Object.keys(without(schema, ...ANNOTATIONS, "x-optional")).length === 1
      ? lookUp(contract, name)
      : schema;
  }

  /** Stands for a schema together with null. */
  private readonly nullable: WeakMap<JsonSchema, JsonSchema> = new WeakMap();

  private remembered(given: JsonSchema, takes: JsonSchema, work: () => Finding[], also?: "null"): Finding[] {
    if (also && !this.nullable.has(given)) this.nullable.set(given, {});
    const sends = also ? (this.nullable.get(given) as JsonSchema) : given;
    const row = this.known.get(sends) ?? new Map();
    const known = row.get(takes);
    if (Array.isArray(known)) return known;
    this.known.set(sends, row.set(takes, known === undefined ? "open" : "assumed"));
    if (known !== undefined) return [];
    const start = this.journal.length;
    const findings = work()
      .sort((a, b) => SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity))
      .slice(0, MOST_FINDINGS);
    // Whatever was found while this pair was wrongly taken to fit must be found again.
    if (row.get(takes) === "assumed" && !fits(findings))
      for (const [a, b] of this.journal.splice(start)) this.known.get(a)?.delete(b);
    row.set(takes, findings);
    this.journal.push([sends, takes]);
    return findings;
  }

  private compareLists(own: Branch[], taken: Branch[]): Finding[] {
    return own.flatMap((branch) => {
      const candidates = taken.filter((other) => this.mayTake(branch, other));
      const attempts = candidates.map((other) => this.compareBranches(branch, other));
      const [best] = attempts.filter(fits).sort((a, b) => a.length - b.length);
      if (best !== undefined) return [...best, ...this.lostToEarlierMember(branch, own, taken)];
      if (attempts.length === 1) return attempts[0];
      // The members may take it between them, as two ranges do that touch.
      if (attempts.length > 1)
        return [
          finding("unknown", "the union", `one member of type ${branch.kind}`, "no single member that covers it"),
        ];
      if (branch.kind === "opaque" || taken.some(({ kind }) => kind === "opaque"))
        return [finding("unknown", "the type", kindsOf(own), kindsOf(taken))];
      const isKnownKind = taken.some(({ kind }) => kind === branch.kind);
      return [
        isKnownKind
          ? finding("breaks", this.nameOf(branch), "", undefined)
          : finding("breaks", "the type", kindsOf(own), kindsOf(taken)),
      ];
    });
  }

  /** A union gives a value to the first member that takes it, and that member drops the fields that it does not have. */
  private lostToEarlierMember(branch: Branch, own: Branch[], taken: Branch[]): Finding[] {
    if (this.side === "output" || branch.kind !== "object") return [];
    const keys = [...fieldsOf(branch.schema).keys()];
    const lostIn = (members: Branch[], side: Branches): string[] => {
      const first = members.find(
        ({ kind, schema }) =>
          kind === "object" &&
          requiredOf(schema).every((key) => keys.includes(key)) &&
          !this.sender.areApart(branch.schema, side, schema),
      );
      if (first === undefined || othersOf(first.schema) !== undefined) return [];
      return keys.filter((key) => !fieldsOf(first.schema).has(key));
    };
    const lostBefore = lostIn(own, this.sender);
    return lostIn(taken, this.taker)
      .filter((key) => !lostBefore.includes(key))
      .flatMap((key) =>
        under(`.${key}`, [finding("unknown", "the field", "read", "missing in an earlier member of the union")]),
      );
  }

  private nameOf({ schema }: Branch): string {
    if ("const" in schema) return `the value ${JSON.stringify(schema.const)}`;
    const tag = requiredOf(schema).find((key) => this.sender.valuesAt(schema, key) !== undefined);
    return tag === undefined
      ? `any ${schema.type}`
      : `the member with ${tag} ${JSON.stringify(this.sender.valuesAt(schema, tag)?.[0])}`;
  }

  private mayTake(sends: Branch, takes: Branch): boolean {
    if (takes.kind === "any") return true;
    if (sends.kind !== takes.kind && !(sends.kind === "integer" && takes.kind === "number")) return false;
    if ("const" in takes.schema)
      return sends.schema.const === takes.schema.const || sends.kind === "null" || sends.kind === "opaque";
    return sends.kind !== "object" || !this.sender.areApart(sends.schema, this.taker, takes.schema);
  }

  private compareBranches(sends: Branch, takes: Branch): Finding[] {
    if (takes.kind === "opaque") return this.compareOpaque(sends.schema, takes.schema);
    const findings = compareRules(sends, takes);
    if (takes.kind === "array") return [...findings, ...this.compareArrays(sends, takes)];
    return takes.kind === "object" ? [...findings, ...this.compareObjects(sends.schema, takes.schema)] : findings;
  }

  /** Nothing is known of either, so all that can be seen is whether what is written of them has changed. */
  private compareOpaque(sends: JsonSchema, takes: JsonSchema): Finding[] {
    const findings: Finding[] = [];
    const inner = new Map<string, JsonSchema>();
    const outline = (schema: JsonSchema, visit: (each: JsonSchema, step: string) => void): string =>
      JSON.stringify(mapInner(schema, (each, step) => visit(each, step.join()) ?? 0));
    const a = outline(sends, (each, step) => void inner.set(step, each));
    const b = outline(takes, (each, step) => void findings.push(...this.compare(inner.get(step) ?? each, each)));
    return a === b && findings.length === 0
      ? []
      : [finding("unknown", "a schema that is not described", "one thing", "another")];
  }

  private compareArrays(sends: Branch, takes: Branch): Finding[] {
    const [own, taken] = [sends, takes].map(({ schema }) => (schema.prefixItems as unknown[] | undefined) ?? []);
    const places = Math.max(own.length, taken.length);
    const most = Math.min(sizeOf(sends)[1], sizeOf(takes)[1]);
    return Array.from({ length: Math.min(places + 1, most) }, (_, i) => {
      const findings = this.compareValues(
        asSchema(own[i] ?? sends.schema.items),
        asSchema(taken[i] ?? takes.schema.items),
      );
      return under(i < places ? `[${i}]` : "[]", findings);
    }).flat();
  }

  /** Without `additionalProperties`, an object sends no other keys, and drops those that it is sent. */
  private compareObjects(sends: JsonSchema, takes: JsonSchema): Finding[] {
    const [own, taken] = [fieldsOf(sends), fieldsOf(takes)];
    const [ownRest, takenRest] = [sends, takes]
      .map(othersOf)
      .map((rest) => (rest === undefined || rest === false ? undefined : asSchema(rest)));
    const stateOf = (schema: JsonSchema, key: string): string | undefined =>
      requiredOf(schema).includes(key) ? "required" : fieldsOf(schema).has(key) ? "optional" : undefined;
    const keys = new Set([...own.keys(), ...requiredOf(sends), ...taken.keys(), ...requiredOf(takes)]);
    const hasOthers = [...own.keys()].some((key) => !taken.has(key));
    const findings = [...keys].flatMap((key) => {
      const [sent, wanted] = [stateOf(sends, key), stateOf(takes, key)];
      const [value, place] = [
        own.has(key) ? asSchema(own.get(key)) : ownRest,
        taken.has(key) ? asSchema(taken.get(key)) : takenRest,
      ];
      // A server would ignore what a caller still sends. And a result's field that goes while another comes has been renamed.
      const isLost = this.side === "input" ? place === undefined : value === undefined && hasOthers;
      const breaks = isLost || (wanted === "required" && sent !== "required");
      const compare = isOldStruct(sends) ? this.compareValues : this.compare;
      return under(`.${key}`, [
        ...(sent === wanted ? [] : [finding(breaks ? "breaks" : "harmless", "the field", sent, wanted)]),
        ...(value && place ? compare.call(this, value, place) : []),
        ...(wanted === undefined && takes.propertyNames
          ? this.compare({ const: key }, asSchema(takes.propertyNames))
          : []),
      ]);
    });
    if (ownRest && takenRest) {
      findings.push(...under(".*", this.compare(ownRest, takenRest)));
      if (takes.propertyNames)
        findings.push(
          ...under(" (its keys)", this.compare(asSchema(sends.propertyNames ?? TEXT), asSchema(takes.propertyNames))),
        );
    } else {
      const [a, b] = [sends, takes]
        .map(othersOf)
        .map((rest) => (rest === undefined ? "dropped" : rest === false ? "refused" : "kept"));
      if (a !== b)
        findings.push(
          finding(
            this.side === "input" && (a === "kept" || b === "refused") ? "breaks" : "harmless",
            "any other key",
            a,
            b,
          ),
        );
    }
    return findings;
  }
}
