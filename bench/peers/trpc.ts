import { initTRPC } from "@trpc/server";
import { createHTTPServer } from "@trpc/server/adapters/standalone";
import { launch, portOf } from "./launch.js";
import { ROUTES, WORK } from "./work.js";

const t = initTRPC.create();
const procedures = ROUTES.map((route) => {
  const { input, output, run } = WORK[route];
  // tRPC would pick zod's parseAsync, which is slower than the parse that the other peers use.
  const procedure = t.procedure.input((value) => input.parse(value)).output((value) => output.parse(value));
  return [route, procedure.mutation(({ input: value }) => run(value as never))];
});

await launch(() => portOf(createHTTPServer({ router: t.router(Object.fromEntries(procedures)) })));
