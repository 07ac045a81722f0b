// The types of a generated Go client, laid out as gofmt would.

import { pascalCase } from "../../protocol/contract/contract.js";
import { claim, numberRepeats, type ObjectType, type Type, type TypeModel } from "./type-model.js";

const SIMPLE = {
  any: "any",
  null: "any",
  boolean: "bool",
  integer: "int64",
  bigint: "int64",
  number: "float64",
  string: "string",
  bytes: "[]byte",
  date: "time.Time",
};

/** A Go string in plain ASCII. Half of a surrogate pair cannot be written, and does not travel either. */
export function quote(text: string): string {
  const escaped = (character: string): string => {
    const point = character.codePointAt(0) as number;
    return `\\U${(point >= 0xd800 && point <= 0xdfff ? 0xfffd : point).toString(16).padStart(8, "0")}`;
  };
  return `"${text.replace(/["\\]/g, "\\$&").replace(/[^ -~]/gu, escaped)}"`;
}

/** Lines whose cells stand in columns. */
function aligned(rows: string[][]): string {
  const widths = rows[0]?.map((_, i) => Math.max(...rows.map((row) => row[i].length))) ?? [];
  return rows
    .map(
      (row) =>
        `\t${row
          .map((cell, i) => cell.padEnd(widths[i]))
          .join(" ")
          .trimEnd()}\n`,
    )
    .join("");
}

interface Field {
  name: string;
  type: string;
  tags: Record<string, string | undefined>;
}

function structOf(name: string, fields: Field[]): string {
  const taken = new Set<string>();
  const rows = fields.map((field) => {
    const tags = Object.entries(field.tags)
      .flatMap(([key, value]) => (value === undefined ? [] : `${key}:${quote(value)}`))
      .join(" ");
    return [claim(pascalCase(field.name), taken), field.type, tags.includes("`") ? quote(tags) : `\`${tags}\``];
  });
  return rows.length === 0 ? `type ${name} struct{}\n` : `type ${name} struct {\n${aligned(rows)}}\n`;
}

type Literal = Type & { kind: "literal" };
const isLiteral = (type: Type): type is Literal => type.kind === "literal";
const flat = (type: Type): Type[] => (type.kind === "union" ? type.of.flatMap(flat) : [type]);

function simpleKindOf(type: Type): keyof typeof SIMPLE | undefined {
  if (type.kind === "literal") return Number.isInteger(type.value) ? "integer" : (typeof type.value as "string");
  return type.kind in SIMPLE ? (type.kind as keyof typeof SIMPLE) : undefined;
}

/** The model must have been given every schema, since a named type is known only after it has been read to its end. */
export class GoTypes {
  readonly declarations: string[] = [];
  private readonly known: Map<Type, string> = new Map();

  constructor(private readonly model: TypeModel) {
    for (const { name, type } of model.named) {
      const own = this.declare(type, `${name} value`, name);
      // An alias may not contain itself, and a type that is defined from time.Time would be no time.
      if (own !== name)
        this.declarations.push(`type ${name} ${/^(\*|\[\](?!byte$)|map\[)/.test(own) ? "" : "= "}${own}\n`);
    }
  }

  /** A type that needs a name is named after `hint`. */
  of(type: Type, hint: string): string {
    const written = this.known.get(type) ?? this.declare(type, hint);
    this.known.set(type, written);
    return written;
  }

  private resolved(type: Type): Type {
    return type.kind === "named" ? (this.model.named.find(({ name }) => name === type.name)?.type ?? type) : type;
  }

  /** The tag that lists a type's values, if they are fixed. */
  private valuesOf(type: Type): string | undefined {
    const members = flat(this.resolved(type));
    return members.every(isLiteral) ? JSON.stringify(members.map(({ value }) => value)) : undefined;
  }

  private declare(type: Type, hint: string, claimed?: string): string {
    const named = (): string => claimed ?? claim(pascalCase(hint), this.model.names);
    switch (type.kind) {
      case "named":
        return type.name;
      case "list":
        return `[]${this.of(type.of, `${hint} item`)}`;
      case "record":
        return `map[string]${this.of(type.of, `${hint} value`)}`;
      case "object":
        return this.object(type);
      case "tuple":
        return type.of.length === 0
          ? `[]${this.of(type.rest ?? { kind: "any" }, `${hint} item`)}`
          : this.tuple(type, named());
      case "union":
        return this.union(flat(type), hint, claimed);
      default:
        return SIMPLE[simpleKindOf(type) as keyof typeof SIMPLE];
    }
  }

  private field(name: string, type: Type, hint: string, isOptional: boolean, tags: Field["tags"]): Field {
    const optional = isOptional ? "true" : undefined;
    return {
      name,
      type: `${isOptional ? "*" : ""}${this.of(type, hint)}`,
      tags: { ...tags, optional, values: this.valuesOf(type) },
    };
  }

  private object({ name, fields, rest }: ObjectType): string {
    const own = fields.map(({ key, type, optional }) =>
      this.field(key, type, `${name} ${key}`, optional, { wire: key }),
    );
    if (rest)
      own.push({ name: "Others", type: `map[string]${this.of(rest, `${name} value`)}`, tags: { rest: "true" } });
    this.declarations.push(structOf(name, own));
    return name;
  }

  private tuple({ of, least, rest }: Type & { kind: "tuple" }, name: string): string {
    const own = of.map((type, i) => this.field(`Item${i}`, type, `${name} item${i}`, i >= least, { place: String(i) }));
    if (rest) own.push({ name: "Rest", type: `[]${this.of(rest, `${name} item`)}`, tags: { rest: "true" } });
    this.declarations.push(structOf(name, own));
    return name;
  }

  private union(all: Type[], hint: string, claimed: string | undefined): string {
    const members = all.filter(({ kind }) => kind !== "null");
    if (members.length === 0) return SIMPLE.any;
    if (members.length < all.length) return `*${this.union(members, hint, undefined)}`;
    const kinds = new Set(members.map(simpleKindOf));
    const isEnum = members.every(isLiteral) && kinds.size === 1 && kinds.has("string");
    if (!isEnum && members.length === 1) return this.of(members[0], hint);
    if (!isEnum && kinds.size === 1 && !kinds.has(undefined)) return this.of(members[0], hint);
    if ([...kinds].every((kind) => kind === "integer" || kind === "number")) return SIMPLE.number;
    const name = claimed ?? claim(pascalCase(hint), this.model.names);
    if (isEnum) {
      const values = [...new Set(members.map(({ value }) => String(value)))];
      const rows = values.map((value) => [
        claim(pascalCase(`${name} ${value}`), this.model.names),
        `${name} = ${quote(value)}`,
      ]);
      this.declarations.push(`type ${name} string\n\nconst (\n${aligned(rows)})\n`);
      return name;
    }
    const labels = numberRepeats(members.map((member) => this.labelOf(member)));
    const fields = members.map((member, i): Field => {
      const label = labels[i];
      return {
        name: label,
        type: `*${this.of(member, `${name} ${label}`)}`,
        tags: { member: "true", values: this.valuesOf(member) },
      };
    });
    this.declarations.push(`// ${name} is a union. One of its fields is set.\n${structOf(name, fields)}`);
    return name;
  }

  /** A member is called by its name, by the fixed value of its tag, or by its kind. */
  private labelOf(member: Type): string {
    if (member.kind === "named") return member.name;
    const tag = member.kind === "object" ? member.fields.map(({ type }) => type).find(isLiteral) : member;
    return tag?.kind === "literal" ? String(tag.value) : member.kind;
  }
}
