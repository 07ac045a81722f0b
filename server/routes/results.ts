// What a typed command gives back: its results, its stream's items, and the data of its declared errors.

import type { Writer } from "../../protocol/bytes/writer.js";
import { opaque } from "../../protocol/contract/marks.js";
import { RpcError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import { andThen, isThenable } from "../../protocol/maybe-async.js";
import type { WriteValue } from "../../protocol/msgpack/encode.js";
import { type JsonSchema, shapeOf } from "../../protocol/msgpack/shape.js";
import { writerFor } from "../../protocol/msgpack/shape-encode.js";
import { jsonSchemaOf } from "../../schemas/describing/json-schema.js";
import { INVALID } from "../../schemas/libraries/adapter.js";
import { kindOf, pathOf, type Schema, type Verdict } from "../../schemas/standard.js";
import type { Validator } from "../../schemas/validator.js";
import type { ItemCodec } from "../streams/output.js";
import type { JsonMode } from "../validation/json-arguments.js";

const writeJson = (writer: Writer, value: unknown): void => writer.text(stringifyJson(value, writer.allowance));

// The issue's message is left out: some libraries quote the value in it, and this error goes to the log.
export function accepted(verdict: Verdict, what: string): unknown {
  if (verdict.issues === undefined) return verdict.value;
  const issue = verdict.issues[0] ?? { message: "" };
  throw new TypeError(`${what} broke its schema at ${JSON.stringify(pathOf(issue))}: ${kindOf(issue)}`);
}

/** Validates and encodes a command's result, or each item of its stream. */
export class ResultCodec implements ItemCodec {
  readonly jsonSchema: JsonSchema;
  private readonly encode: WriteValue;

  constructor(
    schema: Schema | undefined,
    private readonly validator: Validator | undefined,
    private readonly maxReply: number,
  ) {
    this.jsonSchema = schema === undefined ? opaque("undeclared") : jsonSchemaOf(schema, "output");
    this.encode = writerFor(shapeOf(this.jsonSchema));
  }

  check(value: unknown): unknown {
    const { validator } = this;
    if (validator === undefined) return value;
    const output = validator.shortcut === undefined ? INVALID : validator.shortcut(value);
    if (output !== INVALID) return output;
    const verdict = validator.validate(value);
    if (isThenable(verdict)) return Promise.resolve(verdict).then((known) => accepted(known as Verdict, "the result"));
    return accepted(verdict as Verdict, "the result");
  }

  write(writer: Writer, value: unknown, json: JsonMode): void {
    writer.bulk(json ? writeJson : this.encode, value, this.maxReply);
  }

  writeBare(writer: Writer, value: unknown, json: JsonMode): void {
    writer.bounded(json ? writeJson : this.encode, value, this.maxReply);
  }
}

/** Makes the step that validates the data of a declared error. The step throws any other error as it is. */
export function declaredErrorCheck(errors: ReadonlyMap<string, Validator | null>): (error: unknown) => unknown {
  return (error) => {
    if (!(error instanceof RpcError) || error.command !== undefined || !errors.has(error.code)) throw error;
    const verdict = errors.get(error.code)?.validate(error.data) ?? { value: undefined };
    return andThen(verdict, (known) => {
      throw new RpcError(error.code, error.message, accepted(known, `the data of ${error.code}`));
    });
  };
}
