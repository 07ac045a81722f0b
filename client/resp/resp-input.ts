// Turns what a socket reads into values. The socket's buffer is used again after each read, so a value gets a copy of its bytes.

import { RespReader } from "../../protocol/resp/read.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { type OnReply, ReplyFrames } from "./reply-frames.js";

/** Each of these may throw a `ProtocolError` for what makes no sense here, which closes the socket. */
export interface InputEvents {
  value(value: RespValue): void;
  /** Where this is given, it takes most frames that answer an RPC.CALL with a bulk string. `value` still gets the others. */
  reply?: OnReply;
}

export class RespInput {
  private readonly reader: RespReader;
  private readonly frames: ReplyFrames | undefined;
  /** Whether `reader` holds a part of a value. */
  private isMidValue = false;
  private isStopped = false;

  constructor(
    maxBytes: number,
    private readonly events: InputEvents,
  ) {
    const { reply } = events;
    this.reader = new RespReader({ maxBytes });
    this.frames =
      reply &&
      new ReplyFrames(
        maxBytes,
        (id, bytes, start, end) => this.isStopped || reply(id, bytes, start, end),
        (bytes) => this.readValues(bytes),
      );
  }

  /** Takes the first `length` bytes. Throws a `ProtocolError` on broken framing. */
  feed(bytes: Buffer, length: number): void {
    const at = this.frames === undefined || this.isMidValue ? 0 : this.frames.read(bytes, length);
    if (at === length) return;
    const copy = Buffer.allocUnsafe(length - at);
    bytes.copy(copy, 0, at, length);
    this.readValues(copy);
  }

  private readValues(bytes: Buffer): void {
    const { reader } = this;
    reader.feed(bytes);
    this.isMidValue = true;
    while (!this.isStopped) {
      const value = reader.read();
      if (value === undefined) return;
      this.isMidValue = reader.unread > 0;
      this.events.value(value);
    }
  }

  /** No more events come, even of bytes that are being read. */
  stop(): void {
    this.isStopped = true;
  }
}
