// Reads the usual answer to an RPC.CALL where it lies: a push frame with an id and a bulk string. That spares each reply five
// objects and a copy. Whatever differs in any byte is left to the general reader, which also words every error.

import { LARGEST_POOLED } from "../../protocol/bytes/slabs.js";
import { Writer } from "../../protocol/bytes/writer.js";
import { BULK, CR, INTEGER, LF, ZERO } from "../../protocol/resp/value.js";
import { REPLY_FRAME_START } from "../../protocol/rpc.js";

/** Takes a reply's bytes, which may be overwritten once this returns. */
export type OnReply = (id: number, bytes: Buffer, start: number, end: number) => void;

/** More than the general reader counts for the rest of a frame. */
const FRAME_BYTES = 128;
const MOST_DIGITS = 15;

export class ReplyFrames {
  /** The start of a frame whose end has not come. */
  private readonly begun: Writer = new Writer();
  /** How many bytes that frame lacks. */
  private missing = 0;
  /** The number that `line` has read. */
  private number = 0;
  private readonly longest: number;

  constructor(
    maxBytes: number,
    private readonly onReply: OnReply,
    /** Takes bytes that turn out to be no usual frame, and that came before those which `read` leaves. */
    private readonly onOther: (bytes: Buffer) => void,
  ) {
    // A longer reply could not be gathered in pooled memory.
    this.longest = Math.min(LARGEST_POOLED, maxBytes) - FRAME_BYTES;
  }

  /** Reads frames from the start of `bytes`, and gives the place of the first byte that it has not taken. */
  read(bytes: Buffer, end: number): number {
    let at = 0;
    if (this.missing > 0) {
      at = Math.min(this.missing, end);
      if (!this.complete(bytes, at)) return at;
    }
    for (let next = this.frame(bytes, at, end); next !== at; next = this.frame(bytes, at, end)) at = next;
    return at;
  }

  /** Says whether the frame is whole now, and was a usual frame. */
  private complete(bytes: Buffer, length: number): boolean {
    const { begun } = this;
    begun.append(bytes, 0, length);
    this.missing -= length;
    if (this.missing > 0) return false;
    const isUsual = this.frame(begun.bytes, 0, begun.at) > 0;
    if (isUsual) begun.release();
    else this.onOther(begun.take());
    return isUsual;
  }

  /** Gives the place after what it has taken, which is `start` if no usual frame starts there. */
  private frame(bytes: Buffer, start: number, end: number): number {
    const idAt = start + REPLY_FRAME_START.length;
    if (idAt > end) return start;
    for (let at = start; at < idAt; at++) if (bytes[at] !== REPLY_FRAME_START[at - start]) return start;
    const lengthAt = this.line(INTEGER, bytes, idAt, end);
    const id = this.number;
    const body = lengthAt < 0 ? -1 : this.line(BULK, bytes, lengthAt, end);
    if (body < 0 || this.number > this.longest) return start;
    const bodyEnd = body + this.number;
    if (bodyEnd + 2 > end) {
      this.missing = bodyEnd + 2 - end;
      this.begun.reserve(bodyEnd + 2 - start);
      this.begun.append(bytes, start, end);
      return end;
    }
    if (bytes[bodyEnd] !== CR || bytes[bodyEnd + 1] !== LF) return start;
    this.onReply(id, bytes, body, bodyEnd);
    return bodyEnd + 2;
  }

  /** Reads a whole line of `type` and digits, and gives the place after it. Gives -1 for anything else. */
  private line(type: number, bytes: Buffer, start: number, end: number): number {
    const last = Math.min(end - 2, start + 1 + MOST_DIGITS);
    let number = 0;
    let at = start + 1;
    for (; at < last && bytes[at] >= ZERO && bytes[at] <= ZERO + 9; at++) number = number * 10 + (bytes[at] - ZERO);
    this.number = number;
    return at > start + 1 && bytes[start] === type && bytes[at] === CR && bytes[at + 1] === LF ? at + 2 : -1;
  }
}
