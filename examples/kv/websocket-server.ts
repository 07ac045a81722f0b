// The WebSocket port. The leader serves it, and each socket is one subscriber.

import { createServer, type IncomingMessage } from "node:http";
import type { AddressInfo } from "node:net";
import type { Duplex } from "node:stream";
import type { HookContext } from "respack";
import { type WebSocket, WebSocketServer } from "ws";
import { keyOf } from "../storage/storage.js";
import type { Resources } from "./commands/websockets.js";
import { bodyOf } from "./webhooks.js";

const MOST_SOCKETS = 10_000;
/** For the sockets together. Past it, those that are behind are closed. */
const MOST_UNSENT_BYTES = 64 << 20;
const CHECK_MS = 1000;
const [NORMAL, GOING_AWAY, FAILED] = [1000, 1001, 1011];

class Sockets {
  /** Each with the key of its id's row. */
  private readonly open: Map<WebSocket, Buffer> = new Map();
  private readonly upgrader = new WebSocketServer({ noServer: true, maxPayload: 1024, clientTracking: false });
  /** A message is made into JSON once, however many sockets get it. */
  private readonly bodies: WeakMap<Buffer, Buffer> = new WeakMap();
  private unsentBytes = 0;

  constructor(private readonly ctx: HookContext<Resources>) {}

  private channelAt(key: Buffer): Buffer | undefined {
    const { storage } = this.ctx.resources;
    return storage.read(() => storage.get(key));
  }

  async accept(request: IncomingMessage, raw: Duplex, head: Buffer): Promise<void> {
    const [, id = ""] = /^\/stream\/ws\/([\da-f]{48})(?:\?|$)/.exec(request.url ?? "") ?? [];
    const key = keyOf("o", id);
    const channel = this.channelAt(key);
    if (channel === undefined) {
      raw.end("HTTP/1.1 404 Not Found\r\nconnection: close\r\ncontent-length: 0\r\n\r\n", () => raw.destroy());
      return;
    }
    let socket: WebSocket | undefined;
    // It subscribes first, so that a peer which has seen the socket open misses no later message.
    const stop = await this.ctx.subscribe(channel, (message) => socket && this.send(socket, key, channel, message));
    if (raw.destroyed) return stop();
    raw.once("close", stop);
    this.upgrader.handleUpgrade(request, raw, head, (opened) => {
      socket = opened;
      this.open.set(opened, key);
      opened.on("error", () => opened.terminate()).on("close", () => this.open.delete(opened));
    });
  }

  private send(socket: WebSocket, key: Buffer, channel: Buffer, message: Buffer): void {
    if (!this.check(socket, key)) return;
    if (this.unsentBytes > MOST_UNSENT_BYTES && socket.bufferedAmount > 0) {
      socket.terminate();
      return;
    }
    const body = this.bodies.get(message) ?? Buffer.from(bodyOf(channel, message));
    this.bodies.set(message, body);
    const size = body.length + 256;
    this.unsentBytes += size;
    socket.send(body, { binary: false }, () => {
      this.unsentBytes -= size;
    });
  }

  /** Closes the socket if any worker has closed its id, and says whether it is still open. */
  private check(socket: WebSocket, key: Buffer): boolean {
    try {
      if (this.channelAt(key) === undefined) socket.close(NORMAL, "WEBSOCKETCLOSE");
    } catch {
      socket.close(FAILED, "the store cannot be read");
    }
    return socket.readyState === socket.OPEN;
  }

  checkAll(): void {
    for (const [socket, key] of this.open) this.check(socket, key);
  }

  closeAll(): void {
    this.upgrader.close();
    for (const socket of this.open.keys()) socket.close(GOING_AWAY);
  }
}

/** Serves the port until the result is disposed of. While the port is in use it tries again. */
export function serveWebSockets(ctx: HookContext<Resources>): Disposable {
  const { log, resources } = ctx;
  const sockets = new Sockets(ctx);
  const http = createServer({ keepAlive: true, keepAliveInitialDelay: 60_000, requestTimeout: 10_000 }, (_, response) =>
    response.writeHead(426, { connection: "close" }).end("Connect to /stream/ws/ID by WebSocket.\n"),
  );
  http.maxConnections = MOST_SOCKETS;
  http.on("upgrade", (request, raw, head) => {
    raw.on("error", () => raw.destroy());
    sockets.accept(request, raw, head).catch((error: Error) => {
      log.warn({ cause: error.message }, "A WebSocket could not be opened.");
      raw.destroy();
    });
  });
  http.on("listening", () => log.info({ port: (http.address() as AddressInfo).port }, "WebSockets are served."));
  let failure: string | undefined;
  http.on("error", ({ message }) => {
    if (message !== failure) log.error(`WebSockets are not served until KV_WEBSOCKET_PORT is free: ${message}`);
    failure = message;
  });
  const listen = (): unknown => http.listen({ ...resources.webSocketAddress, exclusive: true });
  listen();
  const timer = setInterval(() => (http.listening ? sockets.checkAll() : failure && listen()), CHECK_MS);
  return {
    [Symbol.dispose]() {
      clearInterval(timer);
      http.close();
      sockets.closeAll();
    },
  };
}
