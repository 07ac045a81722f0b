// Reads the insides of a zod 4 schema.

import type { Side } from "../../protocol/contract/marks.js";
import {
  buildOutline,
  either,
  instancesOf,
  leaf,
  listOf,
  literalOf,
  NULL,
  OPAQUE,
  type Outline,
  UNDEFINED,
  withCallback,
} from "../outline.js";

export interface Payload {
  value: unknown;
  issues: object[];
}

export type Run = (payload: Payload, ctx: object) => Payload | Promise<Payload>;

export interface Zod4 {
  _zod: {
    // biome-ignore lint/suspicious/noExplicitAny: each type of schema has fields of its own
    def: { type: string; checks?: Zod4[]; [field: string]: any };
    bag: Record<string, unknown>;
    run: Run;
    check?: (payload: Payload) => unknown;
    parent?: Zod4;
    innerType?: Zod4;
    optin?: string;
    traits: Set<string>;
    values?: Set<unknown>;
    version?: Record<string, number>;
  };
}

export const isZod4 = (value: unknown): value is Zod4 => (value as Zod4 | undefined)?._zod?.def !== undefined;

/** The class of `z.instanceof`. A copy that `.describe()` or `z.compile` has made knows it only through its original. */
export function classOf(schema: Zod4): unknown {
  const { bag, parent, def } = schema._zod;
  if (def.type !== "custom") return undefined;
  if (bag.Class !== undefined || parent !== undefined) return bag.Class ?? classOf(parent as Zod4);
  // Some copies keep no original. They keep its test, which zod wrote and which is safe to try.
  if (!/^\(?\w+\)?\s*=>\s*\w+ instanceof \w+$/.test(String(def.fn))) return undefined;
  return [new Uint8Array(0), Buffer.alloc(0), new Date(0), new Set(), new Map()].find((each) => def.fn(each))
    ?.constructor;
}

/** The checks of a node that run the app's code. */
export function callbackChecksOf(node: Zod4): Zod4[] {
  const isOwnCheck = node._zod.def.type === "custom" && classOf(node) === undefined;
  const checks = (node._zod.def.checks ?? []).filter(({ _zod }) => _zod.def.check === "custom");
  return isOwnCheck ? [node, ...checks] : checks;
}

function read(node: Zod4, visit: (inner: Zod4) => Outline, side: Side): Outline {
  const { def, values, innerType } = node._zod;
  if (def.coerce && side === "input") return leaf("coerced");
  const isPure = callbackChecksOf(node).length === 0;
  const accepts = (value: unknown): boolean =>
    (node._zod.run({ value, issues: [] }, {}) as Payload).issues.length === 0;
  switch (def.type) {
    case "string":
    case "number":
    case "boolean":
    case "bigint":
    case "date":
    case "null":
    case "undefined":
    case "never":
      return leaf(def.type, isPure ? accepts : undefined);
    case "template_literal":
      return leaf("string", isPure ? accepts : undefined);
    case "nan":
      return leaf("number");
    case "void":
      return UNDEFINED;
    case "any":
    case "unknown":
      return isPure ? leaf("any") : OPAQUE;
    case "literal":
    case "enum":
      return literalOf([...(values as Set<unknown>)]);
    case "custom":
      return instancesOf(classOf(node));
    case "optional":
    case "default":
    case "prefault":
    case "catch":
      return either(visit(def.innerType), UNDEFINED);
    case "nullable":
      return either(visit(def.innerType), NULL);
    case "readonly":
    case "nonoptional":
      return visit(def.innerType);
    case "lazy":
      return visit(innerType as Zod4);
    case "pipe":
      return visit(side === "output" || visit(def.in).kind === "any" ? def.out : def.in);
    case "array":
      return listOf(visit(def.element));
    case "tuple":
      return { kind: "array", prefix: def.items.map(visit), rest: def.rest ? visit(def.rest) : undefined };
    case "set":
      return { kind: "set", item: visit(def.valueType) };
    case "map":
      return { kind: "map", key: visit(def.keyType), value: visit(def.valueType) };
    case "record": {
      const keys = def.partial ? [] : [...(def.keyType._zod.values ?? [])];
      const outline = visit(def.valueType);
      const fields = new Map(keys.map((key) => [String(key), { outline, optional: true }]));
      if (def.mode !== "loose") return { kind: "object", fields, rest: outline };
      // A loose record passes on the keys that its key schema refuses.
      const keyOutline = visit(def.keyType);
      const takes = (key: string): boolean => keyOutline.kind === "string" && keyOutline.accepts?.(key) === true;
      return { kind: "object", fields, rest: outline, restFor: (key) => (takes(key) ? outline : undefined) };
    }
    case "object": {
      const fields = Object.entries<Zod4>(def.shape).map(
        ([key, field]) => [key, { outline: visit(field), optional: field._zod.optin !== undefined }] as const,
      );
      return { kind: "object", fields: new Map(fields), rest: def.catchall && visit(def.catchall) };
    }
    case "union":
      return either(...def.options.map(visit));
    case "intersection":
      return { kind: "intersection", members: [visit(def.left), visit(def.right)] };
    default:
      return OPAQUE;
  }
}

export const outlineOfZod4 = (schema: Zod4, side: Side = "input"): Outline =>
  buildOutline(schema, (node, visit) =>
    node._zod.def.type === "pipe" || callbackChecksOf(node).length > 0
      ? withCallback(read(node, visit, side))
      : read(node, visit, side),
  );
