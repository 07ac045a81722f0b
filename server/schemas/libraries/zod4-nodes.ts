// The wrappers around the nodes of a zod 4 schema. They tick the meter, and keep what the app's callbacks throw from zod.

import { andThen } from "../../runtime/maybe-async.js";
import type { Meter } from "../meter.js";
import { ATTEMPT, type Attempt, ignore, NeedsAsync } from "./zod-attempt.js";
import { callbackChecksOf, isZod4, type Payload, type Run, type Zod4 } from "./zod4-outline.js";

export type Context = { async?: boolean; [ATTEMPT]?: Attempt };

export interface NodeState {
  ticks: boolean;
  /** What the app's code in the node has given so far. It is undefined if the node has no such code. */
  habit: "unseen" | "values" | "promises" | undefined;
}

/** The meter of the parse that is running. Compiled code hands an empty context to the nodes that it could not compile. */
export const running: { meter: Meter | undefined } = { meter: undefined };

const states = new WeakMap<Zod4, NodeState>();
const watchedChecks = new WeakSet<Zod4>();
/** The payloads for which a check has returned a promise. */
const waiting = new WeakSet<Payload>();

const MOST_NODES = 20_000;
/** The fields of a node's definition that hold the schemas which it may run many times. */
const REPEATED = ["element", "rest", "catchall", "valueType", "keyType", "options"];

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

/** Gives undefined where zod met a promise in a synchronous parse. */
export function runOrMeetPromise(run: Run, payload: Payload, ctx: Context): ReturnType<Run> | undefined {
  try {
    return run(payload, ctx);
  } catch (error) {
    if (!ctx.async && error instanceof Error && error.message.startsWith("Encountered Promise")) return undefined;
    throw error;
  }
}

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

function runCallbacks(run: Run, payload: Payload, ctx: Context, state: NodeState): ReturnType<Run> {
  const result = runOrMeetPromise(run, payload, ctx);
  if (result !== undefined && !(result instanceof Promise)) {
    if (state.habit === "unseen" && result.issues.length === 0) state.habit = "values";
    return result;
  }
  state.habit = "promises";
  if (ctx.async) return result as Promise<Payload>;
  result?.catch(ignore);
  throw new NeedsAsync();
}

function wrap(node: Zod4): NodeState {
  const known = states.get(node);
  if (known !== undefined) return known;
  const { _zod } = node;
  const state: NodeState = { ticks: false, habit: callsApp(node) ? "unseen" : undefined };
  states.set(node, state);
  callbackChecksOf(node).forEach(watchCheck);
  const ownRun = runOfMiniTransform(node);
  let inner = _zod.run;
  const outer: Run = (payload, ctx: Context) => {
    const attempt = ctx[ATTEMPT];
    if (state.ticks) (attempt?.meter ?? running.meter)?.tick();
    let result: ReturnType<Run>;
    if (attempt === undefined || state.habit === undefined) result = inner(payload, ctx);
    else if (!ctx.async && state.habit !== "values") throw new NeedsAsync();
    else {
      result = attempt.shield(
        () => runCallbacks(ownRun ?? inner, payload, ctx, state),
        () => ({ value: payload.value, issues: [{ code: "custom" }] }),
      );
    }
    // Under `import "zod/compile"`, a node replaces its own `run` when it is first used.
    if (_zod.run !== outer && "__originalRun" in inner) [inner, _zod.run] = [_zod.run, outer];
    return result;
  };
  _zod.run = Object.assign(outer, inner);
  return state;
}

/** Wraps the nodes that need it, and gives the states of those that call the app's code. */
export function wrapNodes(nodes: readonly Zod4[]): NodeState[] {
  for (const { _zod } of nodes)
    for (const part of REPEATED.flatMap((key) => _zod.def[key])) if (isZod4(part)) wrap(part).ticks = true;
  return nodes.filter(callsApp).map(wrap);
}
