// OpenAPI 3.1 for the typed commands.

import type { CommandDescription } from "../../protocol/description.js";
import { isJsonSchema, type JsonSchema } from "../../protocol/msgpack/shape.js";
import { APP_ERROR_STATUS } from "../failure.js";

const ERROR: JsonSchema = {
  type: "object",
  properties: { code: { type: "string" }, message: { type: "string" }, data: {} },
  required: ["code", "message"],
};

const ABOUT =
  "Each command takes its arguments by name, or as an array in the order shown. Bytes are base64, and dates ISO 8601.";
const EVENTS = "Server-sent events: each item as data, and then an end or an error event.";

const json = (schema: JsonSchema): object => ({ "application/json": { schema } });

/** zod bounds every integer by what a number can hold. Viewers would offer that bound as the value to try. */
function withoutSafeBounds(schema: JsonSchema): JsonSchema {
  const entries = Object.entries(schema).filter(
    ([key, bound]) => !(/^m(in|ax)imum$/.test(key) && Math.abs(Number(bound)) === Number.MAX_SAFE_INTEGER),
  );
  return entries.length === Object.keys(schema).length ? schema : { format: "int64", ...Object.fromEntries(entries) };
}

/** The document's named schemas. */
class Components {
  readonly schemas: Record<string, JsonSchema> = { Error: ERROR };

  /**
   * A schema's references start from its own root. So a schema that has references gets a named place in the document.
   */
  place(schema: JsonSchema, hint: string): JsonSchema {
    const name = `${hint.replace(/[^\w.-]/g, "_")}.${Object.keys(this.schemas).length}`;
    const $ref = `#/components/schemas/${name}`;
    let refers = false;
    const moved = JSON.parse(JSON.stringify(schema), (_, value: unknown) => {
      if (!isJsonSchema(value)) return value;
      if (typeof value.$ref !== "string" || !value.$ref.startsWith("#")) return withoutSafeBounds(value);
      refers = true;
      return { ...value, $ref: $ref + value.$ref.slice(1) };
    });
    if (!refers) return moved;
    this.schemas[name] = moved;
    return { $ref };
  }
}

function operationOf(command: CommandDescription, components: Components): object {
  const { name, description, yields, returns = {} } = command;
  const properties = command.arguments.map((argument) => {
    const schema = components.place(argument.schema, `${name}.${argument.name}`);
    return [argument.name, argument.rest ? { type: "array", items: schema } : schema];
  });
  const required = command.arguments
    .filter(({ optional, rest }) => !optional && !rest)
    .map((argument) => argument.name);
  const errors = Object.entries(command.errors).map(([code, data]) => ({
    ...ERROR,
    title: code,
    properties: {
      code: { type: "string", const: code },
      message: { type: "string" },
      ...(data && { data: components.place(data, `${name}.${code}`) }),
    },
  }));
  const result = components.place(yields ?? returns, `${name}.result`);
  const body = { type: "object", properties: Object.fromEntries(properties), required, additionalProperties: false };
  return {
    operationId: name,
    summary: name,
    description,
    tags: [name.includes(".") ? name.slice(0, name.lastIndexOf(".")) : "commands"],
    requestBody: properties.length === 0 ? undefined : { required: required.length > 0, content: json(body) },
    responses: {
      200: yields
        ? { description: EVENTS, content: { "text/event-stream": { schema: { type: "array", items: result } } } }
        : { description: "The result.", content: json(result) },
      [APP_ERROR_STATUS]:
        errors.length === 0
          ? undefined
          : { description: "The command's own errors.", content: json({ anyOf: errors }) },
      default: { description: "The call failed.", content: json({ $ref: "#/components/schemas/Error" }) },
    },
  };
}

/** `open` says whether a caller needs no token. */
export function openApiOf(commands: CommandDescription[], namespace: string, open: boolean): object {
  const components = new Components();
  const paths = commands
    .filter(({ receives }) => !receives)
    .map((command) => [`/rpc/${encodeURIComponent(command.name)}`, { post: operationOf(command, components) }]);
  return {
    openapi: "3.1.0",
    info: { title: namespace || "respack", version: "1", description: ABOUT },
    servers: [{ url: `/${namespace}` }],
    security: open ? [{}, { token: [] }] : [{ token: [] }],
    paths: Object.fromEntries(paths),
    components: { schemas: components.schemas, securitySchemes: { token: { type: "http", scheme: "bearer" } } },
  };
}
