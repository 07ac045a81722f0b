// Reads the insides of a zod 3 schema.

import {
  buildOutline,
  either,
  leaf,
  listOf,
  literalOf,
  NULL,
  OPAQUE,
  type Outline,
  recordOf,
  UNDEFINED,
  withCallback,
} from "../outline.js";

export interface Zod3 {
  // biome-ignore lint/suspicious/noExplicitAny: each type of schema has fields of its own
  _def: { typeName: string; [field: string]: any };
  _parse(input: Input): Parsed | Promise<Parsed>;
  safeParse(value: unknown): { success: boolean };
  shape?: Record<string, Zod3>;
  enum?: Record<string, unknown>;
}

export interface Input {
  data: unknown;
  path: (string | number)[];
  parent: { common: { async: boolean } };
}

export interface Parsed {
  status: "valid" | "dirty" | "aborted";
  value?: unknown;
}

export const isZod3 = (value: unknown): value is Zod3 =>
  typeof (value as Zod3 | undefined)?._def?.typeName === "string" && typeof (value as Zod3)._parse === "function";

const PLAIN = {
  ZodString: "string",
  ZodNumber: "number",
  ZodBoolean: "boolean",
  ZodBigInt: "bigint",
  ZodDate: "date",
} as const;

function read(node: Zod3, visit: (inner: Zod3) => Outline): Outline {
  const def = node._def;
  if (def.coerce) return leaf("coerced");
  if (def.typeName in PLAIN)
    return leaf(PLAIN[def.typeName as keyof typeof PLAIN], (value) => node.safeParse(value).success);
  switch (def.typeName) {
    case "ZodNaN":
      return leaf("number");
    case "ZodNull":
      return NULL;
    case "ZodUndefined":
    case "ZodVoid":
      return UNDEFINED;
    case "ZodNever":
      return leaf("never");
    case "ZodAny":
    case "ZodUnknown":
      return leaf("any");
    case "ZodLiteral":
      return literalOf([def.value]);
    case "ZodEnum":
    case "ZodNativeEnum":
      return literalOf(Object.values(def.values));
    case "ZodOptional":
    case "ZodDefault":
    case "ZodCatch":
      return either(visit(def.innerType), UNDEFINED);
    case "ZodNullable":
      return either(visit(def.innerType), NULL);
    case "ZodReadonly":
      return visit(def.innerType);
    case "ZodBranded":
      return visit(def.type);
    case "ZodLazy":
      return visit(def.getter());
    case "ZodPipeline":
      return withCallback(visit(def.in));
    case "ZodEffects":
      // z.custom and z.instanceof are refinements of z.any.
      return def.effect.type === "preprocess" || /^Zod(Any|Unknown)$/.test(def.schema._def.typeName)
        ? OPAQUE
        : withCallback(visit(def.schema));
    case "ZodArray":
      return listOf(visit(def.type));
    case "ZodTuple":
      return { kind: "array", prefix: def.items.map(visit), rest: def.rest ? visit(def.rest) : undefined };
    case "ZodSet":
      return { kind: "set", item: visit(def.valueType) };
    case "ZodMap":
      return { kind: "map", key: visit(def.keyType), value: visit(def.valueType) };
    case "ZodRecord":
      return recordOf(visit(def.valueType));
    case "ZodObject": {
      const fields = Object.entries(node.shape ?? {}).map(
        ([key, field]) => [key, { outline: visit(field), optional: false }] as const,
      );
      const keeps = def.unknownKeys !== "strip" || def.catchall._def.typeName !== "ZodNever";
      const rest = def.unknownKeys === "passthrough" ? leaf("any") : keeps ? visit(def.catchall) : undefined;
      return { kind: "object", fields: new Map(fields), rest, missingIsUndefined: true };
    }
    case "ZodUnion":
    case "ZodDiscriminatedUnion":
      return either(...def.options.map(visit));
    case "ZodIntersection":
      return { kind: "intersection", members: [visit(def.left), visit(def.right)] };
    default:
      return OPAQUE;
  }
}

function readOutput(node: Zod3, visit: (inner: Zod3) => Outline): Outline {
  const { typeName, out, effect, schema, coerce } = node._def;
  if (coerce) return leaf(PLAIN[typeName as keyof typeof PLAIN]);
  if (typeName === "ZodPipeline") return visit(out);
  return typeName !== "ZodEffects" ? read(node, visit) : effect.type === "transform" ? OPAQUE : visit(schema);
}

export const outlineOfZod3 = (schema: Zod3): Outline => buildOutline(schema, read);
export const outputOfZod3 = (schema: Zod3): Outline => buildOutline(schema, readOutput);
