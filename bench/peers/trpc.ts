import { initTRPC } from "@trpc/server";
import { createHTTPServer } from "@trpc/server/adapters/standalone";
import { findTenant, newRequestId, noteTime } from "../service.js";
import { launch, portOf } from "./launch.js";
import { SERVICE, SERVICE_ROUTES } from "./service-work.js";
import { ROUTES, WORK } from "./work.js";

const t = initTRPC.create();
const procedures = ROUTES.map((route) => {
  const { input, output, run } = WORK[route];
  // tRPC would pick zod's parseAsync, which is slower than the parse that the other peers use.
  const procedure = t.procedure.input((value) => input.parse(value)).output((value) => output.parse(value));
  return [route, procedure.mutation(({ input: value }) => run(value as never))];
});

const guarded = t.procedure
  .use(({ next }) => next({ ctx: { requestId: newRequestId() } }))
  .use(async ({ next }) => next({ ctx: { tenant: await findTenant() } }))
  .use(async ({ next }) => {
    const since = performance.now();
    const result = await next();
    noteTime(since);
    return result;
  });
const service = SERVICE_ROUTES.map((route) => {
  const { input, output, run } = SERVICE[route];
  const procedure = guarded.input((value) => input.parse(value)).output((value) => output.parse(value));
  return [route, procedure[route === "save" ? "mutation" : "query"](({ input: value }) => run(value as never))];
});

await launch(() => portOf(createHTTPServer({ router: t.router(Object.fromEntries([...procedures, ...service])) })));
