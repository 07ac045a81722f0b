// Has valibot's converter describe dates, bytes and bigints, and mark what it cannot describe in place of giving up.

import { BIGINT, BYTES, DATE, mapAll, opaque, type Side, without } from "../../protocol/contract/marks.js";
import type { JsonSchema } from "../../protocol/msgpack/shape.js";
import { settingsOf, withChecks, withConversions } from "./checks.js";

interface Step {
  kind: string;
  type: string;
  class?: unknown;
  requirement?: unknown;
  action?: unknown;
  operation?: unknown;
}

type Conversion = { jsonSchema: JsonSchema; errors: unknown } & Record<"valibotSchema" | "valibotAction", Step>;

/** The transformations that leave a value's type as it is. */
export const KEEPS_TYPE: RegExp =
  /^(brand|flavor|readonly|trim|trim_start|trim_end|to_lower_case|to_upper_case|normalize|sort_items|filter_items)$/;

function overrideSchema({
  valibotSchema: { type, class: instances },
  jsonSchema,
  errors,
}: Conversion): JsonSchema | undefined {
  if (type === "date" || instances === Date) return DATE;
  if (instances === Uint8Array || instances === Buffer) return BYTES;
  if (type === "bigint") return BIGINT;
  if (type === "loose_object" && errors === undefined) return { ...jsonSchema, additionalProperties: {} };
  if (type === "void" || type === "undefined") return { type: "null" };
  if (/^(optional|undefinedable|nullish)$/.test(type)) return { ...jsonSchema, "x-optional": true };
  return errors === undefined ? undefined : opaque("custom");
}

/**
 * Left to itself, the converter would drop all of an input's pipe from the first transformation on. So it is told to go through
 * the whole pipe, and what it has written before that transformation is kept under this key until `finished` puts it back.
 */
const TAKES = "x-takes";

export function valibotOptions(side: Side): object {
  const overrideAction = ({ valibotAction: step, jsonSchema, errors }: Conversion): JsonSchema | undefined => {
    const isTransform = step.kind === "transformation";
    if (side === "input" && isTransform && !/^(brand|flavor|readonly)$/.test(step.type)) {
      const goesOn = KEEPS_TYPE.test(step.type) || TAKES in jsonSchema;
      return withConversions(goesOn ? jsonSchema : { [TAKES]: jsonSchema }, step.operation ?? step.action ?? step.type);
    }
    if (errors === undefined) return undefined;
    if (isTransform) return side === "output" && !KEEPS_TYPE.test(step.type) ? opaque("transform") : jsonSchema;
    return withChecks(jsonSchema, typeof step.requirement === "function" ? step.requirement : settingsOf(step));
  };
  const keepingInput = (conversion: Conversion): JsonSchema | undefined => {
    const { [TAKES]: takes, "x-converts": converts } = conversion.jsonSchema;
    const own = overrideSchema(conversion);
    return own && takes ? { ...own, [TAKES]: takes, "x-converts": converts } : own;
  };
  return {
    errorMode: "ignore",
    typeMode: side === "input" ? "ignore" : side,
    overrideSchema: keepingInput,
    overrideAction,
  };
}

function withInputsPutBack(root: JsonSchema): JsonSchema {
  return mapAll(root, (each) => {
    if (!(TAKES in each)) return each;
    const outer = Object.entries(each).filter(([key]) => OUTER.includes(key));
    const hidden = JSON.stringify(without(each, TAKES, ...OUTER));
    return { ...withConversions(withInputsPutBack(each[TAKES] as JsonSchema), hidden), ...Object.fromEntries(outer) };
  });
}

/** What may have been added around a pipe, or says nothing of its values. */
const OUTER = ["x-optional", "default", "$defs", "$schema", "id", "title", "description", "examples"];

/** The converter leaves a schema with `metadata({ id })` in its place. This also moves that to `named`, and refers to it there. */
export function finished(root: JsonSchema, named: JsonSchema): JsonSchema {
  return mapAll(withInputsPutBack(root), (each) => {
    const { id } = each;
    if (typeof id !== "string" || !/^[A-Za-z][\w.-]*$/.test(id)) return each;
    const own = without(each, "id", "x-optional", "default", "$defs", "$schema");
    if (!Object.hasOwn(named, id)) named[id] = own;
    const isSame = JSON.stringify(named[id]) === JSON.stringify(own);
    return isSame ? { $ref: `#/$defs/${id}`, ...without(each, "id", ...Object.keys(own)) } : each;
  });
}
