// Reads the insides of a schema of Effect 4.

import {
  buildOutline,
  either,
  type Field,
  leaf,
  literalOf,
  NULL,
  OPAQUE,
  type Outline,
  UNDEFINED,
  withCallback,
} from "../outline.js";

export interface Ast {
  _tag: string;
  // biome-ignore lint/suspicious/noExplicitAny: each kind of node has fields of its own
  [field: string]: any;
}

type Visit = (inner: Ast) => Outline;

/** Effect's own filters and declarations say which they are. */
export const idOf = (node: Ast): string | undefined =>
  node.annotations?.representation?.id?.replace("effect/schema/", "");

export const encodedSideOf = (node: Ast): Ast => (node.encoding ? encodedSideOf(node.encoding.at(-1).to) : node);

function readDeclaration(node: Ast, visit: Visit): Outline {
  const [first, second] = node.typeParameters;
  const id = idOf(node);
  if (id === "ReadonlySet") return { kind: "set", item: visit(first) };
  if (id === "ReadonlyMap") return { kind: "map", key: visit(first), value: visit(second) };
  return id === "Date" ? leaf("date") : id === "Uint8Array" ? leaf("bytes") : OPAQUE;
}

function readBase(node: Ast, visit: Visit, isPure: boolean): Outline {
  const accepts = (value: unknown): boolean =>
    (node.checks ?? []).every((check: Ast) => check.run?.(value, node, {}) === undefined);
  switch (node._tag) {
    case "String":
    case "Number":
    case "Boolean":
    case "BigInt":
    case "Never":
      return leaf(node._tag.toLowerCase() as "string", isPure ? accepts : undefined);
    case "TemplateLiteral":
      return leaf("string");
    case "Null":
      return NULL;
    case "Undefined":
    case "Void":
      return UNDEFINED;
    case "Any":
    case "Unknown":
      return leaf("any");
    case "Literal":
      return literalOf([node.literal]);
    case "Enum":
      return literalOf(node.enums.map(([, value]: unknown[]) => value));
    case "Declaration":
      return readDeclaration(node, visit);
    case "Suspend":
      return visit(node.thunk());
    case "Union":
      return either(...node.types.map(visit));
    case "Arrays": {
      const [rest, ...suffix] = node.rest.map(visit);
      return { kind: "array", prefix: node.elements.map(visit), rest, suffix };
    }
    case "Objects": {
      const fields = new Map<string, Field>();
      for (const { name, type } of node.propertySignatures)
        fields.set(String(name), { outline: visit(type), optional: encodedSideOf(type).context?.isOptional === true });
      const indexed = node.indexSignatures.map(({ type }: Ast) => visit(type));
      return { kind: "object", fields, rest: indexed.length === 0 ? undefined : either(...indexed) };
    }
    default:
      return OPAQUE;
  }
}

function read(node: Ast, visit: Visit): Outline {
  if (node.encoding) return withCallback(visit(encodedSideOf(node)));
  const isPure = (node.checks ?? []).every((check: Ast) => idOf(check) !== undefined);
  return isPure ? readBase(node, visit, true) : withCallback(readBase(node, visit, false));
}

export const outlineOfEffect4 = (ast: Ast): Outline => buildOutline(ast, read);

export const outputOfEffect4 = (ast: Ast): Outline => buildOutline(ast, (node, visit) => readBase(node, visit, false));
