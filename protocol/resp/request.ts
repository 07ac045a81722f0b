import { copyBytes, EMPTY_SLAB, ownCopy } from "../bytes/slabs.js";
import type { OwnedPart } from "./owned-part.js";
import { ZERO } from "./value.js";

/** The name as clients send it, and as it is looked up: ASCII letters in capitals. */
export const wireName = (name: string): string => name.replace(/[a-z]+/g, (letters) => letters.toUpperCase());

/** A request, or the start of one, as offsets into the bytes that were received. Part 0 is the command's name. */
export class Request {
  bytes: Buffer = EMPTY_SLAB.bytes;
  /** The start and end of each part that has arrived. */
  spans: number[] = [];
  /** How many parts the request declares. */
  count = 0;
  /** How many of them have arrived whole. */
  arrived = 0;
  /** The declared length of the part that is arriving, or 0 if its header has not come. */
  arriving = 0;
  /** The request's size in bytes, as far as its headers have declared it. */
  size = 0;
  inline = false;
  /** The large arguments that were received into memory of their own, by part. Those parts are empty in `bytes`. */
  owned: ReadonlyMap<number, OwnedPart> | undefined = undefined;

  start(part: number): number {
    return this.spans[part * 2];
  }

  end(part: number): number {
    return this.spans[part * 2 + 1];
  }

  /** The length of a part, as far as it is known. */
  length(part: number): number {
    if (part < this.arrived) return this.end(part) - this.start(part);
    return part === this.arrived ? this.arriving : 0;
  }

  text(part: number): string {
    return this.bytes.toString("utf8", this.start(part), this.end(part));
  }

  copyOf(part: number): Buffer {
    return ownCopy(this.bytes, this.start(part), this.end(part));
  }

  /** The part as a decimal number of up to 15 digits, or -1 if it is something else. */
  natural(part: number): number {
    const start = this.start(part);
    const end = this.end(part);
    if (end === start || end - start > 15) return -1;
    let n = 0;
    for (let i = start; i < end; i++) {
      const digit = this.bytes[i] - ZERO;
      if (digit < 0 || digit > 9) return -1;
      n = n * 10 + digit;
    }
    return n;
  }

  /** A copy of a whole request that stays valid after the next read. */
  keep(allocate: (size: number) => Buffer = Buffer.allocUnsafe): Request {
    const start = this.start(0);
    const end = this.end(this.count - 1);
    const kept = new Request();
    kept.bytes = allocate(end - start);
    copyBytes(this.bytes, start, end, kept.bytes, 0);
    kept.spans = new Array<number>(this.count * 2);
    for (let i = 0; i < this.count * 2; i++) kept.spans[i] = this.spans[i] - start;
    kept.count = this.count;
    kept.arrived = this.count;
    kept.size = this.size;
    kept.inline = this.inline;
    kept.owned = this.owned;
    return kept;
  }
}
