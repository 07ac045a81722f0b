// JSON Schema, reduced to what a generated client's types can say.

import { isJsonSchema, type JsonSchema, resolveRef } from "../../protocol/msgpack/shape.js";

export type Type =
  | { kind: "any" | "null" | "boolean" | "integer" | "bigint" | "number" | "string" | "bytes" | "date" }
  | { kind: "literal"; value: string | number | boolean }
  | { kind: "list" | "record"; of: Type }
  | { kind: "tuple" | "union"; of: Type[] }
  | ObjectType
  /** An object that has been met before, perhaps further out. */
  | { kind: "again"; of: ObjectType };

export interface ObjectType {
  kind: "object";
  /** Unique in its model, and an identifier in any language. */
  name: string;
  /** Whether something refers to it by name. */
  referred: boolean;
  fields: { key: string; optional: boolean; type: Type }[];
}

const ANY: Type = { kind: "any" };
const MOST_DEPTH = 32;

/** Gives a name like `wanted` that is not in `taken`, and adds that name to `taken`. */
export function claim(wanted: string, taken: Set<string>): string {
  let name = wanted;
  while (taken.has(name)) name += "_";
  taken.add(name);
  return name;
}

export const pascalCase = (text: string): string =>
  text
    .replace(/(?:[^A-Za-z0-9]+|^)([A-Za-z0-9]|$)/g, (_, first: string) => first.toUpperCase())
    .replace(/^(?![A-Z])/, "T");

export class TypeModel {
  /** Every object type. A nested type comes before the type that contains it. */
  readonly objects: ObjectType[] = [];
  private readonly seen: Map<JsonSchema, ObjectType> = new Map();
  private readonly following: Set<JsonSchema> = new Set();

  constructor(readonly names: Set<string> = new Set()) {}

  /** An object type that is found in `schema` is named after `name`. */
  typeOf(schema: JsonSchema | undefined | null, name: string): Type {
    return schema ? orNull(this.visit(schema, schema, name, 0), schema) : ANY;
  }

  private visit(given: unknown, root: JsonSchema, name: string, depth: number): Type {
    const schema = isJsonSchema(given) && depth < MOST_DEPTH ? resolveRef(given, root) : undefined;
    if (schema === undefined) return ANY;
    // A cycle of references that passes through no object has no name to stand for it.
    if (schema !== given && !isJsonSchema(schema.properties) && this.following.has(schema)) return ANY;
    this.following.add(schema);
    try {
      return this.resolved(schema, (inner, suffix = "") => this.visit(inner, root, name + suffix, depth + 1), name);
    } finally {
      this.following.delete(schema);
    }
  }

  private resolved(schema: JsonSchema, visit: (schema: unknown, suffix?: string) => Type, name: string): Type {
    if (schema["x-msgpack"] === "bin") return { kind: "bytes" };
    if (schema["x-msgpack"] === "timestamp") return { kind: "date" };
    const values = "const" in schema ? [schema.const] : schema.enum;
    if (Array.isArray(values)) return union(values.map(literal));
    const choices = schema.anyOf ?? schema.oneOf;
    if (Array.isArray(choices)) return union(choices.map((choice) => visit(choice)));
    if (Array.isArray(schema.type)) return union(schema.type.map((type) => visit({ ...schema, type })));
    switch (schema.type) {
      case "integer":
        return { kind: schema.format === "int64" ? "bigint" : "integer" };
      case "null":
      case "boolean":
      case "number":
      case "string":
        return { kind: schema.type };
      case "array":
        if (!Array.isArray(schema.prefixItems))
          return { kind: "list", of: orNull(visit(schema.items, " item"), schema.items) };
        return schema.items || schema.prefixItems.some((item) => item?.["x-optional"])
          ? { kind: "list", of: ANY }
          : { kind: "tuple", of: schema.prefixItems.map((item) => visit(item, " item")) };
      case "object":
        return isJsonSchema(schema.properties)
          ? this.object(schema, schema.properties, visit, name)
          : { kind: "record", of: visit(schema.additionalProperties, " value") };
      default:
        return ANY;
    }
  }

  private object(
    schema: JsonSchema,
    properties: JsonSchema,
    visit: (schema: unknown, suffix: string) => Type,
    name: string,
  ): Type {
    const known = this.seen.get(schema);
    if (known !== undefined) {
      known.referred = true;
      return { kind: "again", of: known };
    }
    const object: ObjectType = {
      kind: "object",
      name: claim(pascalCase(name), this.names),
      referred: false,
      fields: [],
    };
    this.seen.set(schema, object);
    const required = Array.isArray(schema.required) ? schema.required : [];
    for (const [key, field] of Object.entries(properties)) {
      object.fields.push({ key, optional: !required.includes(key), type: visit(field, ` ${key}`) });
    }
    this.objects.push(object);
    return object;
  }
}

function literal(value: unknown): Type {
  if (value === null) return { kind: "null" };
  return typeof value === "string" || typeof value === "boolean" || Number.isFinite(value)
    ? { kind: "literal", value: value as string }
    : ANY;
}

/** undefined travels as null. The exception is a field of an object, whose key is left out. */
function orNull(type: Type, schema: unknown): Type {
  return isJsonSchema(schema) && schema["x-optional"] ? union([type, { kind: "null" }]) : type;
}

function union(types: Type[]): Type {
  if (types.length === 0 || types.some((type) => type.kind === "any")) return ANY;
  return types.length === 1 ? types[0] : { kind: "union", of: types };
}

/** Commands as a tree, by the dots in their names. A name can be both a command and a group. */
export interface Group<Command> {
  command?: Command;
  members: Map<string, Group<Command>>;
}

export function groupsOf<Command extends { name: string }>(commands: Command[]): Group<Command> {
  const root: Group<Command> = { members: new Map() };
  for (const command of commands) {
    let group = root;
    for (const key of command.name.split(".")) {
      const member = group.members.get(key) ?? { members: new Map() };
      group.members.set(key, member);
      group = member;
    }
    group.command = command;
  }
  return root;
}
