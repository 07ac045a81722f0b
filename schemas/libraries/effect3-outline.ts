// Reads the insides of a schema of Effect 3.

import {
  buildOutline,
  either,
  type Field,
  leaf,
  literalOf,
  OPAQUE,
  type Outline,
  UNDEFINED,
  withCallback,
} from "../outline.js";
import type { Ast } from "./effect4-outline.js";

type Visit = (inner: Ast) => Outline;

/**
 * A declaration names its kind in an annotation. Early releases of Effect 3 lack that one, and there only the identifier and
 * the description tell, which an app may replace.
 */
function readDeclaration(node: Ast, visit: Visit): Outline {
  const [first, second] = node.typeParameters;
  const annotation = (name: string): unknown => node.annotations[Symbol.for(`effect/annotation/${name}`)];
  const kind = (annotation("TypeConstructor") as { _tag: string } | undefined)?._tag;
  const said = kind ?? `${annotation("Identifier") ?? annotation("Description")}`;
  if (/^(Readonly)?Set(<|$)/.test(said)) return { kind: "set", item: visit(first) };
  if (/^(Readonly)?Map(<|$)/.test(said)) return { kind: "map", key: visit(first), value: visit(second) };
  return /^Date(FromSelf)?$/.test(said) ? leaf("date") : /^Uint8Array(FromSelf)?$/.test(said) ? leaf("bytes") : OPAQUE;
}

function read(node: Ast, visit: Visit): Outline {
  switch (node._tag) {
    case "StringKeyword":
    case "NumberKeyword":
    case "BooleanKeyword":
    case "BigIntKeyword":
    case "NeverKeyword":
      return leaf(node._tag.replace("Keyword", "").toLowerCase() as "string");
    case "TemplateLiteral":
      return leaf("string");
    case "UndefinedKeyword":
    case "VoidKeyword":
      return UNDEFINED;
    case "AnyKeyword":
    case "UnknownKeyword":
      return leaf("any");
    case "Literal":
      return literalOf([node.literal]);
    case "Enums":
      return literalOf(node.enums.map(([, value]: unknown[]) => value));
    case "Declaration":
      return readDeclaration(node, visit);
    case "Suspend":
      return visit(node.f());
    case "Refinement":
    case "Transformation":
      return withCallback(visit(node.from));
    case "Union":
      return either(...node.types.map(visit));
    case "TupleType": {
      const [rest, ...suffix] = node.rest.map(({ type }: Ast) => visit(type));
      return { kind: "array", prefix: node.elements.map(({ type }: Ast) => visit(type)), rest, suffix };
    }
    case "TypeLiteral": {
      const fields = new Map<string, Field>();
      for (const { name, type, isOptional } of node.propertySignatures)
        fields.set(String(name), { outline: visit(type), optional: isOptional });
      const indexed = node.indexSignatures.map(({ type }: Ast) => visit(type));
      return {
        kind: "object",
        fields,
        rest: indexed.length === 0 ? undefined : either(...indexed),
        missingIsUndefined: true,
      };
    }
    default:
      return OPAQUE;
  }
}

export const outlineOfEffect3 = (ast: Ast): Outline => buildOutline(ast, read);

export const outputOfEffect3 = (ast: Ast): Outline =>
  buildOutline(ast, (node, visit) => (node._tag === "Transformation" ? visit(node.to) : read(node, visit)));
