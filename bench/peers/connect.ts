import { createServer } from "node:http";
import { createContextKey, type Interceptor } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { findTenant, newRequestId, noteTime } from "../service.js";
import { connectService } from "./connect-service.js";
import { launch, portOf } from "./launch.js";
import { FORMS, type Message } from "./messages.js";
import { SERVICE, SERVICE_ROUTES } from "./service-work.js";
import { perform, WORK } from "./work.js";

const REQUEST_ID = createContextKey("");
const TENANT = createContextKey<unknown>(undefined);

const interceptors: Interceptor[] = [
  (next) => (request) => {
    request.contextValues.set(REQUEST_ID, newRequestId());
    return next(request);
  },
  (next) => async (request) => {
    request.contextValues.set(TENANT, await findTenant());
    return next(request);
  },
  (next) => async (request) => {
    const since = performance.now();
    const response = await next(request);
    noteTime(since);
    return response;
  },
];

const adapter = connectNodeAdapter({
  acceptCompression: [],
  routes(router) {
    const methods = connectService().method as Record<string, Message>;
    for (const route of ["add", "text", "bytes", "order"] as const) {
      const { request, reply } = FORMS[route];
      router.rpc(methods[route], (message: Message) => reply.write(perform(WORK[route], request.read(message))));
    }
    for (const route of SERVICE_ROUTES) {
      const { request, reply } = FORMS[route];
      const { input, output, run } = SERVICE[route];
      const handle = async (message: Message): Promise<Message> =>
        reply.write(output.parse(await run(input.parse(request.read(message)) as never)));
      router.rpc(methods[route], handle, { interceptors });
    }
  },
});

await launch(() => portOf(createServer(adapter)));
