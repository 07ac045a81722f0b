// Finds out whether a connection speaks HTTP/1.1 or HTTP/2, and hands it to Node's server for that.
// Under TLS, ALPN decides. Without TLS, a caller of HTTP/2 must know beforehand that it is spoken.

import { createServer as createHttp1, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { createServer as createHttp2, type Http2Server, type Http2Session } from "node:http2";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";

export interface Handlers {
  request(request: IncomingMessage, response: ServerResponse): void;
  upgrade?(request: IncomingMessage, socket: Duplex, head: Buffer): void;
}

/** How an HTTP/2 connection without TLS begins. */
const PREFACE = "PRI ";
export const HEAD_TIMEOUT_MS = 30_000;
/** What TLS offers, the preferred first. */
export const ALPN_PROTOCOLS: string[] = ["h2", "http/1.1"];
/** Load balancers keep an idle connection for a minute. This is longer, so that the load balancer closes first. */
const IDLE_MS = 75_000;
/** Requests in flight on one connection. */
const MOST_AT_ONCE = 128;

/** The requests of an HTTP/1.1 connection: the latest one's response, and how many wait behind the first. */
interface Pipeline {
  last: ServerResponse;
  waiting: number;
}

export class HttpVersions {
  private readonly http1: Server;
  private readonly http2: Http2Server;
  private readonly sessions: Set<Http2Session> = new Set();
  private readonly pipelines: WeakMap<Duplex, Pipeline> = new WeakMap();

  constructor(private readonly handlers: Handlers) {
    const times = { headersTimeout: HEAD_TIMEOUT_MS, keepAliveTimeout: IDLE_MS, connectionsCheckingInterval: 5000 };
    this.http1 = createHttp1(times, (request, response) => this.inTurn(request, response));
    // Node would drop headers past a count, and with them perhaps an Origin. Their size is limited all the same.
    this.http1.maxHeadersCount = 0;
    if (handlers.upgrade) this.http1.on("upgrade", (request, socket, head) => this.upgrade(request, socket, head));
    // This server never listens, but Node starts its timeouts only at this event.
    this.http1.emit("listening");
    this.http2 = createHttp2({ settings: { maxConcurrentStreams: MOST_AT_ONCE }, maxSessionMemory: 128 });
    // Node's compatibility classes have all that the gateway uses of a request and a response.
    this.http2.on("request", handlers.request as () => void);
    this.http2.on("session", (session) => {
      this.sessions.add(session);
      session.once("close", () => this.sessions.delete(session));
    });
    this.http2.setTimeout(IDLE_MS).on("timeout", (session: Http2Session) => session.close());
  }

  /** Serves a connection without TLS. Its first bytes tell which version it speaks. */
  sniff(socket: Socket): void {
    const timer = setTimeout(() => socket.destroy(), HEAD_TIMEOUT_MS);
    const drop = (): void => void socket.destroy();
    const look = (): void => {
      const start: Buffer | null = socket.read(PREFACE.length);
      if (start === null) return;
      clearTimeout(timer);
      socket.off("readable", look).off("end", drop).unshift(start);
      this.serve(socket, start.toString("latin1") === PREFACE);
    };
    socket
      .on("readable", look)
      .once("end", drop)
      .once("close", () => clearTimeout(timer));
  }

  serve(socket: Socket, http2: boolean): void {
    socket.allowHalfOpen = !http2;
    (http2 ? this.http2 : this.http1).emit("connection", socket);
  }

  /**
   * Node announces pipelined requests all at once. This starts each request only when its response has the socket. So
   * requests run in order, and none runs for a caller who has left.
   */
  private inTurn(request: IncomingMessage, response: ServerResponse): void {
    const pipeline = this.pipelines.get(request.socket) ?? { last: response, waiting: 0 };
    if (pipeline.last === response) this.pipelines.set(request.socket, pipeline);
    pipeline.last = response;
    if (response.socket !== null) this.handlers.request(request, response);
    else if (++pipeline.waiting < MOST_AT_ONCE) {
      response.once("socket", () => {
        pipeline.waiting--;
        // The request starts once Node has finished handing the socket over.
        process.nextTick(() => this.handlers.request(request, response));
      });
    } else {
      // Waiting responses make Node stop reading. This response also closes the connection.
      pipeline.waiting = Number.POSITIVE_INFINITY;
      response
        .writeHead(503, { connection: "close" })
        .end(`-OVERLOADED more than ${MOST_AT_ONCE} requests are pipelined; the call did not run\r\n`);
    }
  }

  private upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const { last } = this.pipelines.get(socket) ?? {};
    this.pipelines.delete(socket);
    if (last !== undefined && !last.closed) {
      last.once("close", () => socket.writable && this.upgrade(request, socket, head));
      return;
    }
    if (request.headers.upgrade?.toLowerCase() === "websocket") {
      this.handlers.upgrade?.(request, socket, head);
      return;
    }
    // `curl --http2` offers an upgrade that may be declined, but Node has let go of the request. It is read again without the offer.
    const lines = [`${request.method} ${request.url} HTTP/${request.httpVersion}`];
    for (let i = 0; i < request.rawHeaders.length; i += 2) {
      const [name, value] = request.rawHeaders.slice(i, i + 2);
      if (name.toLowerCase() !== "upgrade") lines.push(`${name}: ${value}`);
    }
    socket.unshift(Buffer.concat([Buffer.from(`${lines.join("\r\n")}\r\n\r\n`, "latin1"), head]));
    this.http1.emit("connection", socket);
  }

  /** Closes the connections that have no request in flight. HTTP/2 connections may start no further requests. */
  closeIdle(): void {
    this.http1.closeIdleConnections();
    for (const session of this.sessions) session.close();
  }
}
