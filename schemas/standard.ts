// What the server asks of a schema library, all through Standard Schema.

import type { StandardSchemaV1 } from "@standard-schema/spec";

export type Schema = StandardSchemaV1;
export type Verdict = StandardSchemaV1.Result<unknown>;
export type Issue = StandardSchemaV1.Issue;
export type Validate = (value: unknown) => Verdict | Promise<Verdict>;

export function isSchema(value: unknown): value is Schema {
  return typeof (value as Schema | undefined)?.["~standard"]?.validate === "function";
}

export function standardValidator(schema: Schema): Validate {
  const standard = schema["~standard"];
  return (value) => standard.validate(value);
}

/** Stands in a path for an item of a Set, or for a key that is an object. */
export const UNNAMED_STEP = "?";

export function pathOf(issue: Issue): (string | number)[] {
  return Array.from(issue.path ?? [], (step) => {
    const key = typeof step === "object" && step !== null ? step.key : step;
    return typeof key === "number" ? key : typeof key === "object" ? UNNAMED_STEP : String(key);
  });
}

/** The library's own word for what is wrong: zod calls it `code`, and valibot `type`. */
export function kindOf(issue: Issue): string {
  const { code, type } = issue as { code?: unknown; type?: unknown };
  return typeof code === "string" ? code : typeof type === "string" ? type : "invalid";
}

export async function acceptsUndefined(validate: Validate): Promise<boolean> {
  try {
    return (await validate(undefined)).issues === undefined;
  } catch {
    return false;
  }
}
