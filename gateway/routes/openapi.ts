// OpenAPI 3.1 for the typed commands.

import { type Contract, hasMark, lookUp, nameIn } from "../../protocol/contract/contract.js";
import { mapAll, without } from "../../protocol/contract/marks.js";
import type { CommandDescription } from "../../protocol/description.js";
import type { JsonSchema } from "../../protocol/msgpack/shape.js";
import { statusOf } from "../../protocol/statuses.js";
import { typesOf } from "./query.js";

const ISSUE: JsonSchema = {
  type: "object",
  properties: {
    path: { type: "array", items: { anyOf: [{ type: "string" }, { type: "integer" }] } },
    message: { type: "string" },
  },
  required: ["path", "message"],
};

const ERROR: JsonSchema = {
  type: "object",
  properties: {
    code: { type: "string" },
    message: { type: "string" },
    data: {},
    issues: { type: "array", items: ISSUE },
  },
  required: ["code", "message"],
};

const KEY_HEADER = {
  name: "Idempotency-Key",
  in: "header",
  description: "Requests with the same key run once, and get the same result.",
  schema: { type: "string", minLength: 1, maxLength: 255 },
};

const ABOUT =
  "Each command takes its arguments by name, or as an array in the order shown. Bytes are base64, and dates ISO 8601.";
const EVENTS = "Server-sent events: each item as data, and then an end or an error event.";

const json = (schema: JsonSchema): object => ({ "application/json": { schema } });
const refTo = (name: string): string => `#/components/schemas/${name}`;

/** zod bounds every integer by what a number can hold. Viewers would offer that bound as the value to try. */
function withoutSafeBounds(schema: JsonSchema): JsonSchema {
  const bounds = ["minimum", "maximum"].filter((key) => Math.abs(Number(schema[key])) === Number.MAX_SAFE_INTEGER);
  return bounds.length === 0 ? schema : { format: "int64", ...without(schema, ...bounds) };
}

/** A contract's schema as it stands in the document. */
function placed(schema: JsonSchema): JsonSchema {
  return mapAll(schema, (each) => {
    const name = nameIn(each);
    return withoutSafeBounds({
      ...without(each, "x-checks", "x-converts"),
      ...(name !== undefined && { $ref: refTo(name) }),
    });
  });
}

/** A result that is undefined arrives as null. */
const placedResult = (schema: JsonSchema, contract: Contract): JsonSchema =>
  hasMark(contract, schema, ["x-optional"]) ? { anyOf: [placed(schema), { type: "null" }] } : placed(schema);

function errorResponses({ errors }: CommandDescription, { statuses }: Contract): object {
  const byStatus = new Map<number, JsonSchema[]>();
  for (const [code, data] of Object.entries(errors)) {
    const properties = {
      code: { type: "string", const: code },
      message: { type: "string" },
      ...(data && { data: placed(data) }),
    };
    const required = ["code", "message", ...(data?.type && !data["x-optional"] ? ["data"] : [])];
    const status = statusOf(code, statuses);
    byStatus.set(status, [...(byStatus.get(status) ?? []), { type: "object", title: code, properties, required }]);
  }
  const responses = [...byStatus].map(([status, anyOf]) => [
    status,
    { description: "The command's own errors.", content: json({ anyOf }) },
  ]);
  return Object.fromEntries(responses);
}

function pathOf(command: CommandDescription, contract: Contract, errorName: string): object {
  const { name, description, yields, returns = {} } = command;
  const args = command.arguments.map(({ name, schema, optional, rest }) => ({
    name,
    required: !optional && !rest,
    schema: rest ? { type: "array", items: placed(schema) } : placed(schema),
  }));
  const required = args.filter((each) => each.required).map((each) => each.name);
  const properties = Object.fromEntries(args.map((each) => [each.name, each.schema]));
  const body = { type: "object", properties, required, additionalProperties: false };
  const operation = {
    summary: name,
    description,
    tags: [name.includes(".") ? name.slice(0, name.lastIndexOf(".")) : "commands"],
    responses: {
      200: yields
        ? {
            description: EVENTS,
            content: { "text/event-stream": { schema: { type: "array", items: placedResult(yields, contract) } } },
          }
        : { description: "The result.", content: json(placedResult(returns, contract)) },
      ...errorResponses(command, contract),
      default: { description: "The call failed.", content: json({ $ref: refTo(errorName) }) },
    },
  };
  const requestBody = args.length === 0 ? undefined : { required: required.length > 0, content: json(body) };
  // An object or a list stands in a query as JSON, and anything else as its text.
  const parameters = args.map(({ schema, ...rest }, i) => {
    const argument = command.arguments[i];
    const types = typesOf(argument.schema, (each) => (nameIn(each) ? lookUp(contract, nameIn(each) as string) : each));
    const isText = types.includes("string") || types.some((type) => type === "number" || type === "boolean");
    return { ...rest, in: "query", ...(argument.rest || isText ? { schema } : { content: json(schema) }) };
  });
  return {
    post: { operationId: name, ...operation, parameters: command.keepsKeys ? [KEY_HEADER] : undefined, requestBody },
    get: command.eventSource ? { operationId: `${name} (events)`, ...operation, parameters } : undefined,
  };
}

/** `open` says whether a caller needs no token. */
export function openApiOf(contract: Contract, namespace: string, open: boolean): object {
  let errorName = "Error";
  while (Object.hasOwn(contract.schemas, errorName)) errorName = `Rpc${errorName}`;
  const paths = contract.commands
    .filter(({ receives }) => !receives)
    .map((command) => [`/rpc/${encodeURIComponent(command.name)}`, pathOf(command, contract, errorName)]);
  const schemas = Object.entries(contract.schemas).map(([name, schema]) => [name, placed(schema)]);
  return {
    openapi: "3.1.0",
    info: { title: contract.title ?? (namespace || "respack"), version: contract.version ?? "1", description: ABOUT },
    servers: [{ url: `/${namespace}` }],
    security: open ? [{}, { token: [] }] : [{ token: [] }],
    paths: Object.fromEntries(paths),
    components: {
      schemas: Object.fromEntries([[errorName, ERROR], ...schemas]),
      securitySchemes: { token: { type: "http", scheme: "bearer" } },
    },
  };
}
