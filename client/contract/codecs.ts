// The codecs of a client that knows its contract.

import type { CommandSpec } from "../../contract/command.js";
import type { CommandDescription } from "../../protocol/description.js";
import { andThen } from "../../protocol/maybe-async.js";
import { shapeOf } from "../../protocol/msgpack/shape.js";
import { readerFor } from "../../protocol/msgpack/shape-decode.js";
import { writerFor } from "../../protocol/msgpack/shape-encode.js";
import { converterOf } from "../../schemas/conversion/converter.js";
import { outputOf } from "../../schemas/libraries/index.js";
import { kindOf, pathOf, type Schema } from "../../schemas/standard.js";
import type { KnownCommand } from "../calls/codec.js";

/** The value is given as it came, since a transform must not run on it a second time. */
function checked(schema: Schema, value: unknown): unknown {
  return andThen(schema["~standard"].validate(value), ({ issues }) => {
    if (issues === undefined) return value;
    const issue = issues[0] ?? { message: "" };
    throw new Error(`it breaks the contract at ${JSON.stringify(pathOf(issue))}: ${kindOf(issue)}`);
  });
}

export function knownCommandOf(spec: CommandSpec, described: CommandDescription, validates: boolean): KnownCommand {
  const schema = spec.yields ?? spec.returns;
  const convert = schema && converterOf(outputOf(schema), "msgpack");
  return {
    writers: described.arguments.map((argument) => writerFor(shapeOf(argument.schema))),
    read: readerFor(shapeOf(described.yields ?? described.returns ?? {})),
    finish: schema && validates ? (value) => checked(schema, convert ? convert(value) : value) : convert,
  };
}
