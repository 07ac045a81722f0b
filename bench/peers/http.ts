import { createServer, type ServerResponse } from "node:http";
import type { EchoRoute } from "../payloads.js";
import { launch, portOf } from "./launch.js";
import { behindMiddleware, SERVICE } from "./service-work.js";
import { answer, typeOf } from "./work.js";

const [get, list, save] = [SERVICE.get, SERVICE.list, SERVICE.save].map(behindMiddleware);

function send(response: ServerResponse, type: string, body: string | Buffer): void {
  response.writeHead(200, { "content-type": type, "content-length": Buffer.byteLength(body) }).end(body);
}

const server = createServer((request, response) => {
  const path = request.url?.slice(1) ?? "";
  const sendJson = (result: unknown): void => send(response, "application/json", JSON.stringify(result));
  if (request.method === "GET") {
    void (path === "list" ? list(undefined) : get(path.slice("get/".length))).then(sendJson);
    return;
  }
  const chunks: Buffer[] = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => {
    const body = chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
    try {
      if (path === "save") void save(JSON.parse(body.toString())).then(sendJson);
      else send(response, typeOf(path as EchoRoute), answer(path as EchoRoute, body));
    } catch {
      response.writeHead(400).end();
    }
  });
});

await launch(() => portOf(server));
