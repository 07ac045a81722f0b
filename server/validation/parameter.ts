// One parameter of a command: how its argument is decoded, converted and validated.

import type { ReadValue } from "../../protocol/msgpack/decode.js";
import { type JsonSchema, shapeOf } from "../../protocol/msgpack/shape.js";
import { readerFor } from "../../protocol/msgpack/shape-decode.js";
import { type Convert, converterOf } from "../../schemas/conversion/converter.js";
import { jsonSchemaOf } from "../../schemas/describing/json-schema.js";
import { mayBe } from "../../schemas/outline.js";
import { acceptsUndefined, type Schema } from "../../schemas/standard.js";
import { type SchemaSetting, Validator } from "../../schemas/validator.js";
import { WordValidator } from "./json-arguments.js";

export interface Parameter {
  name: string;
  rest: boolean;
  /** Whether its schema accepts undefined. */
  omittable: boolean;
  /** What an empty argument stands for. It is null if the schema takes that and does not take undefined. */
  leftOut: null | undefined;
  jsonSchema: JsonSchema;
  read: ReadValue;
  /** For an argument that came as msgpack. */
  convert: Convert | undefined;
  validator: Validator;
  /** The validator's shortcut, if msgpack needs no conversion first. */
  shortcut: Validator["shortcut"];
  words: WordValidator;
}

export async function parameterOf(
  name: string,
  schema: Schema,
  rest: boolean,
  setting: SchemaSetting,
): Promise<Parameter> {
  const jsonSchema = jsonSchemaOf(schema, "input");
  const validator = await Validator.of(schema, setting);
  const omittable = await acceptsUndefined((value) => validator.validate(value));
  const convert = converterOf(validator.outline, "msgpack");
  // A date that is coerced is described as a string, but takes a number too.
  const takesText =
    jsonSchema.type === "string" && !(jsonSchema.format === "date-time" && mayBe(validator.outline, "coerced"));
  return {
    name,
    rest,
    omittable,
    leftOut: !omittable && mayBe(validator.outline, "null") ? null : undefined,
    jsonSchema,
    read: readerFor(shapeOf(jsonSchema), validator.rebuildsObjects ? "any" : "wire"),
    convert,
    shortcut: convert === undefined ? validator.shortcut : undefined,
    validator,
    words: new WordValidator(validator, omittable, takesText),
  };
}
