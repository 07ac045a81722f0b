// Runs an Effect Schema.

import { andThen } from "../../protocol/maybe-async.js";
import type { Outline } from "../outline.js";
import { type Schema, standardValidator, type Verdict } from "../standard.js";
import type { Adapter } from "./adapter.js";
import { outlineOfEffect3, outputOfEffect3 } from "./effect3-outline.js";
import { type Ast, outlineOfEffect4, outputOfEffect4 } from "./effect4-outline.js";

/** Effect reports a callback that threw as an issue without a path. That is the app's fault, and not the caller's. */
function withoutDefect(verdict: Verdict): Verdict {
  const issue = verdict.issues?.[0];
  if (issue !== undefined && !("path" in issue)) throw new Error(issue.message);
  return verdict;
}

export function adaptEffect(schema: Schema): Adapter {
  const validate = standardValidator(schema);
  const { ast } = schema as unknown as { ast: Ast };
  const outline = "checks" in ast ? outlineOfEffect4(ast) : outlineOfEffect3(ast);
  return { outline, validate: (value) => andThen(validate(value), withoutDefect) };
}

export function outputOfEffect(schema: Schema): Outline {
  const { ast } = schema as unknown as { ast: Ast };
  return "checks" in ast ? outputOfEffect4(ast) : outputOfEffect3(ast);
}
