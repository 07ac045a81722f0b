// Has valibot's converter describe dates, bytes and bigints, and mark what it cannot describe in place of giving up.

import { BIGINT, BYTES, DATE, mapAll, opaque, type Side, without } from "../../../protocol/contract/marks.js";
import type { JsonSchema } from "../../../protocol/msgpack/shape.js";
import { settingsOf, withChecks } from "./checks.js";

interface Step {
  kind: string;
  type: string;
  class?: unknown;
  requirement?: unknown;
  action?: unknown;
}

type Conversion = { jsonSchema: JsonSchema; errors: unknown } & Record<"valibotSchema" | "valibotAction", Step>;

/** The transformations that leave a value's type as it is. */
const KEEPS_TYPE =
  /^(brand|flavor|readonly|trim|trim_start|trim_end|to_lower_case|to_upper_case|normalize|sort_items|filter_items)$/;

function overrideSchema({
  valibotSchema: { type, class: instances },
  jsonSchema,
  errors,
}: Conversion): JsonSchema | undefined {
  if (type === "date" || instances === Date) return DATE;
  if (instances === Uint8Array || instances === Buffer) return BYTES;
  if (type === "bigint") return BIGINT;
  if (type === "void" || type === "undefined") return { type: "null" };
  if (/^(optional|undefinedable|nullish)$/.test(type)) return { ...jsonSchema, "x-optional": true };
  return errors === undefined ? undefined : opaque("custom");
}

export function valibotOptions(side: Side): object {
  const overrideAction = ({ valibotAction: step, jsonSchema, errors }: Conversion): JsonSchema | undefined => {
    if (errors === undefined) return undefined;
    const isTransform = step.kind === "transformation";
    if (side === "output") return isTransform && !KEEPS_TYPE.test(step.type) ? opaque("transform") : jsonSchema;
    if (isTransform) return jsonSchema;
    return withChecks(jsonSchema, typeof step.requirement === "function" ? step.requirement : settingsOf(step));
  };
  return { errorMode: "ignore", overrideSchema, overrideAction };
}

/** valibot's converter leaves a schema with `metadata({ id })` in its place. This moves it to `named`, and refers to it there. */
export function withNamesTakenOut(root: JsonSchema, named: JsonSchema): JsonSchema {
  return mapAll(root, (each) => {
    const { id } = each;
    if (typeof id !== "string" || !/^[A-Za-z][\w.-]*$/.test(id)) return each;
    const own = without(each, "id", "x-optional", "default", "$defs", "$schema");
    if (!Object.hasOwn(named, id)) named[id] = own;
    const isSame = JSON.stringify(named[id]) === JSON.stringify(own);
    return isSame ? { $ref: `#/$defs/${id}`, ...without(each, "id", ...Object.keys(own)) } : each;
  });
}
