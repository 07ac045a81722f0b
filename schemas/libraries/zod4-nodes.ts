// The wrappers around the nodes of a zod 4 schema. They skip the rest of a wrong list, and keep what the app's callbacks throw from zod.
// zod's own `abortEarly` would not do: it goes on after a failed check, such as `.min(1)`.

import { andThen } from "../../protocol/maybe-async.js";
import { ATTEMPT, Attempt, ENOUGH_ISSUES, ignore } from "./zod-attempt.js";
import { callbackChecksOf, isZod4, type Payload, type Run, type Zod4 } from "./zod4-outline.js";

/** A container that is going through its rows. */
interface Rows {
  readonly payload: Payload;
  /** How many of the payload's issues have been looked at, and how many issues are final. */
  seen: number;
  final: number;
  /** Once the container has enough issues, the last result of each kind of row stands in for the remaining rows. */
  standIns: Map<Zod4, ReturnType<Run>> | undefined;
}

export class RowAttempt extends Attempt {
  /** The container that has called the node which is starting, if a container has. */
  rows: Rows | undefined = undefined;
}

export type Context = { async?: boolean; [ATTEMPT]?: RowAttempt };

/** The attempt of the compiled code that is running. Such code hands an empty context to the nodes that it could not compile. */
export const running: { attempt: RowAttempt | undefined } = { attempt: undefined };

interface Roles {
  isContainer: boolean;
  isRow: boolean;
  /** Whether the node is in a schema with an intersection, which takes issues about keys back if its other side knows the keys. */
  mayBeIntersected: boolean;
}

const roles = new WeakMap<Zod4, Roles>();
const watchedChecks = new WeakSet<Zod4>();
/** The payloads for which a check has returned a promise. */
const waiting = new WeakSet<Payload>();

const MOST_NODES = 20_000;
/** The fields of a node's definition that hold the schemas which it may run many times. */
const REPEATED = ["element", "rest", "catchall", "valueType", "keyType"];

export function nodesOf(root: Zod4): Zod4[] {
  const nodes = new Set([root]);
  for (const { _zod } of nodes) {
    if (nodes.size > MOST_NODES) break;
    const { def } = _zod;
    // Reading a default would call the app's function for it.
    const parts = Object.keys(def).flatMap((key) => (key === "defaultValue" || key === "checks" ? [] : def[key]));
    parts.push(...Object.values(def.shape ?? {}), ...(def.checks ?? []).map((check) => check._zod.def.schema));
    if (def.type === "lazy") parts.push(_zod.innerType);
    for (const part of parts) if (isZod4(part)) nodes.add(part);
  }
  return [...nodes];
}

export const callsApp = (node: Zod4): boolean =>
  callbackChecksOf(node).length > 0 || node._zod.def.transform !== undefined || node._zod.def.type === "promise";

/** Makes sure that no promise of a check is left without a handler, whatever the node's other checks do. */
function watchCheck(check: Zod4): void {
  if (watchedChecks.has(check)) return;
  watchedChecks.add(check);
  const inner = check._zod.check as (payload: Payload) => unknown;
  check._zod.check = (payload) => {
    let result: unknown;
    try {
      result = inner(payload);
    } catch (error) {
      if (!waiting.has(payload)) throw error;
      result = Promise.reject(error);
    }
    if (result instanceof Promise) {
      waiting.add(payload);
      result.catch(ignore);
    }
    return result;
  };
}

/** In an asynchronous parse, a transform of zod/mini gives a promise even for a plain value. This one does not. */
function runOfMiniTransform({ _zod: { def, traits } }: Zod4): Run | undefined {
  if (def.type !== "transform" || traits.has("ZodTransform") || def.checks?.length) return undefined;
  return (payload) => andThen(def.transform(payload.value, payload), (value) => Object.assign(payload, { value }));
}

const isAboutKeys = (issue: unknown): boolean =>
  /^(invalid_key|unrecognized_keys)$/.test((issue as { code: string }).code);

const countFinal = (issues: unknown[], { mayBeIntersected }: Roles): number =>
  mayBeIntersected ? issues.filter((issue) => !isAboutKeys(issue)).length : issues.length;

/** Says whether the container has so many issues that its remaining rows are to be skipped. */
function hasEnough(rows: Rows, row: Roles): boolean {
  const { issues } = rows.payload;
  if (issues.length > rows.seen) rows.final += countFinal(issues.slice(rows.seen), row);
  rows.seen = issues.length;
  return rows.final > ENOUGH_ISSUES;
}

function wrap(node: Zod4): Roles {
  const known = roles.get(node);
  if (known !== undefined) return known;
  const { _zod } = node;
  const own: Roles = { isContainer: false, isRow: false, mayBeIntersected: false };
  roles.set(node, own);
  callbackChecksOf(node).forEach(watchCheck);
  const hasCallbacks = callsApp(node);
  const ownRun = runOfMiniTransform(node);
  let inner = _zod.run;
  const runIn = (attempt: RowAttempt, payload: Payload, ctx: Context): ReturnType<Run> => {
    const { rows } = attempt;
    const isRow = own.isRow && rows !== undefined;
    const standIn = isRow ? rows.standIns?.get(node) : undefined;
    // The callbacks around a wrong list may still run, so a skipped row must look as a parsed row does.
    if (standIn !== undefined) return andThen(standIn, ({ value }) => Object.assign(payload, { value }));
    const isLast = isRow && hasEnough(rows, own);
    attempt.rows = own.isContainer ? { payload, seen: 0, final: 0, standIns: undefined } : undefined;
    try {
      const result = hasCallbacks
        ? attempt.shield(
            () => (ownRun ?? inner)(payload, ctx),
            () => ({ value: payload.value, issues: [{ code: "custom" }] }),
          )
        : inner(payload, ctx);
      // Unlike a union or `catch`, an object never takes an issue back.
      if (isRow && result instanceof Promise && _zod.def.type === "object")
        rows.final += countFinal(payload.issues, own);
      if (isLast) rows.standIns = (rows.standIns ?? new Map()).set(node, result);
      return result;
    } finally {
      attempt.rows = rows;
    }
  };
  const outer: Run = (payload, ctx: Context) => {
    const attempt = ctx[ATTEMPT] ?? running.attempt;
    const result = attempt === undefined ? inner(payload, ctx) : runIn(attempt, payload, ctx);
    // Under `import "zod/compile"`, a node replaces its own `run` when it is first used.
    if (_zod.run !== outer && "__originalRun" in inner) [inner, _zod.run] = [_zod.run, outer];
    return result;
  };
  _zod.run = Object.assign(outer, inner);
  return own;
}

export function wrapNodes(nodes: readonly Zod4[]): void {
  const hasIntersection = nodes.some(({ _zod }) => _zod.def.type === "intersection");
  for (const node of nodes) {
    const parts = REPEATED.map((key) => node._zod.def[key]).filter(isZod4);
    for (const part of parts.map(wrap)) {
      part.isRow = true;
      part.mayBeIntersected ||= hasIntersection;
    }
    if (parts.length > 0) wrap(node).isContainer = true;
    else if (callsApp(node)) wrap(node);
  }
}
