// A schema as JSON Schema, for descriptions and for the codec's fast lane.

import type { StandardJSONSchemaV1 } from "@standard-schema/spec";
import { mapAll, opaque, type Side, without } from "../../protocol/contract/marks.js";
import { isJsonSchema, type JsonSchema } from "../../protocol/msgpack/shape.js";
import type { Schema } from "../standard.js";
import { arkTypeOptions, withMorphs, withUndefined } from "./arktype.js";
import { mendedEffect } from "./effect.js";
import { finished, valibotOptions } from "./valibot.js";
import { zodOptions } from "./zod.js";

/** The diff reads `additionalProperties: true` as a struct of Effect that 0.2 described. `{}` means the same in JSON Schema. */
const withOtherKeysSpelled = (schema: JsonSchema): JsonSchema =>
  schema.additionalProperties === true ? { ...schema, additionalProperties: {} } : schema;

/** What cannot be described is marked `x-opaque`. `outer` are the schemas that are being described further out. */
export function jsonSchemaOf(schema: Schema, side: Side, outer: readonly unknown[] = []): JsonSchema {
  const { vendor, jsonSchema } = schema["~standard"] as Partial<StandardJSONSchemaV1.Props>;
  if (jsonSchema === undefined)
    return opaque(vendor === "zod" || vendor === "valibot" || vendor === "effect" ? vendor : "library");
  const named: JsonSchema = {};
  const describeInner = (inner: unknown): JsonSchema => {
    if (outer.includes(inner)) return opaque("custom");
    const described = jsonSchemaOf(inner as Schema, side, [...outer, inner]);
    // A reference that has no name would mean another schema out here.
    if (/"\$ref":"#(\/\$defs\/__schema\d+)?"/.test(JSON.stringify(described))) return opaque("custom");
    Object.assign(named, described.$defs);
    return without(described, "$defs");
  };
  const options = {
    zod: () => zodOptions(side, describeInner),
    valibot: () => valibotOptions(side),
    arktype: () => arkTypeOptions(side),
  };
  const libraryOptions = options[vendor as keyof typeof options]?.() as Record<string, unknown> | undefined;
  try {
    const written: unknown = JSON.parse(JSON.stringify(jsonSchema[side]({ target: "draft-2020-12", libraryOptions })));
    if (!isJsonSchema(written)) return opaque("failed");
    let described = vendor === "valibot" ? finished(written, named) : written;
    if (vendor === "effect") described = mendedEffect(described, schema, side);
    if (vendor === "arktype" && side === "input") described = withMorphs(described, schema);
    if (vendor === "arktype") described = withUndefined(described, schema);
    if (Object.keys(named).length > 0) described.$defs = { ...named, ...(described.$defs as object) };
    return mapAll(without(described, "$schema"), withOtherKeysSpelled);
  } catch {
    return opaque("failed");
  }
}
