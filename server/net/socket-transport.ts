// Joins a socket to a connection, and keeps what the socket cannot take yet.

import { Socket } from "node:net";
import { copyBytes, giveSlab, type Slab, takeSlab } from "../../protocol/bytes/slabs.js";
import { Fifo } from "../../protocol/collections/fifo.js";
import type { Connection } from "../connection/connection.js";
import type { SocketHandle, Transport } from "../connection/transport.js";
import type { Connections } from "../connections.js";
import type { ConnectionInfo } from "../define/context.js";
import { plainAddress } from "../settings/networks.js";
import { adopt, takeHandle, writeNow, writePiecesNow } from "./pooled-socket.js";

/** Unsent bytes go out in blocks, so that a slow reader's progress can be seen. */
const BLOCK_BYTES = 128 << 10;
/** How long input is discarded after our FIN. Closing with unread input would reset, and could destroy the last replies. */
export const LINGER_MS = 1000;

/** The slowest reader that still gets its last replies before the socket is destroyed. */
const SLOW_BYTES_PER_MS = 256;

interface Block {
  slab: Slab;
  length: number;
}

export function ignore(): void {}

export class SocketTransport implements Transport {
  unsent = 0;
  private readonly socket: Socket;
  readonly connection: Connection;
  private readonly direct: boolean;
  private blocks: Fifo<Block> | undefined = undefined;
  /** The block that is being filled. It is never one that the socket has been given. */
  private last: Block | undefined = undefined;
  private sentSinceInput = 0;
  isWriting = false;
  private isHeld = false;
  private ending = false;
  private isDetached = false;
  private linger: NodeJS.Timeout | undefined = undefined;

  /** A socket is read the pooled way if it comes as a handle. The caller then lets the connection in. */
  constructor(connections: Connections, given: Socket | SocketHandle, peer: Omit<ConnectionInfo, "id">) {
    const connection = connections.open(this, peer);
    this.connection = connection;
    this.direct = !(given instanceof Socket);
    const socket = given instanceof Socket ? given : adopt(given, (bytes, length) => this.receive(bytes, length));
    this.socket = socket;
    socket.allowHalfOpen = true;
    // Health checks end with a TCP reset, so a socket's error is not logged. `close` follows the error.
    socket.on("error", ignore);
    socket.on("end", () => connection.receiveEnd());
    socket.on("close", () => {
      clearTimeout(this.linger);
      if (!this.isDetached) connection.closed();
    });
    if (!this.direct) socket.on("data", (chunk) => this.receive(chunk, chunk.length));
    socket.resume();
  }

  /** Gives the place for the next read, if a large argument is arriving. */
  private receive(bytes: Buffer, length: number): Buffer | undefined {
    if (!this.ending) this.sentSinceInput = 0;
    this.connection.receive(bytes, length);
    return this.connection.intake.reader.room;
  }

  send(bytes: Buffer, length: number): void {
    this.sentSinceInput += length;
    const written = this.direct && this.unsent === 0 ? writeNow(this.socket, bytes, length) : 0;
    if (written < length) this.keep(bytes, written, length);
  }

  sendPieces(pieces: Uint8Array[]): void {
    let written = this.direct && this.unsent === 0 ? writePiecesNow(this.socket, pieces) : 0;
    for (const piece of pieces) {
      this.sentSinceInput += piece.length;
      if (written < piece.length) this.keep(piece, Math.max(written, 0), piece.length);
      written -= piece.length;
    }
  }

  /** Copies the bytes from `start` to `length`, which the kernel has not taken, and sends them when it can. */
  private keep(bytes: Uint8Array, start: number, length: number): void {
    if (start === length || this.socket.destroyed) return;
    let at = start;
    this.unsent += length - at;
    this.blocks ??= new Fifo();
    while (at < length) {
      if (this.last === undefined || this.last.length === this.last.slab.bytes.length) {
        this.last = { slab: takeSlab(Math.min(this.unsent, BLOCK_BYTES)), length: 0 };
        this.blocks.push(this.last);
      }
      const block = this.last;
      const count = Math.min(length - at, block.slab.bytes.length - block.length);
      copyBytes(bytes, at, at + count, block.slab.bytes, block.length);
      block.length += count;
      at += count;
    }
    this.writeNext();
  }

  private writeNext(): void {
    if (this.isWriting || this.isHeld) return;
    const block = this.blocks?.shift();
    if (block === undefined) {
      if (this.ending) this.sendFin();
      return;
    }
    if (block === this.last) this.last = undefined;
    this.isWriting = true;
    this.socket.write(block.slab.bytes.subarray(0, block.length), (error) => {
      if (error || this.socket.destroyed) return;
      giveSlab(block.slab);
      this.unsent -= block.length;
      this.isWriting = false;
      this.writeNext();
      this.connection.sent();
    });
  }

  private sendFin(): void {
    if (this.linger !== undefined || this.socket.destroyed) return;
    this.socket.end();
    // The kernel may still hold megabytes for a slow reader, and cannot be asked how many. So the wait is estimated.
    const { runtime, lastServedAt } = this.connection;
    const reading =
      Math.min(this.sentSinceInput / SLOW_BYTES_PER_MS, runtime.settings.stallTimeout) -
      (runtime.load.readClock() - lastServedAt);
    this.linger = setTimeout(() => this.destroy(), LINGER_MS + Math.max(0, reading));
  }

  get local(): Transport["local"] {
    const { localAddress, localPort } = this.socket;
    return localAddress && localPort ? { address: plainAddress(localAddress), port: localPort } : undefined;
  }

  /** Windows cannot send every kind of socket. A socket that has just been reset has nothing left to send. */
  get canDetach(): boolean {
    return this.direct && !this.socket.destroyed && process.platform !== "win32";
  }

  holdOutput(isHeld: boolean): void {
    this.isHeld = isHeld;
    this.writeNext();
  }

  copyUnsent(): Buffer {
    return Buffer.concat((this.blocks?.toArray() ?? []).map(({ slab, length }) => slab.bytes.subarray(0, length)));
  }

  detach(): SocketHandle {
    this.isDetached = true;
    this.blocks = undefined;
    this.last = undefined;
    this.unsent = 0;
    return takeHandle(this.socket);
  }

  pause(): void {
    this.socket.pause();
  }

  resume(): void {
    this.socket.resume();
  }

  end(): void {
    this.ending = true;
    this.writeNext();
  }

  destroy(): void {
    this.socket.destroy();
    this.blocks = undefined;
    this.last = undefined;
    this.connection.closed();
  }
}
