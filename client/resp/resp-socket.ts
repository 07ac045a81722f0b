// A socket that speaks RESP. The requests of one tick share a write. Arriving bytes are read into values.

import { connect as connectTcp, isIP, type LookupFunction, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { Writer } from "../../protocol/bytes/writer.js";
import { Fifo } from "../../protocol/collections/fifo.js";
import { explain } from "../../protocol/error-fields.js";
import { messageOf, ProtocolError } from "../../protocol/errors.js";
import type { Address, ConnectionOptions } from "./address.js";
import { ClosedByServer } from "./lost-error.js";
import { type InputEvents, RespInput } from "./resp-input.js";

export interface SocketEvents extends InputEvents {
  /** Called once, however the socket ends. */
  closed(cause: Error): void;
}

const READ_BYTES = 64 << 10;
/** All sockets read into this. Each read is dealt with before the next begins. */
let readBuffer: Buffer | undefined;

/** A larger batch leaves before its tick ends if the socket is free, so that the server works on it while the caller makes the next. */
const BATCH_REQUESTS = 48;
const BATCH_BYTES = 64 << 10;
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
  private readonly input: RespInput;
  private out: Writer = new Writer();
  /** The batches that the kernel has not taken whole, oldest first, and how much of the oldest the socket has been given. */
  private readonly unsent: Fifo<Writer> = new Fifo();
  private written = 0;
  /** How many requests `out` holds. */
  private requests = 0;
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
    readBuffer ??= Buffer.allocUnsafeSlow(READ_BYTES);
    const onread = {
      buffer: readBuffer,
      callback: (length: number, bytes: Uint8Array) => this.receive(bytes as Buffer, length),
    };
    const base = { ...target, lookup: lookup && inEitherForm(lookup), onread };
    const servername = "host" in target && isIP(target.host) === 0 ? target.host : undefined;
    const socket = secure ? connectTls({ servername, ...options.tls, ...base }) : connectTcp(base);
    this.socket = socket;
    socket.setNoDelay(true).setKeepAlive(true, 30_000);
    this.connectedOrClosed = new Promise((resolve) => {
      this.endConnecting = resolve;
      socket.once(secure ? "secureConnect" : "connect", resolve);
    });
    this.input = new RespInput(options.maxReply ?? 64 << 20, events);
    // If a name has several addresses, Node reports their errors together, under an empty message.
    socket.on("error", (error) =>
      this.close(error.message ? error : Object.assign(error, { message: explain(error) })),
    );
    const ended = (): void => this.close(new ClosedByServer("peer-closed"));
    socket.on("end", ended).on("close", ended);
    // Node sends no such event where there is `onread`. A runtime that lacks that option does.
    socket.on("data", (chunk) => this.receive(chunk, chunk.length));
  }

  /** Gives true, since false would pause the socket. */
  private receive(bytes: Buffer, length: number): true {
    this.progress++;
    this.readAt = Date.now();
    try {
      this.input.feed(bytes, length);
    } catch (error) {
      this.close(error instanceof ProtocolError ? error : new ProtocolError(messageOf(error)));
    }
    return true;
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
      (this.options.gather ? setImmediate : process.nextTick)(this.flushOnceRead);
    } else if (this.isBatchFull && this.unsent.length === 0 && !this.isStale) this.flush();
    this.requests++;
    return this.out;
  }

  private get isBatchFull(): boolean {
    return this.requests >= BATCH_REQUESTS || this.out.at >= BATCH_BYTES;
  }

  /** Writing to a socket that the server has closed would destroy it, and with it the server's unread word that nothing ran. */
  private get isStale(): boolean {
    return this.progress > 0 && Date.now() - this.readAt >= STALE_MS;
  }

  private readonly flushOnceRead = (): void => {
    if (!this.isStale) {
      this.flushDue = false;
      this.flush();
      return;
    }
    // Between two immediates, the event loop reads its sockets.
    setImmediate(() =>
      setImmediate(() => {
        this.readAt = Date.now();
        this.flushOnceRead();
      }),
    );
  };

  private flush(): void {
    const { out } = this;
    this.requests = 0;
    // A write may have failed whose error event is still to come. These requests then count as unsent.
    if (!this.socket.writable || out.at === 0) {
      out.release();
      return;
    }
    this.batch++;
    // The socket reads from the writer's memory until the bytes are sent, so later requests go to another writer.
    this.out = new Writer(out.at);
    this.unsent.push(out);
    this.writePieces();
  }

  // A long upload gets no reply for a while. Writing in pieces shows its progress, so that the server is not taken for
  // dead.
  private readonly writePieces = (error?: Error | null): void => {
    const { socket, unsent } = this;
    while (!error && socket.writable && socket.writableLength === 0 && unsent.length > 0) {
      const { bytes, at } = unsent.first as Writer;
      const from = this.written;
      if (from === at) {
        unsent.shift()?.release();
        this.written = 0;
        continue;
      }
      if (from > 0) this.progress++;
      this.written = Math.min(at, from + PIECE_BYTES);
      socket.write(bytes.subarray(from, this.written), this.writePieces);
    }
  };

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
    this.input.stop();
    this.socket.destroy();
    this.endConnecting?.();
    this.events.closed(cause);
  }
}
