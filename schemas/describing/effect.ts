// Effect describes its own JSON codec, in which a date or a bigint is a string, and leaves out many checks. This goes through a
// schema and its description side by side, and puts in what respack's wire has.

import { BIGINT, BYTES, DATE, isNumberWords, opaque, type Side, without } from "../../protocol/contract/marks.js";
import { isJsonSchema, type JsonSchema } from "../../protocol/msgpack/shape.js";
import { type Ast, encodedSideOf, idOf } from "../libraries/effect4-outline.js";
import { settingsOf, withChecks, withConversions } from "./checks.js";

const ANNOTATIONS = ["title", "description", "examples", "default"];
const NUMBER_CHECKS = /^is(Int|Finite|Between|MultipleOf|(Greater|Less)Than(OrEqualTo)?)$/;

const checksOf = (node: Ast): Ast[] =>
  (node.checks ?? []).flatMap((check: Ast) => (check._tag === "FilterGroup" ? checksOf(check) : [check]));

/** `isTyped` says whether Effect has written the node's own type, to which it adds its keywords. */
function withRules(given: JsonSchema, node: Ast, isTyped: boolean): JsonSchema {
  let schema = given;
  for (const check of checksOf(node)) {
    const id = idOf(check) ?? "filter";
    const payload = check.annotations?.representation?.payload ?? {};
    const word = isTyped && { String: "Length", Arrays: "Items" }[node._tag];
    const isWritten = (isTyped && node._tag === "Number" && NUMBER_CHECKS.test(id)) || (word && id === "isMaxLength");
    // Effect halves a string's least length, since it counts in UTF-16.
    if (word && id === "isMinLength")
      schema = { ...schema, [`min${word}`]: Math.max(payload.minLength, Number(schema[`min${word}`] ?? 0)) };
    else if (!isWritten) schema = withChecks(schema, id + settingsOf(payload));
  }
  return schema;
}

const isBareUnion = (node: Ast): boolean => node._tag === "Union" && !node.checks && !node.encoding;

/** Whether the node holds only literals that Effect describes rightly. */
const isPlain = (node: Ast): boolean =>
  isBareUnion(node)
    ? node.types.every(isPlain)
    : node._tag === "Literal" && typeof node.literal !== "bigint" && !node.encoding;

/** A union's members in the order in which Effect describes them, which has bigints first. */
function membersOf(union: Ast, side: Side): Ast[] {
  const rank = (node: Ast): number =>
    node.encoding && side === "input" ? rank(encodedSideOf(node)) : node._tag === "BigInt" ? 0 : 1;
  return (union.types as Ast[]).toSorted((a, b) => rank(a) - rank(b));
}

/** The members that Effect writes for this one member of a union. Literals of one type stay together, as one `enum`. */
function splicedFrom(node: Ast, side: Side): Ast[] {
  if (node._tag === "Enum") return node.enums.map(() => node);
  if (!isBareUnion(node)) return [node];
  const members = membersOf(node, side).flatMap((each) => splicedFrom(each, side));
  const literalType = (each: Ast): string => (isBareUnion(each) ? literalType(each.types[0]) : typeof each.literal);
  return isPlain(node) && new Set(members.map(literalType)).size === 1 ? [node] : members;
}

/** Makes one member of the two that Effect writes for a number. */
const withNumbersJoined = (written: JsonSchema[]): JsonSchema[] =>
  written.flatMap<JsonSchema>((each, i) => {
    if (isNumberWords(each, i, written)) return [];
    return isNumberWords(written[i + 1], i + 1, written) ? { anyOf: [each, written[i + 1]] } : each;
  });

class Mender {
  private readonly mended: Set<string> = new Set();

  constructor(
    private readonly defs: JsonSchema,
    private readonly side: Side,
  ) {}

  mend(node: Ast, given: unknown): JsonSchema {
    const json = isJsonSchema(given) ? given : {};
    const name = /^#\/\$defs\/(.+)$/.exec(String(json.$ref))?.[1];
    if (name !== undefined) {
      if (!this.mended.has(name) && this.mended.add(name)) this.defs[name] = this.mend(node, this.defs[name]);
      return json;
    }
    if (node.encoding && this.side === "input")
      return withConversions(this.mend(encodedSideOf(node), json), "encoding");
    if (node._tag === "Suspend") return withRules(this.mend(node.thunk(), json), node, false);
    const own = this.replacement(node, json);
    const kept = Object.entries(json).filter(([keyword]) => ANNOTATIONS.includes(keyword));
    return withRules(own ? { ...own, ...Object.fromEntries(kept) } : this.inside(node, json), node, own === undefined);
  }

  /** For a node that Effect describes as something else. */
  private replacement(node: Ast, json: JsonSchema): JsonSchema | undefined {
    if (node._tag === "BigInt") return BIGINT;
    if (node._tag === "Literal" && typeof node.literal === "bigint") return { ...BIGINT, const: Number(node.literal) };
    if (node._tag === "Number" && json.anyOf !== undefined) return { type: "number" };
    if (node._tag === "Undefined" || node._tag === "Void") return { type: "null", "x-optional": true };
    if (node._tag !== "Declaration") return undefined;
    const [first, second] = node.typeParameters;
    const id = idOf(node);
    if (id === "ReadonlySet") return { type: "array", uniqueItems: true, items: this.mend(first, json.items) };
    if (id !== "ReadonlyMap")
      return id === "Date"
        ? DATE
        : id === "Uint8Array"
          ? BYTES
          : this.side === "output" && node.encoding
            ? undefined
            : opaque("custom");
    const [key, value] = ((json.items as JsonSchema | undefined)?.prefixItems ?? []) as unknown[];
    const keys = this.mend(first, key);
    return {
      ...(keys.type === "string" ? { type: "object" } : opaque("map")),
      propertyNames: keys,
      additionalProperties: this.mend(second, value),
    };
  }

  private inside(node: Ast, json: JsonSchema): JsonSchema {
    if (node._tag === "Union") return this.union(node, json);
    if (node._tag === "Arrays") {
      if (node.rest.length > 1) return opaque("custom");
      const prefixItems = node.elements.map((each: Ast, i: number) =>
        this.mend(each, (json.prefixItems as unknown[])[i]),
      );
      return {
        ...json,
        ...(prefixItems.length > 0 && { prefixItems }),
        ...(node.rest[0] && { items: this.mend(node.rest[0], json.items) }),
      };
    }
    if (node._tag !== "Objects") return json;
    const [index, another] = node.indexSignatures;
    const fields = node.propertySignatures.map(({ name, type }: Ast) => [
      name,
      this.mend(type, (json.properties as JsonSchema)?.[name]),
    ]);
    const object = { ...json, ...(fields.length > 0 && { properties: Object.fromEntries(fields) }) };
    // A struct drops the keys that it does not know.
    if (index === undefined) return fields.length > 0 ? without(object, "additionalProperties") : object;
    if (another !== undefined || index.parameter._tag !== "String" || index.parameter.checks)
      return withChecks(object, "keys");
    return { ...object, additionalProperties: this.mend(index.type, json.additionalProperties) };
  }

  /** Effect flattens a union of unions, may join its literals, and writes a number as two members. */
  private union(node: Ast, json: JsonSchema): JsonSchema {
    const keyword = json.oneOf ? "oneOf" : "anyOf";
    const written = withNumbersJoined((json[keyword] ?? [json]) as JsonSchema[]);
    const own = membersOf(node, this.side);
    const members = [own, own.flatMap((each) => splicedFrom(each, this.side))].find(
      ({ length }) => length === written.length,
    );
    if (members === undefined) return node.types.every(isPlain) ? json : opaque("custom");
    const mended = members.map((each, i) => this.mend(each, written[i]));
    const defined = mended.filter((_, i) => members[i]._tag !== "Undefined");
    if (json[keyword] === undefined) return mended[0];
    return { ...json, [keyword]: defined, ...(defined.length < mended.length && { "x-optional": true }) };
  }
}

export function mendedEffect({ $defs, ...root }: JsonSchema, schema: object, side: Side): JsonSchema {
  const defs = { ...($defs as JsonSchema | undefined) };
  const mended = new Mender(defs, side).mend((schema as { ast: Ast }).ast, root);
  return $defs === undefined ? mended : { ...mended, $defs: defs };
}
