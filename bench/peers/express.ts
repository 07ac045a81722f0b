import { createServer } from "node:http";
import express, { type RequestHandler } from "express";
import { findTenant, newRequestId, noteTime } from "../service.js";
import { launch, portOf } from "./launch.js";
import { SERVICE, type ServiceWork } from "./service-work.js";
import { BODY_LIMIT, perform, ROUTES, WORK } from "./work.js";

const app = express().disable("etag").disable("x-powered-by");

for (const route of ROUTES) {
  const parser =
    route === "bytes" ? express.raw({ limit: BODY_LIMIT }) : express.json({ limit: BODY_LIMIT, strict: false });
  app.post(`/${route}`, parser, (request, response) => {
    const result = perform(WORK[route], request.body);
    if (route === "bytes") response.send(result);
    else response.json(result);
  });
}

const middleware: RequestHandler[] = [
  (_, response, next) => {
    response.locals.requestId = newRequestId();
    next();
  },
  async (_, response, next) => {
    response.locals.tenant = await findTenant();
    next();
  },
  (_, response, next) => {
    const since = performance.now();
    response.on("finish", () => noteTime(since));
    next();
  },
];

const serving =
  ({ input, output, run }: ServiceWork): RequestHandler =>
  async (request, response) => {
    response.json(output.parse(await run(input.parse(request.params.id ?? request.body) as never)));
  };

app.get("/get/:id", middleware, serving(SERVICE.get));
app.get("/list", middleware, serving(SERVICE.list));
app.post("/save", express.json({ limit: BODY_LIMIT }), middleware, serving(SERVICE.save));

await launch(() => portOf(createServer(app)));
