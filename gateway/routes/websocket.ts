// A WebSocket: each message holds commands, and each reply or pushed value comes back as one binary message of RESP.

import { type IncomingMessage, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { type WebSocket, WebSocketServer } from "ws";
import { Fifo } from "../../protocol/collections/fifo.js";
import { serialize } from "../../protocol/resp/write.js";
import { asFailure, Failure, NO_MEMORY } from "../failure.js";
import { RESP_TYPE, respOf } from "../http/exchange.js";
import type { Capacity } from "../limits.js";
import type { Namespaces, Principal } from "../namespaces.js";
import { Session } from "../upstream/session.js";
import { commandsIn } from "./commands.js";

/** When more bytes than this wait in either direction, reading from their source pauses. */
const BACKLOG = 64 << 10;
/** The memory that a message is assumed to take besides its bytes. */
const MESSAGE_BYTES = 128;
/** The size of the head of a client's control frame. */
const FRAME_HEAD = 6;
/** A WebSocket that answers no ping for this long is closed. */
const HEARTBEAT_MS = 30_000;

const CLOSE_CODES: Readonly<Record<number, number>> = { 401: 1008, 403: 1008, 502: 1014, 503: 1013 };

export function refuseUpgrade(socket: Duplex, failure: Failure): void {
  const body = respOf(failure);
  const head = `HTTP/1.1 ${failure.status} ${STATUS_CODES[failure.status]}\r\nconnection: close\r\ncontent-type: ${RESP_TYPE}\r\n`;
  socket.end(Buffer.concat([Buffer.from(`${head}content-length: ${body.length}\r\n\r\n`), body]), () =>
    socket.destroy(),
  );
}

export class WebSockets {
  private readonly server: WebSocketServer;

  constructor(
    private readonly namespaces: Namespaces,
    private readonly capacity: Capacity,
    private readonly onFault: (error: unknown) => void,
  ) {
    this.server = new WebSocketServer({ noServer: true, maxPayload: capacity.limits.maxBody });
  }

  /** Connects to the upstream before the upgrade, so that the caller gets a 502 if the upstream is down. */
  async accept(request: IncomingMessage, socket: Duplex, head: Buffer, principal: Principal): Promise<void> {
    let relay: WebSocketRelay | undefined;
    const session = new Session(this.namespaces, principal, {
      value: (value) => relay?.send(serialize(value)),
      ended: (failure) => (relay === undefined ? socket.destroy() : relay.close(failure)),
    });
    socket.once("close", () => session.close());
    await session.connect();
    this.server.handleUpgrade(request, socket, head, (ws) => {
      relay = new WebSocketRelay(ws, socket, session, this.capacity, this.onFault);
    });
  }

  closeAll(): void {
    for (const ws of this.server.clients) ws.close(1001, "the gateway is stopping");
  }
}

class WebSocketRelay {
  private readonly messages: Fifo<Buffer> = new Fifo();
  private queued = 0;
  /** The bytes of a message that is still arriving. */
  private arriving = 0;
  private unsent = 0;
  private held = 0;
  private working = false;
  private heard = true;

  constructor(
    private readonly ws: WebSocket,
    socket: Duplex,
    private readonly session: Session,
    private readonly capacity: Capacity,
    private readonly onFault: (error: unknown) => void,
  ) {
    const heartbeat = setInterval(() => this.checkAlive(), HEARTBEAT_MS);
    const arrived = (bytes: number): void => {
      this.heard = true;
      this.arriving = Math.max(0, this.arriving + bytes);
      this.updateBackpressure();
    };
    socket.prependListener("data", (chunk: Buffer) => arrived(chunk.length));
    ws.on("message", (message: Buffer) => this.receive(message));
    ws.on("ping", (data) => arrived(-data.length - FRAME_HEAD)).on("pong", (data) =>
      arrived(-data.length - FRAME_HEAD),
    );
    // ws has closed the connection with the code that says why.
    ws.on("error", () => {});
    ws.on("close", () => {
      clearInterval(heartbeat);
      session.close();
      this.updateBackpressure();
    });
  }

  private checkAlive(): void {
    // While queued commands keep reading paused, a pong cannot arrive, so silence proves nothing.
    if (!this.heard && !(this.ws.isPaused && this.unsent === 0)) this.ws.terminate();
    this.heard = false;
    this.ws.ping();
  }

  private receive(message: Buffer): void {
    this.arriving = 0;
    if (this.session.closed) return;
    this.messages.push(message);
    this.queued += message.length + MESSAGE_BYTES;
    this.updateBackpressure();
    if (!this.working) void this.runQueued();
  }

  private async runQueued(): Promise<void> {
    this.working = true;
    for (let message = this.messages.shift(); message !== undefined; message = this.messages.shift()) {
      try {
        for (const command of commandsIn(message))
          if (!this.session.closed) await this.session.run(command).catch(this.sendFailure);
      } catch (error) {
        this.sendFailure(error);
      }
      this.queued -= message.length + MESSAGE_BYTES;
      this.updateBackpressure();
    }
    this.working = false;
  }

  private readonly sendFailure = (error: unknown): void => {
    const failure = asFailure(error);
    if (failure !== undefined) this.send(respOf(failure));
    else {
      this.onFault(error);
      this.close(new Failure(500, "UNEXPECTED_ERROR", "the gateway failed; see its log"));
    }
  };

  send(bytes: Buffer): void {
    if (this.ws.readyState !== this.ws.OPEN) return;
    this.unsent += bytes.length + MESSAGE_BYTES;
    this.ws.send(bytes, () => {
      this.unsent -= bytes.length + MESSAGE_BYTES;
      this.updateBackpressure();
    });
    this.updateBackpressure();
  }

  close(failure?: Failure): void {
    this.session.close();
    if (failure !== undefined) this.ws.send(respOf(failure));
    this.ws.close(failure === undefined ? 1000 : (CLOSE_CODES[failure.status] ?? 1011), failure?.code);
  }

  /** Updates the memory count, and pauses or resumes reading in each direction. */
  private updateBackpressure(): void {
    const { ws, capacity } = this;
    const held = ws.readyState === ws.CLOSED ? 0 : this.arriving + this.queued + this.unsent;
    const grown = held > this.held;
    capacity.held += held - this.held;
    this.held = held;
    if (grown && capacity.isShortFor(held)) {
      if (ws.readyState === ws.OPEN) this.close(NO_MEMORY);
      else ws.terminate();
    }
    this.session.setPaused(this.unsent > BACKLOG);
    if (this.queued + this.unsent > BACKLOG) ws.pause();
    else if (ws.isPaused) ws.resume();
  }
}
