// Describes a command from its declaration.

import { opaque } from "../protocol/contract/marks.js";
import type { CommandDescription, Resume } from "../protocol/description.js";
import { jsonSchemaOf } from "../schemas/describing/json-schema.js";
import { acceptsUndefined, standardValidator } from "../schemas/standard.js";
import type { CommandSpec } from "./command.js";

export function resumeOf({ resume, parameters }: CommandSpec): Resume | undefined {
  return resume && { argument: parameters.findIndex(({ name }) => name === resume.argument), field: resume.field };
}

/** A call must have `least` arguments. */
export function descriptionOf(name: string, spec: CommandSpec, least: number): CommandDescription {
  const result = spec.yields ?? spec.returns;
  const errors = Object.entries(spec.errors ?? {}).map(([code, schema]) => [
    code,
    schema && jsonSchemaOf(schema, "output"),
  ]);
  return {
    name,
    description: spec.description,
    arguments: spec.parameters.map(({ name, rest, schema }, i) => ({
      name,
      schema: jsonSchemaOf(schema, "input"),
      optional: i >= least,
      rest,
    })),
    [spec.yields ? "yields" : "returns"]: result === undefined ? opaque("undeclared") : jsonSchemaOf(result, "output"),
    receives: spec.receives && jsonSchemaOf(spec.receives, "input"),
    errors: Object.fromEntries(errors),
    requiresAuth: spec.requireAuth === true,
    idempotent: spec.idempotent === true,
    resume: resumeOf(spec),
    eventSource: spec.eventSource,
    keepsKeys: spec.keepsKeys,
  };
}

/** For the commands of a contract, which no server has compiled. */
export function describeAll(commands: [name: string, spec: CommandSpec][]): Promise<CommandDescription[]> {
  const describe = async ([name, spec]: (typeof commands)[number]): Promise<CommandDescription> => {
    const omittable = await Promise.all(
      spec.parameters.map(({ schema, rest }) => rest || acceptsUndefined(standardValidator(schema))),
    );
    return descriptionOf(name, spec, omittable.lastIndexOf(false) + 1);
  };
  return Promise.all(commands.map(describe));
}
