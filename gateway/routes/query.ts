// A stream's arguments from the query of a GET request, which is all that a browser's EventSource can send.

import type { CommandDescription } from "../../protocol/description.js";
import { isJsonSchema, type JsonSchema, resolveRef } from "../../protocol/msgpack/shape.js";
import { argumentsIn } from "./json-body.js";

function takesText(given: unknown, root: JsonSchema, depth = 8): boolean {
  const schema = isJsonSchema(given) && depth > 0 ? resolveRef(given, root) : undefined;
  const choices = schema?.anyOf ?? schema?.oneOf;
  return (
    [schema?.type].flat().includes("string") ||
    (Array.isArray(choices) && choices.some((each) => takesText(each, root, depth - 1)))
  );
}

/** A value is text if the argument takes text. Otherwise it is JSON, if it can be read as that. */
function asJson(value: string, schema: JsonSchema | undefined): string {
  try {
    if (schema !== undefined && !takesText(schema, schema)) {
      JSON.parse(value);
      return value;
    }
  } catch {
    // The server says what is wrong with it as text.
  }
  return JSON.stringify(value);
}

/** Throws a `Failure`. A rest argument is repeated. The parameter `token` is the gateway's, and never an argument. */
export function argumentsInQuery(query: URLSearchParams, command: CommandDescription): string[] {
  const fields = [...new Set(query.keys())]
    .filter((name) => name !== "token")
    .map((name) => {
      const parameter = command.arguments.find((each) => each.name === name);
      const values = query.getAll(name).map((value) => asJson(value, parameter?.schema));
      return `${JSON.stringify(name)}:${parameter?.rest ? `[${values}]` : values.at(-1)}`;
    });
  return argumentsIn(Buffer.from(`{${fields}}`), command);
}
