// A large argument of bytes, which is received into memory of its own instead of being gathered and then copied out.

import { allocateOwn, copyBytes } from "../bytes/slabs.js";

/** Below this size, gathering and copying is as quick. */
const LEAST_BYTES = 32 << 10;
/** msgpack's two longer forms of bytes, whose lengths take two and four bytes. */
const BIN_16 = 0xc5;
const BIN_32 = 0xc6;

export class OwnedPart {
  /** Undefined once the request has been refused. The rest of the part is then only counted. */
  private bytes: Buffer | undefined;
  private filled = 0;

  private constructor(
    private readonly headSize: number,
    private readonly size: number,
  ) {
    this.bytes = allocateOwn(size);
  }

  /** Takes a part of `length` bytes that has come as far as `start`, if the part is one large msgpack value of bytes. */
  static startingWith(start: Buffer, length: number): OwnedPart | undefined {
    const head = start[0] === BIN_16 ? 3 : start[0] === BIN_32 ? 5 : 0;
    if (head === 0 || length < LEAST_BYTES || start.length < head || start.length >= length) return undefined;
    if (start.readUIntBE(1, head - 1) !== length - head) return undefined;
    const part = new OwnedPart(head, length - head);
    part.fill(start.subarray(head), start.length - head);
    return part;
  }

  get missing(): number {
    return this.size - this.filled;
  }

  /** The argument, once nothing is missing. */
  get value(): Buffer {
    return this.bytes as Buffer;
  }

  /** The part as its peer sent it, once nothing is missing. */
  asSent(): Buffer {
    const head = Buffer.alloc(this.headSize, this.headSize === 3 ? BIN_16 : BIN_32);
    head.writeUIntBE(this.size, 1, this.headSize - 1);
    return Buffer.concat([head, this.value]);
  }

  /** Where the missing bytes belong. A socket that reads into this saves the copy. */
  get room(): Buffer | undefined {
    return this.bytes?.subarray(this.filled);
  }

  /** Takes what it is missing from the first `length` bytes of `chunk`, and says how many bytes it took. */
  fill(chunk: Buffer, length: number): number {
    const { bytes } = this;
    const count = Math.min(length, this.missing);
    if (bytes !== undefined && chunk.buffer !== bytes.buffer) copyBytes(chunk, 0, count, bytes, this.filled);
    this.filled += count;
    return count;
  }

  drop(): void {
    this.bytes = undefined;
  }
}
