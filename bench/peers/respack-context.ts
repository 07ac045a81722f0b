// Handlers that do nothing, but for what they take from their context.

import { command, defineApp } from "respack";
import { z } from "zod";

const sum = command().arg("a", z.int()).arg("b", z.int()).returns(z.int());

const HANDLERS = {
  plain: sum.run(async ({ a, b }) => a + b),
  signal: sum.run(async ({ a, b }, { signal }) => (signal.aborted ? 0 : a + b)),
};

export default defineApp({ commands: { add: HANDLERS[process.env.BENCH_HANDLER as keyof typeof HANDLERS] } });
