// An app's contract: its description, with each named schema taken out and kept once. Generators, OpenAPI and the diff read this.

import type { AppDescription, CommandDescription } from "../description.js";
import { isJsonSchema, type JsonSchema, resolveRef } from "../msgpack/shape.js";
import { mapAll, mapInner, type Side, without } from "./marks.js";

/** Every reference in a contract is `#/schemas/NAME`. */
export interface Contract extends AppDescription {
  schemas: Record<string, JsonSchema>;
}

export const REF_PREFIX = "#/schemas/";

/** The name that a schema refers to, if it is a reference. */
export const nameIn = ({ $ref }: JsonSchema): string | undefined =>
  typeof $ref === "string" ? $ref.slice(REF_PREFIX.length) : undefined;

export const byName = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0);

/** Copies a command, with each of its schemas replaced. `place` is an argument's name, `result`, `item`, `input` or an error's code. */
export function mapSchemas(
  command: CommandDescription,
  change: (schema: JsonSchema, side: Side, place: string) => JsonSchema,
): CommandDescription {
  const { returns, yields, receives } = command;
  const errors = Object.entries(command.errors).sort(([a], [b]) => byName(a, b));
  return {
    ...command,
    arguments: command.arguments.map((argument) => ({
      ...argument,
      schema: change(argument.schema, "input", argument.name),
    })),
    returns: returns && change(returns, "output", "result"),
    yields: yields && change(yields, "output", "item"),
    receives: receives && change(receives, "input", "input"),
    errors: Object.fromEntries(errors.map(([code, data]) => [code, data && change(data, "output", code)])),
  };
}

/** A schema that something refers to, within the root that its own references start from. */
interface Target {
  schema: JsonSchema;
  root: JsonSchema;
  side: Side;
  /** The name that the app gave it. */
  name: string | undefined;
  /** A name for it otherwise. */
  hint: string;
}

/** The names that libraries make up for a schema that refers to itself. */
const MADE_UP = /^(__schema|intersection|union|alias|type)?\d+$/;

function targetOf(reference: JsonSchema, { root, side, hint }: Omit<Target, "schema" | "name">): Target | undefined {
  const schema = typeof reference.$ref === "string" ? resolveRef(reference, root) : undefined;
  const [, key] = /^#\/\$defs\/([^/]+)$/.exec(String(reference.$ref)) ?? [];
  const name = key === undefined || MADE_UP.test(key) ? undefined : key.replace(/~[01]|[^\w.-]/g, "_");
  return schema && { schema, root, side, name, hint };
}

/** A result's objects may gain fields, so a contract does not call them closed. */
const opened = (schema: JsonSchema): JsonSchema =>
  schema.additionalProperties === false ? without(schema, "additionalProperties") : schema;

/** A text that is the same for two targets exactly if they, and all that they refer to, are the same. */
function signatureOf(first: Target, isExact: boolean): string {
  const targets = [first];
  const texts: string[] = [];
  for (const target of targets) {
    const numbered = mapAll(without(target.schema, "$defs"), (each) => {
      const next = targetOf(each, target);
      if (next !== undefined && !targets.some(({ schema }) => schema === next.schema)) targets.push(next);
      const known = next && { $ref: targets.findIndex(({ schema }) => schema === next.schema) };
      return { ...(isExact ? each : opened(each)), ...known };
    });
    texts.push(JSON.stringify([target.name, numbered]));
  }
  return texts.join();
}

/** One schema of the contract. */
interface Entry {
  target: Target;
  isSent: boolean;
  name: string;
}

class Schemas {
  readonly entries: Entry[] = [];
  private readonly exact: Map<string, Entry> = new Map();
  private readonly loose: Map<string, Entry> = new Map();
  private readonly known: Map<JsonSchema, Entry> = new Map();

  /** Inputs must be added first. A result that differs from an input only in being closed then shares that input's entry. */
  add(target: Target): Entry {
    const seen = this.known.get(target.schema);
    if (seen !== undefined) return seen;
    const isInput = target.side === "input";
    const [exact, loose] = [signatureOf(target, true), signatureOf(target, false)];
    const entry = (isInput ? this.exact.get(exact) : this.loose.get(loose)) ?? { target, isSent: false, name: "" };
    if (entry.target === target) this.entries.push(entry);
    if (isInput) this.exact.set(exact, entry);
    if (!this.loose.has(loose)) this.loose.set(loose, entry);
    entry.isSent ||= !isInput;
    this.known.set(target.schema, entry);
    this.rewrite(target.schema, target);
    return entry;
  }

  /** Adds what the schema refers to, and gives the schema as it stands in a contract. */
  rewrite(schema: JsonSchema, from: Omit<Target, "schema" | "name">): JsonSchema {
    const own = mapInner(without(schema, "$defs"), (inner) => this.rewrite(inner, from));
    const target = targetOf(schema, from);
    if (target !== undefined) own.$ref = REF_PREFIX + this.add(target).name;
    else if (typeof own.$ref === "string") return { "x-opaque": "failed" };
    return from.side === "output" ? opened(own) : own;
  }

  /** A schema whose input differs from its result, as with a default, is two schemas. The result keeps the name. */
  giveNames(): void {
    const taken = new Set<string>();
    const rank = ({ target, isSent }: Entry): number => (target.name === undefined ? 2 : isSent ? 0 : 1);
    for (const entry of [...this.entries].sort((a, b) => rank(a) - rank(b))) {
      const { name = entry.target.hint } = entry.target;
      const wanted = taken.has(name) && !entry.isSent ? `${name}Input` : name;
      entry.name = wanted;
      for (let n = 2; taken.has(entry.name); n++) entry.name = `${wanted}${n}`;
      taken.add(entry.name);
    }
  }
}

export const pascalCase = (text: string): string =>
  text
    .replace(/(?:[^A-Za-z0-9]+|^)([A-Za-z0-9]|$)/g, (_, first: string) => first.toUpperCase())
    .replace(/^(?![A-Z])/, "T");

export function contractOf({ title, version, statuses, commands }: AppDescription): Contract {
  const schemas = new Schemas();
  const rewriteAll = (only?: Side): CommandDescription[] =>
    commands.map((command) =>
      mapSchemas(command, (root, side, place) => {
        const from = { root, side, hint: pascalCase(`${command.name} ${place}`) };
        if (only !== undefined && side !== only) return root;
        // A root that refers to itself becomes a named schema, like any other that something refers to.
        return schemas.rewrite(refersToRoot(root) ? { $ref: "#" } : root, from);
      }),
    );
  rewriteAll("input");
  rewriteAll("output");
  schemas.giveNames();
  const named = schemas.entries.map(({ name, target }): [string, JsonSchema] => [
    name,
    schemas.rewrite(target.schema, target),
  ]);
  return {
    title,
    version,
    statuses,
    commands: rewriteAll(),
    schemas: Object.fromEntries(named.sort(([a], [b]) => byName(a, b))),
  };
}

function refersToRoot(root: JsonSchema): boolean {
  let refers = false;
  mapAll(root, (each) => {
    refers ||= each.$ref === "#";
    return each;
  });
  return refers;
}

/** The schema that a reference names. */
export function lookUp({ schemas }: Contract, name: string): JsonSchema {
  return Object.hasOwn(schemas, name) && isJsonSchema(schemas[name]) ? schemas[name] : { "x-opaque": "failed" };
}

/** Calls `visit` once for each schema that can be reached from `schema`, with the path to it in a value. */
export function walk(
  contract: Contract,
  schema: JsonSchema,
  path: string,
  visit: (each: JsonSchema, path: string) => void,
  seen: Set<string> = new Set(),
): void {
  visit(schema, path);
  const name = nameIn(schema);
  if (name !== undefined && !seen.has(name)) walk(contract, lookUp(contract, name), path, visit, seen.add(name));
  mapInner(schema, (inner, [keyword, key]) => {
    const step =
      keyword === "properties"
        ? `.${key}`
        : keyword === "prefixItems"
          ? `[${key}]`
          : keyword === "items"
            ? "[]"
            : keyword === "additionalProperties"
              ? ".*"
              : "";
    walk(contract, inner, path + step, visit, seen);
  });
}

/** Whether the schema, or a member of its union, has one of the marks. */
export function hasMark(contract: Contract, schema: unknown, marks: string[], seen: Set<string> = new Set()): boolean {
  if (!isJsonSchema(schema)) return false;
  const name = nameIn(schema);
  const members = [schema.anyOf, schema.oneOf].flat();
  if (name !== undefined && !seen.has(name) && seen.add(name)) members.push(lookUp(contract, name));
  return marks.some((mark) => mark in schema) || members.some((each) => hasMark(contract, each, marks, seen));
}
