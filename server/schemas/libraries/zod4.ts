// Runs a zod 4 schema. zod's own `~standard.validate` parses synchronously first, and starts again when it meets a
// promise. That runs an async refinement twice, and drops its first promise.

import type { Meter } from "../meter.js";
import type { Schema, Verdict } from "../standard.js";
import { type Adapter, INVALID } from "./adapter.js";
import { ATTEMPT, Attempt, NeedsAsync } from "./zod-attempt.js";
import { compileZod } from "./zod4-compiler.js";
import { callsApp, type NodeState, nodesOf, running, runOrMeetPromise, wrapNodes } from "./zod4-nodes.js";
import { outlineOfZod4, type Payload, type Zod4 } from "./zod4-outline.js";

/** zod writes the messages of no more issues than this. */
const MOST_ISSUES = 20_000;

/** An asynchronous parse stays synchronous while it meets no promise, but it is slower. It is used until this many have met none. */
const TRIAL_RUNS = 100;

/** zod writes an issue's message at the end of a parse. So the schema is made to parse once more, with a known outcome. */
function verdictOf(schema: Zod4, payload: Payload, attempt: Attempt): Verdict {
  attempt.throwIfFailed();
  if (payload.issues.length === 0) return { value: payload.value };
  payload.issues.length = Math.min(payload.issues.length, MOST_ISSUES);
  const { run } = schema._zod;
  schema._zod.run = () => payload;
  try {
    return (schema as unknown as Schema)["~standard"].validate(undefined) as Verdict;
  } finally {
    schema._zod.run = run;
  }
}

function parse(schema: Zod4, value: unknown, meter: Meter | undefined, async: boolean): Verdict | Promise<Verdict> {
  const attempt = new Attempt(meter);
  const result = runOrMeetPromise(schema._zod.run, { value, issues: [] }, { async, [ATTEMPT]: attempt });
  if (result === undefined) throw new NeedsAsync();
  if (!(result instanceof Promise)) return verdictOf(schema, result, attempt);
  return result.then((payload) => verdictOf(schema, payload, attempt));
}

function interpreted(schema: Zod4, callbacks: readonly NodeState[]): Adapter["validate"] {
  let trial = TRIAL_RUNS;
  let trialLeft = callbacks.length === 0 ? 0 : trial;
  return (value, meter) => {
    if (trialLeft === 0) {
      try {
        return parse(schema, value, meter, false);
      } catch (error) {
        if (!(error instanceof NeedsAsync)) throw error;
        trial *= 4;
        trialLeft = trial;
      }
    }
    if (--trialLeft === 0 && callbacks.some(({ habit }) => habit === "promises")) trialLeft = Number.POSITIVE_INFINITY;
    return parse(schema, value, meter, true);
  };
}

export async function adaptZod4(schema: Zod4, appPath: string | undefined): Promise<Adapter> {
  const nodes = nodesOf(schema);
  // Compiled code gives no issues, so a wrong value is parsed again. That must not run the app's callbacks twice.
  const compiled = nodes.some(callsApp) ? undefined : await compileZod(schema, appPath);
  const interpret = interpreted(schema, wrapNodes(nodes));
  const validate: Adapter["validate"] = (value, meter) => {
    running.meter = meter;
    try {
      const output = compiled === undefined ? INVALID : compiled(value);
      return output === INVALID ? interpret(value, meter) : { value: output };
    } finally {
      running.meter = undefined;
    }
  };
  return { outline: outlineOfZod4(schema), validate, compiled, rebuildsObjects: true, metering: "ticks" };
}
