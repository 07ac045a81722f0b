// Runs a zod 3 schema. zod 3 cannot parse asynchronously without giving a promise, so the first parse is synchronous.
// If that parse meets a promise, an asynchronous parse follows, which is handed what the callbacks have already given.

import type { Issue, Verdict } from "../standard.js";
import type { Adapter } from "./adapter.js";
import { ATTEMPT, Attempt, ENOUGH_ISSUES, ignore, NeedsAsync } from "./zod-attempt.js";
import { type Input, isZod3, outlineOfZod3, type Parsed, type Zod3 } from "./zod3-outline.js";

interface Reporter {
  addIssue(issue: unknown): void;
  readonly path: unknown[];
}

/** One call of one of the app's callbacks. */
interface Invocation {
  node: Zod3;
  path: unknown[];
  issues: unknown[];
  reporter: Reporter;
  result: unknown;
}

const MOST_KEPT = 1000;

class ReplayingAttempt extends Attempt {
  /** A synchronous parse fills this, and the asynchronous parse that follows it takes from it. */
  invocations: Invocation[] = [];

  call(
    node: Zod3,
    callback: (value: unknown, reporter: Reporter) => unknown,
    value: unknown,
    reporter: Reporter,
    async: boolean,
  ): unknown {
    const { path } = reporter;
    if (async) {
      const at = this.invocations.findIndex((each) => each.node === node && isSamePath(each.path, path));
      if (at < 0) return callback(value, reporter);
      const [earlier] = this.invocations.splice(at, 1);
      for (const issue of earlier.issues) reporter.addIssue(issue);
      earlier.reporter = reporter;
      return earlier.result;
    }
    const invocation: Invocation = { node, path, issues: [], reporter, result: undefined };
    const addIssue = (issue: unknown): void => {
      invocation.issues.push(issue);
      invocation.reporter.addIssue(issue);
    };
    const result = callback(value, { addIssue, path });
    invocation.result = result;
    if (result instanceof Promise || this.invocations.length < MOST_KEPT) this.invocations.push(invocation);
    if (!(result instanceof Promise)) return result;
    result.catch(ignore);
    throw new NeedsAsync();
  }
}

const isSamePath = (a: unknown[], b: unknown[]): boolean =>
  a.length === b.length && a.every((step, i) => step === b[i]);

const attemptOf = (input: Input): ReplayingAttempt | undefined =>
  (input.parent.common as { [ATTEMPT]?: ReplayingAttempt })[ATTEMPT];

const wrapped = new WeakSet<Zod3>();
const rows = new WeakSet<Zod3>();

/**
 * A union and `catch` give their parts a list of issues of their own, so any issue in the list that a row sees is final.
 * Once there are enough, one row's result stands in for the remaining rows, since the callbacks around the list may still run.
 */
function makeSkippable(node: Zod3): void {
  if (rows.has(node)) return;
  rows.add(node);
  const inner = node._parse;
  const standIns = new WeakMap<unknown[], ReturnType<Zod3["_parse"]>>();
  node._parse = (input) => {
    const { issues } = input.parent.common as unknown as { issues: unknown[] };
    if (issues.length <= ENOUGH_ISSUES || attemptOf(input) === undefined) return inner.call(node, input);
    const result = standIns.get(issues) ?? inner.call(node, input);
    standIns.set(issues, result);
    return result;
  };
}

function shield(node: Zod3): void {
  const { _parse: inner } = Object.getPrototypeOf(node) as Zod3;
  const { _def: def, _processInputParams } = node as Zod3 & { _processInputParams: unknown };
  const name = def.effect.type === "refinement" ? "refinement" : "transform";
  node._parse = (input) => {
    const attempt = attemptOf(input);
    if (attempt === undefined) return inner.call(node, input);
    const callback = (value: unknown, reporter: Reporter): unknown =>
      attempt.call(node, def.effect[name], value, reporter, input.parent.common.async);
    const effect = { type: def.effect.type, refinement: callback, transform: callback };
    const standIn = { _def: { ...def, effect }, _processInputParams };
    return attempt.shield<Parsed>(
      () => inner.call(standIn, input),
      () => ({ status: "aborted" }),
    );
  };
}

function wrapNodes(node: Zod3): void {
  if (wrapped.has(node)) return;
  wrapped.add(node);
  const def = node._def;
  if (def.typeName === "ZodEffects") shield(node);
  if (def.typeName === "ZodLazy") {
    // zod 3 asks for the inner schema at each parse, and may be given a new one each time.
    const { getter } = def;
    def.getter = () => {
      const inner = getter();
      wrapNodes(inner);
      return inner;
    };
  }
  for (const part of [...Object.values(def).flat(), ...Object.values(node.shape ?? {})])
    if (isZod3(part)) wrapNodes(part);
  const repeated = [def.typeName === "ZodArray" && def.type, def.rest, def.catchall, def.keyType, def.valueType];
  for (const part of repeated) if (isZod3(part)) makeSkippable(part);
}

function parse(schema: Zod3, data: unknown, attempt: ReplayingAttempt, async: boolean): Verdict | Promise<Verdict> {
  const issues: Issue[] = [];
  const common = { issues, async, [ATTEMPT]: attempt };
  const parent = { common, path: [], schemaErrorMap: schema._def.errorMap, parent: null, data };
  const verdictOf = ({ status, value }: Parsed): Verdict => {
    attempt.throwIfFailed();
    return status === "valid" ? { value } : { issues };
  };
  const result = schema._parse({ data, path: [], parent });
  return result instanceof Promise ? result.then(verdictOf) : verdictOf(result);
}

export function adaptZod3(schema: Zod3): Adapter {
  const outline = outlineOfZod3(schema);
  wrapNodes(schema);
  let isAsync = false;
  const validate = (value: unknown): Verdict | Promise<Verdict> => {
    const attempt = new ReplayingAttempt();
    if (!isAsync) {
      try {
        return parse(schema, value, attempt, false);
      } catch (error) {
        if (!(error instanceof NeedsAsync)) throw error;
        isAsync = true;
      }
    }
    return parse(schema, value, attempt, true);
  };
  return { outline, validate, stopsByItself: true };
}
