// Finds requests in a connection's bytes. It parses in place, and copies only what is left when a turn ends.

import { copyBytes, EMPTY_SLAB, giveSlab, ownCopy, type Slab, takeSlab } from "../bytes/slabs.js";
import { ProtocolError, printable } from "../errors.js";
import { isHttp, splitWords } from "./inline.js";
import { OwnedPart } from "./owned-part.js";
import { Request } from "./request.js";
import { ARRAY, BULK, CR, LF, MINUS, ZERO } from "./value.js";

export const MAX_BULK_BYTES: number = 512 << 20;
const MAX_COUNT = 2 ** 31 - 1;
/** Enough for a bulk string's header and line ends. */
const HEADER_ROOM = 16;

/** `next` found nothing new, the start of a request, or a whole one. */
export type Found = typeof NOTHING | typeof PARTIAL | typeof WHOLE;
export const NOTHING = 0;
export const PARTIAL = 1;
export const WHOLE = 2;

// What `number` gives in place of a number. Any negative number on the wire is read as -1.
const UNFINISHED = -2;
const MALFORMED = -3;
// One for all readers, so that an idle connection holds no offsets.
const current = new Request();

export class RequestReader {
  /** What `next` found. Valid until any reader is used again: `keep()` it before awaiting. */
  readonly request: Request = current;
  /** Set once the framing is broken. The start of the broken request is still shown, as it would be had it come alone. */
  fault: ProtocolError | undefined = undefined;

  private bytes: Buffer = EMPTY_SLAB.bytes;
  private start = 0;
  private end = 0;
  /** The reader's own memory, or the empty slab while it reads the caller's. */
  private slab: Slab = EMPTY_SLAB;
  /** Where the last `number` or whole request ended. */
  private after = 0;
  /** How far the unfinished request has been read, from its start, and how many parts that covers. */
  private scanned = 0;
  private scannedParts = 0;
  private declaredParts = 0;
  private accepted = false;
  /** The size of the unfinished request, as far as its headers have declared it. */
  private expected = 0;
  /** What is left of a discarded request: whole parts, and the bytes of the current one with its line end. */
  private skipParts = 0;
  private skipBytes = 0;
  /** The unfinished request's owned parts, their size on the wire, and the part that is still being filled. */
  private owned: Map<number, OwnedPart> | undefined = undefined;
  private ownedSize = 0;
  private filling: OwnedPart | undefined = undefined;

  constructor(private readonly maxInline: number) {}

  /** How many bytes wait to be parsed. */
  get waiting(): number {
    return this.end - this.start;
  }

  /** How much memory the reader holds. The system gives an owned part its pages only as they are filled. */
  get held(): number {
    return this.slab.bytes.length + (this.ownedSize === 0 ? 0 : this.ownedSize - (this.filling?.missing ?? 0));
  }

  /** Where the next bytes belong, while an owned part is being filled. */
  get room(): Buffer | undefined {
    return this.filling?.room;
  }

  /** How many bytes have been set aside for an owned part, and have not come. */
  get reserved(): number {
    return this.filling?.missing ?? 0;
  }

  get midRequest(): boolean {
    return this.end > this.start || this.isSkipping;
  }

  /** Whether the rest of a discarded request is yet to come. */
  get isSkipping(): boolean {
    return this.skipParts > 0 || this.skipBytes > 0;
  }

  /** A copy of the bytes that wait to be parsed. */
  unread(): Buffer {
    return ownCopy(this.bytes, this.start, this.end);
  }

  /** Puts whole requests back, ahead of the bytes that wait. The reader must be between two requests. */
  putBack(requests: readonly Buffer[]): void {
    const bytes = Buffer.concat([...requests, this.bytes.subarray(this.start, this.end)]);
    this.restart();
    this.use(EMPTY_SLAB, bytes, bytes.length);
  }

  /** Adds the first `length` bytes of `chunk`, which is borrowed until `releaseChunk`. */
  feed(chunk: Buffer, length: number): void {
    if (this.filling !== undefined) {
      const taken = this.filling.fill(chunk, length);
      if (this.filling.missing === 0) this.filling = undefined;
      if (taken < length) this.feed(chunk.subarray(taken), length - taken);
      return;
    }
    if (this.start === this.end) {
      this.use(EMPTY_SLAB, chunk, length);
      return;
    }
    if (this.bytes !== this.slab.bytes || this.end + length > this.bytes.length) {
      // Room to spare keeps the copying linear, even while a backlog is eaten from the front as it grows.
      this.moveToSlab(this.start === 0 ? this.waiting + length : this.waiting * 1.5 + length);
    }
    copyBytes(chunk, 0, length, this.bytes, this.end);
    this.end += length;
  }

  /** Ends a turn: the borrowed chunk may be reused afterwards. */
  releaseChunk(): void {
    if (this.start === this.end) this.use(EMPTY_SLAB, EMPTY_SLAB.bytes, 0);
    else if (this.bytes !== this.slab.bytes || this.waiting * 8 + 1024 < this.slab.bytes.length)
      this.moveToSlab(this.waiting);
  }

  /** Drops all input. */
  clear(): void {
    this.start = this.end;
    this.skipParts = 0;
    this.skipBytes = 0;
    this.filling = undefined;
    this.restart();
  }

  private moveToSlab(size: number): void {
    // Room for all of a large request saves copying it as it grows. A peer that only declares a size gets little room for that.
    const slab = takeSlab(Math.ceil(Math.max(size, Math.min(this.expected, this.waiting * 4))));
    copyBytes(this.bytes, this.start, this.end, slab.bytes, 0);
    this.use(slab, slab.bytes, this.waiting);
  }

  private use(slab: Slab, bytes: Buffer, end: number): void {
    if (this.slab !== EMPTY_SLAB) giveSlab(this.slab);
    this.slab = slab;
    this.bytes = bytes;
    this.start = 0;
    this.end = end;
  }

  /** Shows the next request in `request`. The same one is shown again until `advance` or `discard`. */
  next(): Found {
    if ((this.skipParts > 0 || this.skipBytes > 0) && !this.skip()) return NOTHING;
    while (this.start < this.end) {
      const found = this.bytes[this.start] === ARRAY ? this.array() : this.inline();
      if (found !== WHOLE || current.count > 0) return found;
      this.advance();
    }
    return NOTHING;
  }

  /** Steps past the whole request that was shown. */
  advance(): void {
    this.start = this.after;
    this.restart();
  }

  /** Goes on with the partial request that was shown. Until it is whole, only its `size` is kept up to date. */
  accept(): void {
    this.accepted = true;
  }

  /** Receives the arriving part of that request into memory of its own, if the part is a large value of bytes. */
  ownArrivingPart(): void {
    const part = OwnedPart.startingWith(this.bytes.subarray(this.after, this.end), current.arriving);
    if (part === undefined) return;
    this.filling = part;
    this.owned = (this.owned ?? new Map()).set(this.scannedParts, part);
    this.ownedSize += current.arriving;
    // What is left in its place is an empty part, whose line end comes after the owned bytes.
    const header = this.start + this.scanned;
    this.end = header + this.bytes.write("$0\r\n", header, "latin1");
    this.expected = 0;
  }

  /** Drops the partial request that was shown, and counts past the rest of it as it comes. */
  discard(): void {
    this.filling?.drop();
    this.start += this.scanned;
    this.skipParts = this.declaredParts - this.scannedParts;
    this.restart();
  }

  private restart(): void {
    this.scanned = 0;
    this.expected = 0;
    this.accepted = false;
    this.owned = undefined;
    this.ownedSize = 0;
  }

  private broken(why: string): typeof NOTHING {
    this.fault ??= new ProtocolError(why);
    return NOTHING;
  }

  /** Reads the decimal line at `from`, and sets `after`. */
  private number(from: number): number {
    const { bytes, end } = this;
    const first = from < end && bytes[from] === MINUS ? from + 1 : from;
    let n = 0;
    let at = first;
    for (; at < end; at++) {
      const digit = bytes[at] - ZERO;
      if (digit < 0 || digit > 9) break;
      if (at - first === 18 || (n === 0 && at > first)) return MALFORMED;
      n = n * 10 + digit;
    }
    if (at === end) return UNFINISHED;
    if (bytes[at] !== CR || at === first) return MALFORMED;
    if (at + 1 === end) return UNFINISHED;
    if (bytes[at + 1] !== LF) return MALFORMED;
    this.after = at + 2;
    if (first === from) return n;
    return n === 0 ? MALFORMED : -1;
  }

  /** Reads the header of a bulk string. Gives a negative number if it is unfinished or broken. */
  private bulkLength(at: number): number {
    if (at === this.end) return UNFINISHED;
    if (this.bytes[at] !== BULK) {
      this.broken(`expected '$', got '${printable(String.fromCharCode(this.bytes[at]))}'`);
      return MALFORMED;
    }
    const length = this.number(at + 1);
    if (length === UNFINISHED || (length >= 0 && length <= MAX_BULK_BYTES)) return length;
    this.broken("invalid bulk length");
    return MALFORMED;
  }

  private array(): Found {
    if (this.accepted) {
      if (this.parts(this.start + this.scanned, this.scannedParts, this.declaredParts) === PARTIAL) return PARTIAL;
      // Other connections have used the offsets since this request began, so it is read once more.
    }
    const count = this.number(this.start + 1);
    if (count === UNFINISHED) return NOTHING;
    if (count === MALFORMED || count > MAX_COUNT) return this.broken("invalid multibulk length");
    return this.parts(this.after, 0, Math.max(count, 0));
  }

  private parts(from: number, first: number, count: number): Found {
    const { bytes, end } = this;
    const spans = current.spans;
    let at = from;
    let part = first;
    let arriving = 0;
    for (; part < count; part++) {
      const length = this.bulkLength(at);
      if (length < 0) break;
      const body = this.after;
      const bodyEnd = body + length;
      if (bodyEnd + 2 > end || bytes[bodyEnd] !== CR || bytes[bodyEnd + 1] !== LF) {
        if (bodyEnd + 2 <= end) this.broken("invalid CRLF in request");
        arriving = length;
        break;
      }
      if (first === 0) {
        spans[part * 2] = body;
        spans[part * 2 + 1] = bodyEnd;
      }
      at = bodyEnd + 2;
    }
    current.bytes = bytes;
    current.count = count;
    current.arrived = part;
    current.arriving = arriving;
    current.inline = false;
    current.owned = this.owned;
    current.size = at - this.start + arriving + this.ownedSize;
    if (part === count) {
      this.after = at;
      return WHOLE;
    }
    this.scanned = at - this.start;
    this.expected = current.size - this.ownedSize + HEADER_ROOM;
    this.scannedParts = part;
    this.declaredParts = count;
    return PARTIAL;
  }

  /** Counts past a discarded request, and says whether its end has come. */
  private skip(): boolean {
    while (this.skipParts > 0 || this.skipBytes > 0) {
      if (this.skipBytes === 0) {
        const length = this.bulkLength(this.start);
        if (length < 0) return false;
        this.start = this.after;
        this.skipBytes = length + 2;
        this.skipParts--;
      }
      const passed = Math.min(this.skipBytes - 2, this.waiting);
      this.start += passed;
      this.skipBytes -= passed;
      if (this.waiting < 2) return false;
      if (this.bytes[this.start] !== CR || this.bytes[this.start + 1] !== LF) {
        this.broken("invalid CRLF in request");
        return false;
      }
      this.start += 2;
      this.skipBytes = 0;
    }
    return true;
  }

  private inline(): Found {
    const { bytes, start } = this;
    const stop = Math.min(this.end, start + this.maxInline + 1);
    let at = start + this.scanned;
    while (at < stop && bytes[at] !== LF) at++;
    if (at === stop) {
      this.scanned = at - start;
      return at - start > this.maxInline ? this.broken("too big inline request") : NOTHING;
    }
    this.after = at + 1;
    current.count = 0;
    if (at === start || (at === start + 1 && bytes[start] === CR)) return WHOLE;
    const line = bytes.toString("latin1", start, at);
    if (isHttp(line)) return this.broken("this port speaks RESP, not HTTP");
    let words: string[];
    try {
      words = splitWords(line);
    } catch (error) {
      return this.broken((error as ProtocolError).message);
    }
    let offset = 0;
    words.forEach((word, part) => {
      current.spans[part * 2] = offset;
      offset += word.length;
      current.spans[part * 2 + 1] = offset;
    });
    current.bytes = Buffer.from(words.join(""), "latin1");
    current.count = words.length;
    current.arrived = words.length;
    current.arriving = 0;
    current.inline = true;
    current.owned = undefined;
    current.size = at - start;
    return WHOLE;
  }
}
