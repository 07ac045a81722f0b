// Reads the insides of an Effect Schema.

import { andThen } from "../../runtime/maybe-async.js";
import {
  allIn,
  buildOutline,
  either,
  type Field,
  judged,
  leaf,
  literalOf,
  NULL,
  OPAQUE,
  type Outline,
  UNDEFINED,
} from "../outline.js";
import { type Schema, standardValidator, type Verdict } from "../standard.js";
import type { Adapter } from "./adapter.js";

interface Ast {
  _tag: string;
  // biome-ignore lint/suspicious/noExplicitAny: each kind of node has fields of its own
  [field: string]: any;
}

type Visit = (inner: Ast) => Outline;

/** Effect's own filters and declarations say which they are. */
const idOf = (node: Ast): string | undefined => node.annotations?.representation?.id?.replace("effect/schema/", "");

const encodedSideOf = (node: Ast): Ast => (node.encoding ? encodedSideOf(node.encoding.at(-1).to) : node);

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
  if (node.encoding) return judged(visit(encodedSideOf(node)));
  const isPure = (node.checks ?? []).every((check: Ast) => idOf(check) !== undefined);
  return isPure ? readBase(node, visit, true) : judged(readBase(node, visit, false));
}

/** Effect reports a callback that threw as an issue without a path. That is the app's fault, and not the caller's. */
function withoutDefect(verdict: Verdict): Verdict {
  const issue = verdict.issues?.[0];
  if (issue !== undefined && !("path" in issue)) throw new Error(issue.message);
  return verdict;
}

export function adaptEffect(schema: Schema): Adapter {
  const validate = standardValidator(schema);
  const outline = buildOutline((schema as unknown as { ast: Ast }).ast, read);
  // Effect copies a Set or a Map into an array before it looks at the items.
  const hasCollections = allIn(outline).some(({ kind }) => kind === "set" || kind === "map");
  return {
    outline,
    validate: (value) => andThen(validate(value), withoutDefect),
    metering: hasCollections ? "none" : "proxy",
  };
}
