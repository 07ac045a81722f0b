import { createServer } from "node:http";
import { os } from "@orpc/server";
import { RPCHandler } from "@orpc/server/node";
import { findTenant, newRequestId, noteTime } from "../service.js";
import { launch, portOf } from "./launch.js";
import { SERVICE, SERVICE_ROUTES } from "./service-work.js";
import { ROUTES, WORK } from "./work.js";

const guarded = os
  .use(({ next }) => next({ context: { requestId: newRequestId() } }))
  .use(async ({ next }) => next({ context: { tenant: await findTenant() } }))
  .use(async ({ next }) => {
    const since = performance.now();
    const result = await next();
    noteTime(since);
    return result;
  });

const echoes = ROUTES.map((route) => {
  const { input, output, run } = WORK[route];
  return [
    route,
    os
      .input(input)
      .output(output)
      .handler(({ input: value }) => run(value as never)),
  ];
});
const service = SERVICE_ROUTES.map((route) => {
  const { input, output, run } = SERVICE[route];
  return [
    route,
    guarded
      .input(input)
      .output(output)
      .handler(({ input: value }) => run(value as never)),
  ];
});

const handler = new RPCHandler(Object.fromEntries([...echoes, ...service]));

await launch(() =>
  portOf(createServer((request, response) => void handler.handle(request, response, { context: {} }))),
);
