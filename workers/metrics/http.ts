// The metrics port: /metrics, /healthz and /readyz.

import type { Server } from "node:http";
import { errorFields } from "../../protocol/error-fields.js";
import type { Logger } from "../../server/define/log.js";

// On Node 22, importing node:http also loads undici, which ends a process that has no WebAssembly.
const { createServer } = process.getBuiltinModule("node:http");

export interface Status {
  metrics(): Promise<string>;
  ready(): boolean;
}

export function createMetricsServer(status: Status, log: Logger): Server {
  const server = createServer({ requestTimeout: 10_000, headersTimeout: 10_000 }, async (request, response) => {
    const answer = (code: number, body: string, type = "text/plain; charset=utf-8"): void => {
      response.writeHead(code, {
        "content-type": type,
        "cache-control": "no-store",
        ...(code === 405 && { allow: "GET, HEAD" }),
      });
      response.end(body);
    };
    const [path] = (request.url ?? "").split("?", 1);
    if (request.method !== "GET" && request.method !== "HEAD") answer(405, "Only GET and HEAD are served.\n");
    else if (path === "/healthz") answer(200, "ok\n");
    else if (path === "/readyz") answer(status.ready() ? 200 : 503, status.ready() ? "ready\n" : "not ready\n");
    else if (path !== "/metrics") answer(404, "There are /metrics, /healthz and /readyz.\n");
    else {
      try {
        answer(200, await status.metrics(), "text/plain; version=0.0.4; charset=utf-8");
      } catch (error) {
        log.error({ error: errorFields(error) }, "The metrics cannot be written.");
        answer(500, "The metrics cannot be written. The log says why.\n");
      }
    }
  });
  server.maxConnections = 256;
  return server;
}
