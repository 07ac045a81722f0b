// A contract's schemas, reduced to what a generated client's types can say.

import { type Contract, hasMark, lookUp, nameIn, pascalCase, walk } from "../../protocol/contract/contract.js";
import { without } from "../../protocol/contract/marks.js";
import type { CommandDescription } from "../../protocol/description.js";
import { isJsonSchema, type JsonSchema } from "../../protocol/msgpack/shape.js";

export type Type =
  | { kind: "any" | "null" | "boolean" | "integer" | "bigint" | "number" | "string" | "bytes" | "date" }
  | { kind: "literal"; value: string | number | boolean }
  | { kind: "list" | "record"; of: Type }
  | { kind: "union"; of: Type[] }
  /** The first `least` items must be there. */
  | { kind: "tuple"; of: Type[]; least: number; rest: Type | undefined }
  | ObjectType
  | { kind: "named"; name: string };

export interface ObjectType {
  kind: "object";
  /** Unique in its model, and an identifier in any language. */
  name: string;
  fields: { key: string; optional: boolean; type: Type }[];
  /** The values of all other keys, if the schema keeps them. */
  rest: Type | undefined;
}

const ANY: Type = { kind: "any" };

/** Gives a name like `wanted` that is not in `taken`, and adds that name to `taken`. */
export function claim(wanted: string, taken: Set<string>): string {
  let name = wanted;
  while (taken.has(name)) name += "_";
  taken.add(name);
  return name;
}

/** Adds its place in the list, counted from 1, to each label that does not tell its member from the others. */
export function numberRepeats(labels: string[]): string[] {
  return labels.map((label, i) =>
    label !== "" && labels.indexOf(label) === labels.lastIndexOf(label) ? label : `${label} ${i + 1}`,
  );
}

/** Where a schema stands. `json` says that dates and bytes arrive as text there. `claimed` is a name that an object may keep. */
interface Place {
  hint: string;
  json: boolean;
  claimed?: string;
}

export class TypeModel {
  /** Every object type. A nested type comes before the type that contains it. */
  readonly objects: ObjectType[] = [];
  /** The contract's named schemas that have been used. */
  readonly named: { name: string; type: Type }[] = [];
  private readonly identifiers: Map<string, string> = new Map();
  private readonly started: Set<string> = new Set();

  /** `names` are the identifiers that are taken. The contract's own names come before any name that is made up. */
  constructor(
    private readonly contract: Contract,
    readonly names: Set<string> = new Set(),
    /** Whether an object in a union is named after the fixed value of its tag, or else numbered. Python's released names are not. */
    private readonly namesMembers = false,
  ) {
    for (const name of Object.keys(contract.schemas)) this.identifiers.set(name, claim(pascalCase(name), names));
  }

  /** An object type that is found in `schema` is named after `hint`. */
  typeOf(schema: JsonSchema | undefined | null, hint: string, json = false): Type {
    return schema ? this.orNull(this.visit(schema, { hint, json }), schema) : ANY;
  }

  /** An argument with a default cannot be left out before a required one. Null asks for its default there. */
  argumentType({ schema, optional, rest }: CommandDescription["arguments"][number], hint: string): Type {
    const type = this.typeOf(schema, hint);
    const takesNull = !optional && !rest && hasMark(this.contract, schema, ["default", "x-default"]);
    return takesNull ? union([type, { kind: "null" }]) : type;
  }

  /** undefined travels as null. The exception is a field of an object, whose key is left out. */
  private orNull(type: Type, schema: unknown): Type {
    return hasMark(this.contract, schema, ["x-optional"]) ? union([type, { kind: "null" }]) : type;
  }

  private reference(name: string, place: Place): Type {
    const schema = lookUp(this.contract, name);
    let json = false;
    if (place.json)
      walk(this.contract, schema, "", (each) => {
        json ||= each["x-msgpack"] !== undefined;
      });
    const key = json ? `${name} json` : name;
    const identifier = this.identifiers.get(key) ?? claim(pascalCase(key), this.names);
    this.identifiers.set(key, identifier);
    if (!this.started.has(key)) {
      this.started.add(key);
      this.named.push({ name: identifier, type: this.visit(schema, { hint: identifier, json, claimed: identifier }) });
    }
    return { kind: "named", name: identifier };
  }

  private visit(schema: unknown, place: Place): Type {
    if (!isJsonSchema(schema)) return ANY;
    const inner = (each: unknown, suffix = ""): Type =>
      this.visit(each, { hint: place.hint + suffix, json: place.json });
    const name = nameIn(schema);
    if (name !== undefined) return this.reference(name, place);
    if (!place.json && schema["x-msgpack"] !== undefined)
      return { kind: schema["x-msgpack"] === "bin" ? "bytes" : "date" };
    const values = "const" in schema ? [schema.const] : schema.enum;
    if (Array.isArray(values)) return union(values.map(literal));
    const choices = schema.anyOf ?? schema.oneOf;
    if (Array.isArray(choices)) {
      const suffixes = this.suffixesOf(choices);
      return union(choices.map((choice, i) => inner(choice, suffixes[i])));
    }
    if (Array.isArray(schema.allOf) && schema.type === undefined) return this.intersection(schema.allOf, place);
    if (Array.isArray(schema.type)) return union(schema.type.map((type) => inner({ ...schema, type })));
    switch (schema.type) {
      case "integer":
        return { kind: schema.format === "int64" ? "bigint" : "integer" };
      case "null":
      case "boolean":
      case "number":
      case "string":
        return { kind: schema.type };
      case "array": {
        const item = (each: unknown): Type => this.orNull(inner(each, " item"), each);
        if (!Array.isArray(schema.prefixItems)) return { kind: "list", of: item(schema.items) };
        const least = Number(schema.minItems ?? schema.prefixItems.length);
        return {
          kind: "tuple",
          of: schema.prefixItems.map(item),
          least,
          rest: schema.items ? item(schema.items) : undefined,
        };
      }
      case "object":
        return this.object(schema, place, inner);
      default:
        return ANY;
    }
  }

  /** What each member of a union adds to the union's name. A value that is merely nullable needs no number. */
  private suffixesOf(choices: unknown[]): string[] {
    if (!this.namesMembers) return choices.map(() => "");
    const members = choices.filter((choice) => !isJsonSchema(choice) || choice.type !== "null");
    const tags = members.map(tagOf);
    const labels = members.length > 1 ? numberRepeats(tags) : tags;
    return choices.map((choice) => ` ${labels[members.indexOf(choice)] ?? ""}`);
  }

  /** Python has no intersections, so objects are put together into one, and a union among the parts is multiplied out. */
  private intersection(given: unknown[], place: Place, depth = 0): Type {
    const parts = given
      .filter(isJsonSchema)
      .map((part) => (nameIn(part) === undefined ? part : lookUp(this.contract, nameIn(part) as string)));
    const at = parts.findIndex((part) => part.anyOf ?? part.oneOf ?? (part.type === undefined && part.allOf));
    if (at >= 0 && depth < 8) {
      const { anyOf, oneOf, allOf } = parts[at] as Record<string, unknown[] | undefined>;
      const variants = (anyOf ?? oneOf)?.map((choice) => [choice]) ?? [allOf as unknown[]];
      const suffixes = this.suffixesOf(anyOf ?? oneOf ?? []);
      const placeOf = (i: number): Place =>
        variants.length === 1 ? place : { hint: place.hint + suffixes[i], json: place.json };
      return union(
        variants.map((variant, i) =>
          this.intersection((parts as unknown[]).toSpliced(at, 1, ...variant), placeOf(i), depth + 1),
        ),
      );
    }
    const typed = parts.filter((part) => part.type !== undefined);
    if (typed.length === 0 || typed.some((part) => part.type !== "object")) return this.visit(typed[0], place);
    const merged = {
      ...without(Object.assign({}, ...typed), "propertyNames"),
      properties: Object.assign({}, ...typed.map((part) => part.properties)),
      required: typed.flatMap((part) => part.required ?? []),
    };
    return this.visit(merged, place);
  }

  private object(schema: JsonSchema, place: Place, inner: (schema: unknown, suffix: string) => Type): Type {
    const { properties, propertyNames, additionalProperties } = schema;
    const rest = additionalProperties ? inner(additionalProperties, " value") : undefined;
    const keyName = isJsonSchema(propertyNames) ? nameIn(propertyNames) : undefined;
    const keys = ((keyName === undefined ? propertyNames : lookUp(this.contract, keyName)) as JsonSchema | undefined)
      ?.enum;
    if (!isJsonSchema(properties) && !Array.isArray(keys)) return { kind: "record", of: rest ?? ANY };
    const name = place.claimed ?? claim(pascalCase(place.hint), this.names);
    const required = Array.isArray(schema.required) ? schema.required : [];
    const types: [string, Type][] = isJsonSchema(properties)
      ? Object.entries(properties).map(([key, field]) => [key, inner(field, ` ${key}`)])
      : (keys as unknown[]).map((key) => [String(key), rest ?? ANY]);
    const fields = types.map(([key, type]) => ({ key, optional: !required.includes(key), type }));
    const object: ObjectType = { kind: "object", name, fields, rest: isJsonSchema(properties) ? rest : undefined };
    this.objects.push(object);
    return object;
  }
}

function tagOf(member: unknown): string {
  const fields = Object.values((isJsonSchema(member) && member.properties) || {}).filter(isJsonSchema);
  const tags = fields.map(
    (field) => field.const ?? ([field.enum].flat().length === 1 ? [field.enum].flat()[0] : undefined),
  );
  return String(tags.find((tag) => tag !== undefined) ?? "");
}

function literal(value: unknown): Type {
  if (value === null) return { kind: "null" };
  return typeof value === "string" || typeof value === "boolean" || Number.isFinite(value)
    ? { kind: "literal", value: value as string }
    : ANY;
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
