import { createRequire } from "node:module";
import type * as UWS from "@trufflesuite/uws-js-unofficial";
import { launch } from "./launch.js";
import { answer, ROUTES, typeOf } from "./work.js";

const uws: typeof UWS = createRequire(import.meta.url)("@trufflesuite/uws-js-unofficial");
const app = uws.App();

for (const route of ROUTES) {
  app.post(`/${route}`, (response) => {
    let earlier: Buffer[] | undefined;
    response.onAborted(() => {});
    response.onData((chunk, last) => {
      // A chunk is valid only during this call.
      if (!last) {
        earlier ??= [];
        earlier.push(Buffer.from(chunk.slice(0)));
        return;
      }
      try {
        const body = answer(route, earlier ? Buffer.concat([...earlier, Buffer.from(chunk)]) : Buffer.from(chunk));
        response.cork(() => response.writeHeader("content-type", typeOf(route)).end(body));
      } catch {
        response.writeStatus("400").end();
      }
    });
  });
}

const { us_socket_local_port: portOf } = uws as unknown as { us_socket_local_port(socket: unknown): number };
await launch(() => new Promise((resolve) => app.listen("127.0.0.1", 0, (socket) => resolve(portOf(socket)))));
