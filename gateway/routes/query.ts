// A stream's arguments from the query of a GET request, which is all that a browser's EventSource can send.

import type { CommandDescription } from "../../protocol/description.js";
import { isJsonSchema, type JsonSchema, resolveRef } from "../../protocol/msgpack/shape.js";
import { argumentsIn } from "./json-body.js";

/** The JSON types that a schema takes. It is empty if the schema does not say. */
export function typesOf(given: unknown, resolve: (schema: JsonSchema) => JsonSchema | undefined, depth = 8): unknown[] {
  const schema = isJsonSchema(given) && depth > 0 ? resolve(given) : undefined;
  const choices = [schema?.anyOf ?? schema?.oneOf ?? []].flat();
  const values = [schema?.enum ?? []].flat().map(typeOfValue);
  const types = [schema?.type ?? values].flat().map((type) => (type === "integer" ? "number" : type));
  return [...types, ...choices.flatMap((each) => typesOf(each, resolve, depth - 1))];
}

const typeOfValue = (value: unknown): string =>
  value === null ? "null" : Array.isArray(value) ? "array" : typeof value;

/** A value is JSON, if it can be read as that. But an argument that takes text gets it as text, unless it also takes that JSON's type. */
function asJson(value: string, schema: JsonSchema = {}): string {
  const types = typesOf(schema, (each) => resolveRef(each, schema));
  try {
    const type = typeOfValue(JSON.parse(value));
    if (!types.includes("string") || (type !== "string" && types.includes(type))) return value;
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
