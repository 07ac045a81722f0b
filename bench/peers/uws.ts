import { createRequire } from "node:module";
import type * as UWS from "@trufflesuite/uws-js-unofficial";
import { launch } from "./launch.js";
import { behindMiddleware, SERVICE } from "./service-work.js";
import { answer, ROUTES, typeOf } from "./work.js";

const uws: typeof UWS = createRequire(import.meta.url)("@trufflesuite/uws-js-unofficial");
const app = uws.App();

function onBody(response: UWS.HttpResponse, use: (body: Buffer) => void): void {
  let earlier: Buffer[] | undefined;
  response.onData((chunk, last) => {
    // A chunk is valid only during this call.
    if (!last) {
      earlier ??= [];
      earlier.push(Buffer.from(chunk.slice(0)));
      return;
    }
    try {
      use(earlier ? Buffer.concat([...earlier, Buffer.from(chunk)]) : Buffer.from(chunk));
    } catch {
      response.writeStatus("400").end();
    }
  });
}

for (const route of ROUTES) {
  app.post(`/${route}`, (response) => {
    response.onAborted(() => {});
    onBody(response, (given) => {
      const body = answer(route, given);
      response.cork(() => response.writeHeader("content-type", typeOf(route)).end(body));
    });
  });
}

/** Gives the function that sends a result, unless the caller has left. */
function senderFor(response: UWS.HttpResponse): (result: unknown) => void {
  let aborted = false;
  response.onAborted(() => (aborted = true));
  return (result) =>
    aborted ||
    response.cork(() => response.writeHeader("content-type", "application/json").end(JSON.stringify(result)));
}

const [get, list, save] = [SERVICE.get, SERVICE.list, SERVICE.save].map(behindMiddleware);
app.get("/get/:id", (response, request) => void get(request.getParameter(0)).then(senderFor(response)));
app.get("/list", (response) => void list(undefined).then(senderFor(response)));
app.post("/save", (response) => {
  const send = senderFor(response);
  onBody(response, (body) => void save(JSON.parse(body.toString())).then(send));
});

const { us_socket_local_port: portOf } = uws as unknown as { us_socket_local_port(socket: unknown): number };
await launch(() => new Promise((resolve) => app.listen("127.0.0.1", 0, (socket) => resolve(portOf(socket)))));
