import { createServer } from "node:http";
import express from "express";
import { launch, portOf } from "./launch.js";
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

await launch(() => portOf(createServer(app)));
