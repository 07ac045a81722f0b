// Checks that a parsed file is a contract. A mistake that went unseen could make a breaking change look safe.

import { type Contract, REF_PREFIX } from "../../protocol/contract/contract.js";
import { HOLDS_LIST, HOLDS_NAMED, HOLDS_ONE } from "../../protocol/contract/marks.js";
import type { AppDescription } from "../../protocol/description.js";
import { isJsonSchema, type JsonSchema, resolveRef } from "../../protocol/msgpack/shape.js";
import { wireName } from "../../protocol/resp/request.js";

export const FORMAT_VERSION = 1;

export type Path = readonly (string | number)[];

export class Mistake extends Error {
  constructor(
    readonly path: Path,
    message: string,
  ) {
    super(message);
  }
}

type Check = (value: unknown, path: Path) => void;

const must =
  (what: string, holds: (value: unknown) => boolean): Check =>
  (value, path) => {
    if (!holds(value)) throw new Mistake(path, value === undefined ? "is missing" : `must be ${what}`);
  };

const text = must("text", (value) => typeof value === "string");
const flag = must("true or false", (value) => typeof value === "boolean");
const number = must("a number", (value) => typeof value === "number");
const object = must("an object", isJsonSchema);
const list = must("a list", Array.isArray);
const optional =
  (check: Check): Check =>
  (value, path) =>
    value === undefined || check(value, path);

const listOf =
  (check: Check): Check =>
  (value, path) => {
    list(value, path);
    for (const [i, item] of (value as unknown[]).entries()) check(item, [...path, i]);
  };

const recordOf =
  (check: Check): Check =>
  (value, path) => {
    object(value, path);
    for (const [key, item] of Object.entries(value as object)) check(item, [...path, key]);
  };

const fields =
  (checks: Record<string, Check>): Check =>
  (value, path) => {
    object(value, path);
    for (const [key, check] of Object.entries(checks)) check((value as JsonSchema)[key], [...path, key]);
    const unknown = Object.keys(value as object).find((key) => !Object.hasOwn(checks, key));
    if (unknown !== undefined)
      throw new Mistake([...path, unknown], `is not known here. The keys are ${Object.keys(checks).join(", ")}`);
  };

const TYPES = ["null", "boolean", "integer", "number", "string", "array", "object"];
const NUMBERS = /^((min|max)(imum|Length|Items|Properties)|exclusiveM(in|ax)imum|multipleOf)$/;

/** `resolves` says whether a reference leads to a schema. */
function schemaCheck(resolves: (reference: string) => boolean): Check {
  const keywords: Record<string, Check> = {
    type: must(`one or more of ${TYPES.join(", ")}`, (value) =>
      [value].flat().every((type) => TYPES.includes(type as string)),
    ),
    $ref: must("the name of a schema that the file has", (value) => typeof value === "string" && resolves(value)),
    required: listOf(text),
    enum: list,
    pattern: text,
    format: text,
    "x-checks": listOf(text),
    "x-converts": listOf(text),
  };
  const inner: Check = (value, path) => typeof value === "boolean" || schema(value, path);
  const schema: Check = (value, path) => {
    object(value, path);
    for (const [keyword, held] of Object.entries(value as object)) {
      const at = [...path, keyword];
      if (HOLDS_ONE.includes(keyword)) inner(held, at);
      else if (HOLDS_LIST.includes(keyword)) listOf(inner)(held, at);
      else if (HOLDS_NAMED.includes(keyword)) recordOf(inner)(held, at);
      else if (NUMBERS.test(keyword)) number(held, at);
      else if (Object.hasOwn(keywords, keyword)) keywords[keyword](held, at);
    }
  };
  return schema;
}

/** Throws a `Mistake`. */
export function checkContract(file: unknown): Contract | AppDescription {
  object(file, []);
  const { contract: format, schemas } = file as { contract?: unknown; schemas?: object };
  if (format !== undefined && format !== FORMAT_VERSION)
    throw new Mistake(["contract"], `must be ${FORMAT_VERSION}. A newer respack may have written this file`);
  const named = schemaCheck(
    (ref) => ref.startsWith(REF_PREFIX) && Object.hasOwn(schemas ?? {}, ref.slice(REF_PREFIX.length)),
  );
  const schema: Check =
    format === undefined
      ? (root, path) => schemaCheck(($ref) => resolveRef({ $ref }, root as JsonSchema) !== undefined)(root, path)
      : named;
  const command = fields({
    name: text,
    description: optional(text),
    arguments: listOf(fields({ name: text, schema, optional: flag, rest: flag })),
    returns: optional(schema),
    yields: optional(schema),
    receives: optional(schema),
    errors: recordOf((data, path) => data === null || schema(data, path)),
    requiresAuth: flag,
    idempotent: flag,
    resume: optional(fields({ argument: number, field: optional(text) })),
    eventSource: optional(flag),
    keepsKeys: optional(flag),
  });
  fields({
    commands: listOf(command),
    title: optional(text),
    version: optional(text),
    statuses: optional(recordOf(number)),
    ...(format !== undefined && { contract: number, schemas: recordOf(named) }),
  })(file, []);
  const names = new Set<string>();
  for (const [i, { name, returns, yields }] of (file as Contract).commands.entries()) {
    if (names.has(wireName(name))) throw new Mistake(["commands", i, "name"], "is also the name of an earlier command");
    if ((returns === undefined) === (yields === undefined))
      throw new Mistake(["commands", i], "must have either returns or yields");
    names.add(wireName(name));
  }
  const { contract: _, ...rest } = file as Contract & { contract?: number };
  return rest;
}
