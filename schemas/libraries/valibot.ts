// Reads the insides of a valibot schema.

import { KEEPS_TYPE } from "../describing/valibot.js";
import {
  allIn,
  buildOutline,
  either,
  instancesOf,
  isContainer,
  leaf,
  listOf,
  literalOf,
  NULL,
  OPAQUE,
  type Outline,
  recordOf,
  UNDEFINED,
  withCallback,
} from "../outline.js";
import { type Issue, type Schema, standardValidator, type Validate, type Verdict } from "../standard.js";
import type { Adapter } from "./adapter.js";

interface Valibot {
  kind: string;
  type: string;
  async?: boolean;
  pipe?: Valibot[];
  "~run"(dataset: { value: unknown }, config: object): Verdict;
  // biome-ignore lint/suspicious/noExplicitAny: each type of schema has fields of its own
  [field: string]: any;
}

/** The actions that run none of the app's code, and look at no more than a container's size. */
const HARMLESS = /^(?!.*(check|transform|_item|_items|guard|pars|args|returns|await))/;

function readBase(node: Valibot, visit: (inner: Valibot) => Outline, isPure: boolean): Outline {
  const rest = (): Outline | undefined =>
    node.rest
      ? visit(node.rest)
      : node.type.startsWith("loose")
        ? leaf("any")
        : node.type.startsWith("strict")
          ? leaf("never")
          : undefined;
  switch (node.type) {
    case "string":
    case "number":
    case "boolean":
    case "bigint":
    case "date":
    case "null":
    case "undefined":
    case "never":
      return leaf(
        node.type,
        isPure ? (value) => node["~run"]({ value }, { abortEarly: true }).issues === undefined : undefined,
      );
    case "nan":
      return leaf("number");
    case "void":
      return UNDEFINED;
    case "any":
    case "unknown":
      return leaf("any");
    case "literal":
      return literalOf([node.literal]);
    case "picklist":
    case "enum":
      return literalOf(node.options);
    case "instance":
      return instancesOf(node.class);
    case "optional":
    case "undefinedable":
      return either(visit(node.wrapped), UNDEFINED);
    case "nullable":
      return either(visit(node.wrapped), NULL);
    case "nullish":
      return either(visit(node.wrapped), NULL, UNDEFINED);
    case "exact_optional":
    case "non_optional":
    case "non_nullable":
    case "non_nullish":
      return visit(node.wrapped);
    case "lazy":
      // A getter that takes the input, or that is async, has no answer until there is a value.
      return node.async || node.getter.length > 0 ? OPAQUE : visit(node.getter(undefined));
    case "array":
      return listOf(visit(node.item));
    case "tuple":
      return { kind: "array", prefix: node.items.map(visit), rest: leaf("any") };
    case "loose_tuple":
    case "strict_tuple":
    case "tuple_with_rest":
      return { kind: "array", prefix: node.items.map(visit), rest: rest() };
    case "set":
      return { kind: "set", item: visit(node.value) };
    case "map":
      return { kind: "map", key: visit(node.key), value: visit(node.value) };
    case "record":
      return recordOf(visit(node.value));
    case "object":
    case "loose_object":
    case "strict_object":
    case "object_with_rest": {
      const isOptional = (field: Valibot): boolean =>
        /^(optional|exact_optional|nullish)$/.test(field.type) || "fallback" in field;
      const fields = Object.entries<Valibot>(node.entries).map(
        ([key, field]) => [key, { outline: visit(field), optional: isOptional(field) }] as const,
      );
      return { kind: "object", fields: new Map(fields), rest: rest() };
    }
    case "union":
    case "variant":
      return either(...node.options.map(visit));
    case "intersect":
      return { kind: "intersection", members: node.options.map(visit) };
    default:
      return OPAQUE;
  }
}

const stepsOf = (node: Valibot): Valibot[] => node.pipe?.flatMap(stepsOf) ?? [node];

/** Under `toStandardJsonSchema` the schema is hidden. The converter shows it to a hook, the outermost node last. */
function unwrap(schema: Schema): Valibot | undefined {
  if ("~run" in schema) return schema as unknown as Valibot;
  let last: Valibot | undefined;
  const note = ({ valibotSchema }: { valibotSchema: Valibot }): undefined => {
    last = valibotSchema;
  };
  const libraryOptions = { errorMode: "ignore", overrideSchema: note, overrideRef: note };
  try {
    (schema["~standard"] as { jsonSchema?: { input(options: object): unknown } }).jsonSchema?.input({
      target: "draft-2020-12",
      libraryOptions,
    });
  } catch {
    return undefined;
  }
  return last;
}

/** When it aborts early, a union gives its own issue. If the value got inside only one option, that option's issue says more. */
function innermost(issue: Issue & { type?: string; issues?: Issue[] }): Issue {
  const inside = issue.type === "union" ? issue.issues?.filter(({ path }) => path !== undefined) : undefined;
  return inside?.length === 1
    ? innermost({ ...inside[0], path: [...(issue.path ?? []), ...(inside[0].path ?? [])] })
    : issue;
}

/** Only the standard way in has valibot's global settings, such as the language. So the option is added to those on the way. */
function abortingEarly(root: Valibot, validate: Validate): Validate {
  const run = root["~run"];
  const runOnce: Valibot["~run"] = (dataset, config) => {
    root["~run"] = run;
    return root["~run"](dataset, { ...config, abortEarly: true });
  };
  return (value) => {
    root["~run"] = runOnce;
    try {
      const verdict = validate(value) as Verdict;
      return verdict.issues ? { issues: [innermost(verdict.issues[0])] } : verdict;
    } finally {
      root["~run"] = run;
    }
  };
}

export function adaptValibot(schema: Schema): Adapter {
  const root = unwrap(schema);
  let makesContainers = false;
  const read = (node: Valibot, visit: (inner: Valibot) => Outline): Outline => {
    const [, ...later] = stepsOf(node);
    const isPure = !node.async && later.every(({ kind, type }) => kind !== "schema" && HARMLESS.test(type));
    makesContainers ||= later.some((step) => step.kind === "schema" && allIn(visit(step)).some(isContainer));
    const base = readBase(node, visit, isPure);
    const outline = "fallback" in node ? either(base, UNDEFINED) : base;
    return isPure ? outline : withCallback(outline);
  };
  const found = root === undefined ? OPAQUE : buildOutline(root, read);
  // The converter does not show the actions of the outermost pipe.
  const outline = "~run" in schema ? found : withCallback(found);
  const validate = standardValidator(schema);
  // An async list starts all of its rows at once, so asking it to stop early would bound nothing.
  const validateToFirstIssue =
    "~run" in schema && !root?.async && !Object.isFrozen(root) ? abortingEarly(root as Valibot, validate) : undefined;
  // The size of a list that a transform makes cannot be known beforehand.
  const usual = (makesContainers && validateToFirstIssue) || validate;
  return { outline, validate: usual, validateToFirstIssue, rebuildsObjects: true };
}

export function outputOfValibot(schema: Schema): Outline {
  const root = unwrap(schema);
  const read = (node: Valibot, visit: (inner: Valibot) => Outline): Outline => {
    const last = stepsOf(node).findLast(
      ({ kind, type }) => kind === "schema" || (kind === "transformation" && !KEEPS_TYPE.test(type)),
    );
    return last?.kind === "schema"
      ? readBase(last, visit, false)
      : last?.type === "to_bigint"
        ? leaf("bigint")
        : OPAQUE;
  };
  return root === undefined ? OPAQUE : buildOutline(root, read);
}
