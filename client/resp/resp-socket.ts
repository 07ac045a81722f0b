// A socket that speaks RESP. All requests of one tick leave in one write. Arriving bytes are read into values.

import { connect as connectTcp, isIP, type LookupFunction, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { Writer } from "../../protocol/bytes/writer.js";
import { explain } from "../../protocol/error-fields.js";
import { messageOf, ProtocolError } from "../../protocol/errors.js";
import { RespReader } from "../../protocol/resp/read.js";
import type { RespValue } from "../../protocol/resp/value.js";
import type { Address, ConnectionOptions } from "./address.js";
import { ClosedByServer } from "./lost-error.js";

export interface SocketEvents {
  /** May throw a `ProtocolError` for a value that makes no sense here, which closes the socket. */
  value(value: RespValue): void;
  /** Called once, however the socket ends. */
  closed(cause: Error): void;
}

const PIECE_BYTES = 256 << 10;
/** A server that is stopping says so, and closes a second later. A process that has not looked for this long may have missed that. */
const STALE_MS = 500;

/**
 * Lets a resolver answer with one address, as most resolvers do. Node asks for a list, and otherwise fails with an
 * obscure error.
 */
function inEitherForm(lookup: LookupFunction): LookupFunction {
  return (name, options, done) =>
    lookup(name, options, (error, address, family) =>
      done(error, options.all && typeof address === "string" ? [{ address, family: isIP(address) }] : address, family),
    );
}

export class RespSocket {
  /** The number of the next write. Requests that were appended under a lower number have been sent. */
  batch = 0;
  /** Goes up whenever bytes arrive, or a large write makes progress. */
  progress = 0;
  /** Why the socket closed. It is undefined until then. */
  cause: Error | undefined = undefined;
  readonly connectedOrClosed: Promise<void>;
  private readonly socket: Socket;
  private readonly out: Writer = new Writer();
  private readonly pieces: Buffer[] = [];
  private flushDue = false;
  /** When the socket was last known to have nothing unread, by `Date.now()`. */
  private readAt = 0;
  private endConnecting: (() => void) | undefined = undefined;

  constructor(
    readonly address: Address,
    private readonly options: ConnectionOptions,
    private readonly events: SocketEvents,
  ) {
    const { target, secure, ip } = address;
    const lookup: LookupFunction | undefined =
      ip === undefined ? options.lookup : (_name, _options, done) => process.nextTick(done, null, ip, isIP(ip));
    const base = { ...target, lookup: lookup && inEitherForm(lookup) };
    const servername = "host" in target && isIP(target.host) === 0 ? target.host : undefined;
    const socket = secure ? connectTls({ servername, ...options.tls, ...base }) : connectTcp(base);
    this.socket = socket;
    socket.setNoDelay(true).setKeepAlive(true, 30_000);
    this.connectedOrClosed = new Promise((resolve) => {
      this.endConnecting = resolve;
      socket.once(secure ? "secureConnect" : "connect", resolve);
    });
    const reader = new RespReader({ maxBytes: options.maxReply ?? 64 << 20 });
    socket.on("data", (chunk) => {
      this.progress++;
      this.readAt = Date.now();
      reader.feed(chunk);
      try {
        for (let value = reader.read(); value !== undefined; value = this.closed ? undefined : reader.read())
          events.value(value);
      } catch (error) {
        this.close(error instanceof ProtocolError ? error : new ProtocolError(messageOf(error)));
      }
    });
    // If a name has several addresses, Node reports their errors together, under an empty message.
    socket.on("error", (error) =>
      this.close(error.message ? error : Object.assign(error, { message: explain(error) })),
    );
    const ended = (): void => this.close(new ClosedByServer("peer-closed"));
    socket.on("end", ended).on("close", ended);
  }

  /** The IP address that the socket is connected to. */
  get remoteAddress(): string | undefined {
    return this.socket.remoteAddress;
  }

  private get closed(): boolean {
    return this.cause !== undefined;
  }

  /** The writer to append a request to. */
  writer(): Writer {
    if (!this.flushDue) {
      this.flushDue = true;
      (this.options.gather ? setImmediate : process.nextTick)(() => this.flushOnceRead());
    }
    return this.out;
  }

  /** Writing to a socket that the server has closed would destroy it, and with it the server's unread word that nothing ran. */
  private flushOnceRead(): void {
    if (this.progress === 0 || Date.now() - this.readAt < STALE_MS) {
      this.flush();
      return;
    }
    // Between two immediates, the event loop reads its sockets.
    setImmediate(() =>
      setImmediate(() => {
        this.readAt = Date.now();
        this.flush();
      }),
    );
  }

  private flush(): void {
    const { out, socket } = this;
    this.flushDue = false;
    if (!this.closed && out.at > 0) {
      this.batch++;
      // The socket keeps the buffer until it is sent, so it gets a copy.
      const copy = Buffer.allocUnsafe(out.at);
      out.bytes.copy(copy, 0, 0, out.at);
      if (copy.length <= PIECE_BYTES && socket.writableLength === 0 && this.pieces.length === 0) socket.write(copy);
      else this.writeInPieces(copy);
    }
    out.release();
  }

  // A long upload gets no reply for a while. Writing in pieces shows its progress, so that the server is not taken for
  // dead.
  private writeInPieces(bytes: Buffer): void {
    const idle = this.pieces.length === 0;
    for (let at = 0; at < bytes.length; at += PIECE_BYTES) this.pieces.push(bytes.subarray(at, at + PIECE_BYTES));
    const next = (): unknown =>
      this.socket.write(this.pieces[0], (error) => {
        this.pieces.shift();
        if (error || this.closed || this.pieces.length === 0) return;
        this.progress++;
        next();
      });
    if (idle) next();
  }

  setPaused(paused: boolean): void {
    if (paused) this.socket.pause();
    else this.socket.resume();
  }

  /** Closes with a TCP reset where possible. An orderly close would tie a local port up for a minute. */
  discard(): void {
    const { socket } = this;
    if (!this.closed && !("encrypted" in socket) && socket.remotePort !== undefined) socket.resetAndDestroy();
    this.close(new Error("the connection was closed"));
  }

  close(cause: Error): void {
    if (this.closed) return;
    this.cause = cause;
    this.socket.destroy();
    this.endConnecting?.();
    this.events.closed(cause);
  }
}
