// Writes a TypeScript client, for callers that cannot import the app's own type.

import type { Contract } from "../../protocol/contract/contract.js";
import type { CommandDescription } from "../../protocol/description.js";
import { claim, type Group, groupsOf, type ObjectType, type Type, TypeModel } from "./type-model.js";

const RESERVED =
  `arguments await break case catch class const continue debugger default delete do else enum eval export extends false
  finally for function if implements import in instanceof interface let new null package private protected public return static
  super switch this throw true try typeof var void while with yield`.split(/\s+/);

const SIMPLE = {
  any: "unknown",
  null: "null",
  boolean: "boolean",
  integer: "number",
  bigint: "number | bigint",
  number: "number",
  string: "string",
  bytes: "Uint8Array",
  date: "Date",
};

const quote = (value: unknown): string =>
  JSON.stringify(value).replace(/[\u2028\u2029]/g, (c) => `\\u${c.charCodeAt(0).toString(16)}`);
const keyOf = (key: string): string => (/^[A-Za-z_$][\w$]*$/.test(key) ? key : quote(key));

/** An index signature must also fit the known keys, so it takes their types too. */
function fieldsOf({ fields, rest }: ObjectType): string {
  const members = fields.map(({ key, optional, type }) => `${keyOf(key)}${optional ? "?" : ""}: ${typeScriptOf(type)}`);
  if (rest !== undefined) {
    const values = [rest, ...fields.map(({ type }) => type)]
      .map(typeScriptOf)
      .concat(fields.some(({ optional }) => optional) ? "undefined" : []);
    members.push(`[key: string]: ${values.includes("unknown") ? "unknown" : [...new Set(values)].join(" | ")}`);
  }
  return `{ ${members.join("; ")} }`;
}

export function typeScriptOf(type: Type): string {
  switch (type.kind) {
    case "literal":
      return quote(type.value);
    case "list": {
      const item = typeScriptOf(type.of);
      return /^\w+$/.test(item) ? `${item}[]` : `Array<${item}>`;
    }
    case "record":
      // `Record` could not be part of a type that refers to itself.
      return `{ [key: string]: ${typeScriptOf(type.of)} }`;
    case "tuple": {
      const items = type.of.map((item, i) => (i < type.least ? typeScriptOf(item) : `(${typeScriptOf(item)})?`));
      return `[${[...items, ...(type.rest ? [`...Array<${typeScriptOf(type.rest)}>`] : [])].join(", ")}]`;
    }
    case "union":
      return type.of.map((item) => typeScriptOf(item)).join(" | ");
    case "object":
      return fieldsOf(type);
    case "named":
      return type.name;
    default:
      return SIMPLE[type.kind];
  }
}

function methodOf(command: CommandDescription, model: TypeModel): string {
  const type = (schema: CommandDescription["returns"] | null, what: string): string =>
    typeScriptOf(model.typeOf(schema, `${command.name} ${what}`));
  const taken = new Set(RESERVED);
  const label = (name: string): string => claim(name.replace(/[^\w$]|^(?=\d)/g, "_"), taken);
  const args = command.arguments.map(({ name, schema, optional, rest }) =>
    rest
      ? `...${label(name)}: Array<${type(schema, name)}>`
      : `${label(name)}${optional ? "?" : ""}: ${type(schema, name)}`,
  );
  if (command.receives) {
    const item = type(command.receives, "input");
    args.unshift(`${label("input")}: AsyncIterable<${item}> | Iterable<${item}>`);
  }
  const result = command.yields
    ? `AsyncGenerator<${type(command.yields, "item")}, void>`
    : `Promise<${type(command.returns, "result")}>`;
  const errors = Object.entries(command.errors).map(
    ([code, schema]) => `${keyOf(code)}: ${schema ? type(schema, code) : "undefined"}`,
  );
  return `Method<[${args.join(", ")}], ${result}${errors.length > 0 ? `, { ${errors.join("; ")} }` : ""}>`;
}

function membersOf({ members }: Group<CommandDescription>, model: TypeModel, indent: string): string {
  const lines = [...members].map(([key, member]) => {
    const { command } = member;
    const comment = command?.description
      ? `${indent}  /** ${command.description.replace(/[\s\p{Cc}]+/gu, " ").replaceAll("*/", "*\\/")} */\n`
      : "";
    const types = [
      command && methodOf(command, model),
      member.members.size > 0 && membersOf(member, model, `${indent}  `),
    ];
    return `${comment}${indent}  readonly ${keyOf(key)}: ${types.filter(Boolean).join(" & ")};\n`;
  });
  return `{\n${lines.join("")}${indent}}`;
}

export function typeScriptClient(contract: Contract): string {
  const used =
    "Api Array AsyncGenerator AsyncIterable Client ClientOptions Date Iterable Method Promise Record Uint8Array";
  const model = new TypeModel(contract, new Set(used.split(" ")));
  const api = membersOf(groupsOf(contract.commands), model, "");
  const named = model.named.map(({ name, type }) =>
    type.kind === "object"
      ? `export interface ${name} ${fieldsOf(type)}\n\n`
      : `export type ${name} = ${typeScriptOf(type)};\n\n`,
  );
  return `// Written by \`respack generate typescript\`. Run that again rather than editing this file.

import { type Client, type ClientOptions, connect as connectTo, type Method } from "respack/client";

${named.join("")}export interface Api ${api}

export function connect(url: string | readonly string[], options?: ClientOptions): Promise<Client<Api>> {
  return connectTo<Api>(url, options);
}
`;
}
