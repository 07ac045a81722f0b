// What the server asks of a schema library, all through Standard Schema.

import type { StandardJSONSchemaV1, StandardSchemaV1 } from "@standard-schema/spec";
import { isJsonSchema, type JsonSchema } from "../../protocol/msgpack/shape.js";

export type Schema = StandardSchemaV1;
export type Verdict = StandardSchemaV1.Result<unknown>;
export type Issue = StandardSchemaV1.Issue;
export type Validate = (value: unknown) => Verdict | Promise<Verdict>;

export function isSchema(value: unknown): value is Schema {
  return typeof (value as Schema | undefined)?.["~standard"]?.validate === "function";
}

export function validatorOf(schema: Schema): Validate {
  const standard = schema["~standard"];
  return standard.validate.bind(standard);
}

export async function acceptsUndefined(schema: Schema): Promise<boolean> {
  try {
    return (await schema["~standard"].validate(undefined)).issues === undefined;
  } catch {
    return false;
  }
}

export function pathOf(issue: Issue): (string | number)[] {
  return Array.from(issue.path ?? [], (step) => {
    const key = typeof step === "object" && step !== null ? step.key : step;
    return typeof key === "number" ? key : typeof key === "object" ? "?" : String(key);
  });
}

/** The library's own word for what is wrong: zod calls it `code`, and valibot `type`. */
export function kindOf(issue: Issue): string {
  const { code, type } = issue as { code?: unknown; type?: unknown };
  return typeof code === "string" ? code : typeof type === "string" ? type : "invalid";
}

interface ZodNode {
  zodSchema: { _zod: { def: { type: string }; bag: { Class?: unknown } } };
  jsonSchema: JsonSchema;
}

// JSON Schema has no word for these, so they are described as the JSON wire carries them, and marked for msgpack.
function describeBeyondJson({ zodSchema: { _zod: zod }, jsonSchema }: ZodNode): void {
  const { type } = zod.def;
  if (type === "date") Object.assign(jsonSchema, { type: "string", format: "date-time", "x-msgpack": "timestamp" });
  else if (type === "bigint") Object.assign(jsonSchema, { type: "integer", format: "int64" });
  else if (type === "set") Object.assign(jsonSchema, { type: "array", uniqueItems: true });
  else if (type === "void" || type === "undefined") Object.assign(jsonSchema, { type: "null" });
  else if (type === "optional") jsonSchema["x-optional"] = true;
  else if (zod.bag.Class === Uint8Array || zod.bag.Class === Buffer) {
    Object.assign(jsonSchema, { type: "string", contentEncoding: "base64", "x-msgpack": "bin" });
  }
}

/** The schema as JSON Schema, or undefined where its library cannot tell. */
export function jsonSchemaOf(schema: Schema | undefined | null, side: "input" | "output"): JsonSchema | undefined {
  const standard = schema?.["~standard"] as Partial<StandardJSONSchemaV1.Props> | undefined;
  const libraryOptions =
    standard?.vendor === "zod" ? { unrepresentable: "any", override: describeBeyondJson } : undefined;
  try {
    const described = JSON.parse(
      JSON.stringify(standard?.jsonSchema?.[side]({ target: "draft-2020-12", libraryOptions })),
    );
    if (!isJsonSchema(described)) return undefined;
    const { $schema: _, ...rest } = described;
    return rest;
  } catch {
    return undefined;
  }
}
