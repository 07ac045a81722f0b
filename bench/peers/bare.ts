// A limit, not a peer: plain node:net, which parses nothing and answers each request's worth of bytes with a prepared reply.
// It tells the payloads apart by the port that they come to.

import { createServer } from "node:net";
import { PAYLOADS } from "../payloads.js";
import { respExchange } from "../wires.js";
import { launch, portOf } from "./launch.js";

const MOST_PREPARED = 256;

const ports: Record<string, number> = {};
for (const payload of PAYLOADS) {
  const { request, reply } = respExchange(payload);
  const prepared = Math.max(1, Math.min(MOST_PREPARED, Math.floor(2 ** 20 / reply.length)));
  const replies = Buffer.alloc(reply.length * prepared, reply);
  const server = createServer({ noDelay: true }, (socket) => {
    let received = 0;
    socket.on("error", () => {});
    socket.on("data", (chunk) => {
      received += chunk.length;
      for (let owed = Math.floor(received / request.length); owed > 0; owed -= prepared) {
        socket.write(replies.subarray(0, Math.min(owed, prepared) * reply.length));
      }
      received %= request.length;
    });
  });
  ports[payload.name] = await portOf(server);
}
console.log(JSON.stringify({ ports }));
await launch(async () => ports.add);
