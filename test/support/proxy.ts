// A TCP proxy on loopback that can cut, freeze, delay and split connections, and a server that says what it is told to.

import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import { RespReader } from "respack/protocol";

async function listening(onSocket) {
  const sockets = new Set();
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.on("error", () => {}).on("close", () => sockets.delete(socket)));
    onSocket(socket);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = () => {
    for (const socket of sockets) socket.destroy();
  };
  const { port } = server.address();
  return { port, url: `redis://127.0.0.1:${port}`, cut, [Symbol.dispose]: () => cut(server.close()) };
}

/** `random` gives numbers from 0 to 1; with it, the proxy misbehaves. */
export async function proxyTo(target, random = undefined) {
  const state = { target, frozen: new Set(), live: new Set(), accepted: 0, upstream: [] };
  const relay = async (from, to, link, seen) => {
    for await (const chunk of from) {
      seen?.push(chunk);
      for (let at = 0; at < chunk.length && !state.frozen.has(link); ) {
        const size = random && random() < 0.5 ? 1 + Math.floor(random() * (chunk.length - at)) : chunk.length - at;
        if (random && random() < 0.02) throw new Error("cut");
        if (random && random() < 0.3) await delay(random() * 3);
        to.write(chunk.subarray(at, at + size));
        at += size;
      }
    }
    if (!state.frozen.has(link)) to.end();
  };
  const server = await listening((near) => {
    const far = connect({ host: "127.0.0.1", port: state.target.port, noDelay: true }).on("error", () => {});
    const end = () => [near.destroy(), far.destroy(), state.live.delete(near)];
    state.accepted++;
    state.live.add(near.on("close", end));
    relay(near, far, near, state.upstream).catch(end);
    relay(far, near, near).catch(end);
  });
  // The connections that are open now go silent, as if the peer had lost power.
  return Object.assign(state, server, { freeze: () => (state.frozen = new Set(state.live)) });
}

/** Calls `answer(words, socket)` for each request, with the words as Latin-1 text. */
export function scripted(answer) {
  return listening((socket) => {
    const reader = new RespReader();
    socket.on("data", (chunk) => {
      reader.feed(chunk);
      for (let request = reader.read(); request; request = reader.read())
        answer(
          request.value.map(({ value }) => value.toString("latin1")),
          socket,
        );
    });
  });
}

export function seeded(seed) {
  let state = seed;
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state / 2 ** 32;
  };
}
