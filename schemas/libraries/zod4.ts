// Runs a zod 4 schema. zod's own `~standard.validate` parses synchronously first, and starts again when it meets a
// promise. That runs an async refinement twice, and drops its first promise.

import { andThen } from "../../protocol/maybe-async.js";
import type { Schema, Verdict } from "../standard.js";
import { type Adapter, INVALID } from "./adapter.js";
import { ATTEMPT } from "./zod-attempt.js";
import { compileZod } from "./zod4-compiler.js";
import { callsApp, nodesOf, RowAttempt, running, wrapNodes } from "./zod4-nodes.js";
import { outlineOfZod4, type Payload, type Zod4 } from "./zod4-outline.js";

/** zod writes an issue's message at the end of a parse. So the schema is made to parse once more, with a known outcome. */
function verdictOf(schema: Zod4, payload: Payload, attempt: RowAttempt): Verdict {
  attempt.throwIfFailed();
  if (payload.issues.length === 0) return { value: payload.value };
  const { run } = schema._zod;
  schema._zod.run = () => payload;
  try {
    return (schema as unknown as Schema)["~standard"].validate(undefined) as Verdict;
  } finally {
    schema._zod.run = run;
  }
}

/** An asynchronous parse is slower, but it stays synchronous while it meets no promise. Only the app's callbacks can give one. */
function parse(schema: Zod4, value: unknown, async: boolean): Verdict | Promise<Verdict> {
  const attempt = new RowAttempt();
  const result = schema._zod.run({ value, issues: [] }, { async, [ATTEMPT]: attempt });
  return andThen(result, (payload) => verdictOf(schema, payload, attempt));
}

export async function adaptZod4(schema: Zod4, appPath: string | undefined): Promise<Adapter> {
  const nodes = nodesOf(schema);
  const hasCallbacks = nodes.some(callsApp);
  // Compiled code gives no issues, so a wrong value is parsed again. That must not run the app's callbacks twice.
  const compiled = hasCallbacks ? undefined : await compileZod(schema, appPath);
  wrapNodes(nodes);
  const ofCompiled = new RowAttempt();
  const validate: Adapter["validate"] = (value) => {
    running.attempt = compiled && ofCompiled;
    try {
      const output = compiled === undefined ? INVALID : compiled(value);
      return output === INVALID ? parse(schema, value, hasCallbacks) : { value: output };
    } finally {
      running.attempt = undefined;
    }
  };
  return { outline: outlineOfZod4(schema), validate, compiled, rebuildsObjects: true, stopsByItself: true };
}
