// Validating a value with very many parts. Validators list every issue, which for two million wrong items takes
// a gigabyte, and Standard Schema has no way to ask for the first only. zod and valibot have ways of their own.

import { getHeapStatistics } from "node:v8";
import { refuse } from "../protocol/errors.js";
import { andThen, type Issue, type Schema, type Validate, type Verdict, validatorOf } from "./schema.js";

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

export function bulkValidatorOf(schema: Schema, maxMemory: number): Validate {
  const { vendor } = schema["~standard"];
  const { _zod: zod, "~run": valibotRun, safeParseAsync } = schema as Internals;
  if (vendor === "valibot" && valibotRun)
    return (value) => valibotRun.call(schema, { value }, { abortEarly: true }) as Verdict;
  if (vendor !== "zod" || zod?.run === undefined) return validatorOf(schema);
  const run = zod.run.bind(zod);
  return (value) =>
    andThen(run({ value, issues: [] }, zodOptions(maxMemory)), ({ value: output, issues = [] }) => {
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
function zodOptions(maxMemory: number): object {
  const { used_heap_size: before, heap_size_limit: limit } = getHeapStatistics();
  const ceiling = before + Math.min(maxMemory, Math.max((limit - before) / 2, 0));
  let reads = 0;
  return {
    async: true,
    abortEarly: true,
    get skipChecks(): boolean {
      if (++reads % 8192 === 0 && getHeapStatistics().used_heap_size > ceiling) {
        throw refuse.tooLarge(
          "the memory that validating the request takes",
          `${Math.round(ceiling - before)} bytes`,
          "--max-memory",
        );
      }
      return false;
    },
  };
}
