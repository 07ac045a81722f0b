// Validating a value with very many parts. Validators list every issue, which for two million wrong items takes
// a gigabyte, and Standard Schema has no way to ask for the first only. zod and valibot have ways of their own.

import { getHeapStatistics } from "node:v8";
import { ErrorReply, errorReply } from "../../protocol/errors.js";
import { andThen } from "../runtime/maybe-async.js";
import { type Issue, type Schema, type Validate, type Verdict, validatorOf } from "./schema.js";

type Run = (
  payload: object,
  options: object,
) => { value: unknown; issues?: Issue[] } | Promise<{ value: unknown; issues?: Issue[] }>;

interface Internals {
  "~run"?: Run;
  _zod?: { run?: Run };
  safeParseAsync?: (value: unknown, options: object) => Promise<{ data?: unknown; error?: { issues: Issue[] } }>;
}

const FEW_ISSUES = 1000;
/** Short-lived garbage alone can take this much. */
const LEAST_ALLOWANCE = 48 << 20;

export function largeValueValidatorOf(schema: Schema, maxMemory: number): Validate {
  const { vendor } = schema["~standard"];
  const { _zod: zod, "~run": valibotRun, safeParseAsync } = schema as Internals;
  if (vendor === "valibot" && valibotRun)
    return (value) => valibotRun.call(schema, { value }, { abortEarly: true }) as Verdict;
  if (vendor !== "zod" || zod?.run === undefined) return validatorOf(schema);
  const run = zod.run.bind(zod);
  // As zod's own `validate` does: only a synchronous run takes the compiled path, and one that meets a promise throws.
  const attempt = (value: unknown): ReturnType<Run> => {
    try {
      return run({ value, issues: [] }, zodOptions(maxMemory, false));
    } catch (error) {
      if (error instanceof ErrorReply) throw error;
      return run({ value, issues: [] }, zodOptions(maxMemory, true));
    }
  };
  return (value) =>
    andThen(attempt(value), ({ value: output, issues = [] }) => {
      if (issues.length === 0) return { value: output };
      const plain = { issues: [{ ...issues[0], message: "Invalid input" }] };
      if (issues.length > FEW_ISSUES || safeParseAsync === undefined) return plain;
      // These issues have no messages yet. A second run, through the public door, writes them.
      return safeParseAsync
        .call(schema, value, { abortEarly: true })
        .then(({ error }) => (error ? { issues: error.issues } : plain));
    }) as Verdict;
}

/** `abortEarly` stops at a wrong type but not at a failed check. zod reads `skipChecks` before each, so that is where to watch the heap. */
function zodOptions(maxMemory: number, async: boolean): object {
  // The least that has been in use, since a collection on the way frees what was garbage at the start.
  let least = getHeapStatistics().used_heap_size;
  let reads = 0;
  return {
    async,
    abortEarly: true,
    get skipChecks(): boolean {
      if (++reads % 4096 !== 0) return false;
      const { used_heap_size: used, heap_size_limit: limit } = getHeapStatistics();
      least = Math.min(least, used);
      const allowed = Math.round(Math.min(maxMemory, Math.max((limit - least) / 3, LEAST_ALLOWANCE)));
      if (used - least <= allowed) return false;
      throw errorReply.tooLarge("the memory that validating the request takes", `${allowed} bytes`, "--max-memory");
    },
  };
}
