import { createServer } from "node:http";
import type { Route } from "../payloads.js";
import { launch, portOf } from "./launch.js";
import { answer, typeOf } from "./work.js";

const server = createServer((request, response) => {
  const route = request.url?.slice(1) as Route;
  const chunks: Buffer[] = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => {
    try {
      const body = answer(route, chunks.length === 1 ? chunks[0] : Buffer.concat(chunks));
      response.writeHead(200, { "content-type": typeOf(route), "content-length": Buffer.byteLength(body) }).end(body);
    } catch {
      response.writeHead(400).end();
    }
  });
});

await launch(() => portOf(server));
