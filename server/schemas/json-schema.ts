// A schema as JSON Schema, for descriptions and for the codec's fast lane.

import type { StandardJSONSchemaV1 } from "@standard-schema/spec";
import { isJsonSchema, type JsonSchema } from "../../protocol/msgpack/shape.js";
import { classOf, type Zod4 } from "./libraries/zod4-outline.js";
import type { Schema } from "./standard.js";

// JSON Schema has no word for these, so they are described as the JSON wire carries them, and marked for msgpack.
function describeBeyondJson({ zodSchema, jsonSchema }: { zodSchema: Zod4; jsonSchema: JsonSchema }): void {
  const { type } = zodSchema._zod.def;
  const instances = classOf(zodSchema);
  if (type === "date" || instances === Date)
    Object.assign(jsonSchema, { type: "string", format: "date-time", "x-msgpack": "timestamp" });
  else if (type === "bigint") Object.assign(jsonSchema, { type: "integer", format: "int64" });
  else if (type === "set") Object.assign(jsonSchema, { type: "array", uniqueItems: true });
  else if (type === "void" || type === "undefined") Object.assign(jsonSchema, { type: "null" });
  else if (type === "optional") jsonSchema["x-optional"] = true;
  else if (instances === Uint8Array || instances === Buffer) {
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
