// Reads the insides of an ArkType schema.

import {
  buildOutline,
  either,
  type Field,
  instancesOf,
  leaf,
  listOf,
  literalOf,
  OPAQUE,
  type Outline,
  recordOf,
  withCallback,
} from "../outline.js";
import { type Schema, standardValidator } from "../standard.js";
import type { Adapter } from "./adapter.js";

interface Ark {
  kind: string;
  // biome-ignore lint/suspicious/noExplicitAny: each kind of node has fields of its own
  inner: Record<string, any>;
  resolution: Ark;
  allows(value: unknown): boolean;
}

type Visit = (inner: Ark) => Outline;

function readStructure({ inner }: Ark, visit: Visit): Outline {
  if (inner.sequence !== undefined) {
    const { prefix = [], defaultables = [], optionals = [], variadic, postfix = [] } = inner.sequence.inner;
    const first: Ark[] = [...prefix, ...defaultables.map(([node]: [Ark]) => node), ...optionals];
    return { kind: "array", prefix: first.map(visit), rest: variadic && visit(variadic), suffix: postfix.map(visit) };
  }
  const fields = new Map<string, Field>();
  for (const { kind, inner: property } of [...(inner.required ?? []), ...(inner.optional ?? [])] as Ark[]) {
    if (typeof property.key === "string")
      fields.set(property.key, { outline: visit(property.value), optional: kind === "optional" });
  }
  const indexes: [keys: Ark, outline: Outline][] = (inner.index ?? []).map((index: Ark) => [
    index.inner.signature,
    visit(index.inner.value),
  ]);
  if (indexes.length > 0) {
    const restFor = (key: string): Outline | undefined => indexes.find(([keys]) => keys.allows(key))?.[1];
    return { kind: "object", fields, rest: either(...indexes.map(([, outline]) => outline)), restFor };
  }
  // ArkType keeps the keys that it does not know, but they say nothing for one branch of a union against another.
  return { kind: "object", fields, rest: inner.undeclared === "reject" ? leaf("never") : undefined };
}

function readBasis(basis: Ark, accepts: ((value: unknown) => boolean) | undefined): Outline {
  if (basis.kind === "proto") return instancesOf(basis.inner.proto);
  const { domain } = basis.inner;
  if (domain === "object") return either(recordOf(leaf("any")), listOf(leaf("any")));
  return domain === "symbol" ? leaf("never") : leaf(domain, accepts);
}

function read(node: Ark, visit: Visit): Outline {
  const { inner } = node;
  switch (node.kind) {
    case "alias":
      return visit(node.resolution);
    case "unit":
      return inner.unit instanceof Date ? leaf("date") : literalOf([inner.unit]);
    case "union":
      return either(...inner.branches.map(visit));
    case "morph": {
      const taken = inner.in ? visit(inner.in) : inner.morphs[0].kind ? visit(inner.morphs[0]) : leaf("any");
      return withCallback(taken);
    }
    case "domain":
    case "proto":
      return readBasis(node, undefined);
    case "intersection": {
      const basis = inner.proto ?? inner.domain;
      const accepts = inner.predicate ? undefined : (value: unknown): boolean => node.allows(value);
      const outline = inner.structure
        ? readStructure(inner.structure, visit)
        : basis
          ? readBasis(basis, accepts)
          : leaf("any");
      return inner.predicate ? withCallback(outline) : outline;
    }
    default:
      return OPAQUE;
  }
}

export function adaptArkType(schema: Schema): Adapter {
  return {
    outline: buildOutline(schema as unknown as Ark, read),
    validate: standardValidator(schema),
  };
}

export const outputOfArkType = (schema: Schema): Outline => buildOutline((schema as unknown as { out: Ark }).out, read);
