// A growing output buffer that every encoder appends to.

import { LimitError } from "../errors.js";
import { BULK, CR, LF, ZERO } from "../resp/value.js";
import { copyBytes, EMPTY_SLAB, giveSlab, ownCopy, type Slab, takeSlab } from "./slabs.js";
import { writeUtf8 } from "./utf8.js";

const NO_LIMIT = 2 ** 30 - 1;
/** Below this size a copy is quicker than a write in pieces. */
const LEAST_BORROWED = 32 << 10;

const MOST_GUESSED = 256 << 10;

function digitCount(n: number): number {
  if (n < 100) return n < 10 ? 1 : 2;
  let digits = 3;
  for (let bound = 1000; n >= bound; bound *= 10) digits++;
  return digits;
}

export class Writer {
  bytes: Buffer = EMPTY_SLAB.bytes;
  view: DataView = EMPTY_SLAB.view;
  /** How many bytes have been written. */
  at = 0;
  /** Whether a field that holds a function is left out, as the types of a call's results say. Otherwise it is an error. */
  skipsMethods = true;
  /** Set by an owner that takes `pieces()` before any other code can run. Large bytes are then not copied. */
  mayBorrow = false;
  /** The bytes that belong between those of `bytes`, each with its place there. */
  private borrowed: { at: number; bytes: Uint8Array }[] | undefined = undefined;
  private borrowedSize = 0;
  private slab: Slab = EMPTY_SLAB;
  /** Writing that has gone past this position fails when it next needs room, so an endless value stops early. */
  private limit = NO_LIMIT;
  private lastDigits = 1;

  /** `lastSize` is how much is likely to be written. */
  constructor(private lastSize = 0) {}

  /** Makes room for `size` more bytes. `bytes` and `view` may be different objects afterwards. */
  reserve(size: number): void {
    if (this.at + size > this.bytes.length) this.grow(size);
  }

  /** Fails at once where `size` more bytes are certain to pass the limit. */
  expect(size: number): void {
    if (this.at + size > this.limit) throw new LimitError("bytes", "the value is too large");
  }

  private grow(size: number): void {
    this.expect(0);
    const slab = takeSlab(Math.max(this.at + size, Math.min(this.lastSize, MOST_GUESSED)));
    copyBytes(this.bytes, 0, this.at, slab.bytes, 0);
    this.use(slab);
  }

  private use(slab: Slab): void {
    giveSlab(this.slab);
    this.slab = slab;
    this.bytes = slab.bytes;
    this.view = slab.view;
  }

  /** Forgets what was written, and returns the memory to the pool. */
  release(): void {
    this.lastSize = this.at;
    this.at = 0;
    this.returnBorrowed();
    this.use(EMPTY_SLAB);
  }

  /** Gives a copy of what was written, and starts afresh. */
  take(): Buffer {
    const copy = ownCopy(this.bytes, 0, this.at);
    this.release();
    return copy;
  }

  append(from: Uint8Array, start = 0, end: number = from.length): void {
    this.reserve(end - start);
    copyBytes(from, start, end, this.bytes, this.at);
    this.at += end - start;
  }

  /** Like `append`, for bytes that may be large. Within `bulk`, it may only note where they are. */
  appendOrBorrow(bytes: Uint8Array): void {
    if (!this.mayBorrow || bytes.length < LEAST_BORROWED) {
      this.append(bytes);
      return;
    }
    this.borrowed ??= [];
    this.borrowed.push({ at: this.at, bytes });
    this.borrowedSize += bytes.length;
    this.limit -= bytes.length;
  }

  get hasBorrowed(): boolean {
    return this.borrowed !== undefined;
  }

  /** All that has been written, borrowed bytes included, without a copy. */
  pieces(): Uint8Array[] {
    let from = 0;
    const pieces = (this.borrowed ?? []).flatMap(({ at, bytes }) => {
      const before = this.bytes.subarray(from, at);
      from = at;
      return [before, bytes];
    });
    return [...pieces, this.bytes.subarray(from, this.at)];
  }

  private returnBorrowed(): void {
    this.borrowed = undefined;
    this.borrowedSize = 0;
  }

  text(text: string): void {
    this.reserve(text.length * 3);
    this.at = writeUtf8(text, this.bytes, this.view, this.at);
  }

  crlf(): void {
    this.reserve(2);
    this.bytes[this.at++] = CR;
    this.bytes[this.at++] = LF;
  }

  /** Writes a RESP line of a type byte and a safe integer that is not negative. */
  header(type: number, n: number): void {
    const digits = digitCount(n);
    this.reserve(digits + 3);
    this.fillHeader(this.at, type, n, digits);
    this.at += digits + 3;
  }

  /** Writes a bulk string that holds a safe integer that is not negative. */
  decimal(n: number): void {
    const digits = digitCount(n);
    this.header(BULK, digits);
    this.reserve(digits + 2);
    // The digits follow the line's end as they would follow a type byte.
    this.fillHeader(this.at - 1, LF, n, digits);
    this.at += digits + 2;
  }

  private fillHeader(start: number, type: number, n: number, digits: number): void {
    const bytes = this.bytes;
    bytes[start] = type;
    for (let i = start + digits, rest = n; i > start; i--, rest = Math.floor(rest / 10)) bytes[i] = ZERO + (rest % 10);
    bytes[start + digits + 1] = CR;
    bytes[start + digits + 2] = LF;
  }

  /**
   * Writes a bulk string of at most `most` bytes, whose body `encode` appends. If that throws, nothing is written.
   * The header is guessed to be as wide as the last one, so that the body seldom has to move.
   */
  bulk<T>(encode: (writer: Writer, value: T) => void, value: T, most: number): void {
    const start = this.at;
    const guess = this.lastDigits;
    this.reserve(guess + 3);
    const body = start + guess + 3;
    this.at = body;
    this.bounded(encode, value, most, start);
    const length = this.at - body + this.borrowedSize;
    const digits = digitCount(length);
    if (digits !== guess) {
      this.move(body, digits - guess);
      for (const piece of this.borrowed ?? []) piece.at += digits - guess;
      this.lastDigits = digits;
    }
    this.fillHeader(start, BULK, length, digits);
    this.crlf();
  }

  /** Lets `encode` append at most `most` bytes. If it throws, everything from `start` on is taken back. */
  bounded<T>(encode: (writer: Writer, value: T) => void, value: T, most: number, start: number = this.at): void {
    this.limit = Math.min(this.at + most, NO_LIMIT);
    try {
      encode(this, value);
      this.expect(0);
    } catch (error) {
      this.at = start;
      this.returnBorrowed();
      throw error;
    } finally {
      this.limit = NO_LIMIT;
    }
  }

  /** How many more bytes may be written. */
  get allowance(): number {
    return this.limit - this.at;
  }

  /** Moves everything from `start` on by `distance` bytes. */
  move(start: number, distance: number): void {
    this.reserve(distance);
    this.bytes.copyWithin(start + distance, start, this.at);
    this.at += distance;
  }
}
