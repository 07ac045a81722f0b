// msgpack to values. Nothing that comes out shares memory with the input.

import { asBuffer, EMPTY_SLAB, ownCopy } from "../bytes/slabs.js";
import { TextWindow } from "../bytes/text-window.js";
import { LimitError, MsgpackError } from "../errors.js";
import { Ext } from "./ext.js";

/** Bounds on what a decoder accepts. */
export interface DecodeLimits {
  /** How deep arrays and maps may nest. Default: 128. */
  maxDepth?: number;
  /** How many values there may be in all, map keys included. Default: 2,000,000. */
  maxValues?: number;
}

const DEFAULT_DECODE_LIMITS: Required<DecodeLimits> = { maxDepth: 128, maxValues: 2_000_000 };

/** Reads one value, which may nest `depth` more levels. */
export type ReadValue = (decoder: Decoder, depth: number) => unknown;

export const readAny: ReadValue = (decoder, depth) => decoder.value(depth);

const float = new DataView(new ArrayBuffer(8));

// A key that was seen before is already interned, which makes setting it on an object much quicker.
const recentKeys: string[] = new Array<string>(1024).fill("");

export class Decoder {
  bytes: Buffer = EMPTY_SLAB.bytes;
  at = 0;
  end = 0;
  /** How many more values may be read. It carries over from one `read` to the next. */
  budget = 0;
  /** Bytes, exts and Maps take twice the memory of other values, and so are counted here as well. */
  heavy = 0;
  /** For how many values beyond the starting budget there is memory. */
  slack = 2 ** 29;

  private readonly window: TextWindow = new TextWindow();
  private viewed: Buffer = EMPTY_SLAB.bytes;
  private lastView: DataView = EMPTY_SLAB.view;

  /** A view of `bytes`. Most requests come in the one pooled buffer, so it is seldom made anew. */
  view(): DataView {
    if (this.viewed !== this.bytes) {
      this.viewed = this.bytes;
      this.lastView = new DataView(this.bytes.buffer, this.bytes.byteOffset, this.bytes.length);
    }
    return this.lastView;
  }

  /** Reads the one value that fills the range. */
  read(bytes: Buffer, start: number, end: number, depth: number, read: ReadValue): unknown {
    this.bytes = bytes;
    this.at = start;
    this.end = end;
    this.window.close();
    if (--this.budget < 0) throw new LimitError("values", "there are too many values");
    const value = read(this, depth);
    if (this.at !== end) throw new MsgpackError(`${end - this.at} bytes are left over after the value`);
    return value;
  }

  value(depth: number): unknown {
    const type = this.bytes[this.take(1)];
    if (type < 0x80) return type;
    if (type < 0xc0) {
      if (type >= 0xa0) return this.string(type & 0x1f);
      return type < 0x90 ? this.map(type & 0x0f, depth) : this.array(type & 0x0f, depth, readAny);
    }
    return type >= 0xe0 ? type - 0x100 : this.tagged(type, depth);
  }

  private tagged(type: number, depth: number): unknown {
    switch (type) {
      case 0xc0:
        return null;
      case 0xc2:
        return false;
      case 0xc3:
        return true;
      case 0xc4:
      case 0xc5:
      case 0xc6:
        return this.binary(this.unsigned(1 << (type - 0xc4)));
      case 0xc7:
      case 0xc8:
      case 0xc9:
        return this.extension(this.unsigned(1 << (type - 0xc7)));
      case 0xca:
        float.setInt32(0, this.int32());
        return float.getFloat32(0);
      case 0xcb:
        float.setInt32(0, this.int32());
        float.setInt32(4, this.int32());
        return float.getFloat64(0);
      case 0xcc:
      case 0xcd:
      case 0xce:
        return this.unsigned(1 << (type - 0xcc));
      case 0xcf:
        return this.wide(this.int32() >>> 0);
      case 0xd0:
        return (this.unsigned(1) << 24) >> 24;
      case 0xd1:
        return (this.unsigned(2) << 16) >> 16;
      case 0xd2:
        return this.int32();
      case 0xd3:
        return this.wide(this.int32());
      case 0xd4:
      case 0xd5:
      case 0xd6:
      case 0xd7:
      case 0xd8:
        return this.extension(1 << (type - 0xd4));
      case 0xd9:
      case 0xda:
      case 0xdb:
        return this.string(this.unsigned(1 << (type - 0xd9)));
      case 0xdc:
      case 0xdd:
        return this.array(this.unsigned(2 << (type - 0xdc)), depth, readAny);
      case 0xde:
      case 0xdf:
        return this.map(this.unsigned(2 << (type - 0xde)), depth);
      default:
        throw new MsgpackError("the byte c1 is not used in msgpack");
    }
  }

  /** Steps over `size` bytes, and gives their start. */
  private take(size: number): number {
    const at = this.at;
    if (size > this.end - at) throw new MsgpackError("the value is cut short");
    this.at = at + size;
    return at;
  }

  private int32(): number {
    const at = this.take(4);
    const bytes = this.bytes;
    return (bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3];
  }

  unsigned(size: number): number {
    if (size === 4) return this.int32() >>> 0;
    const at = this.take(size);
    return size === 1 ? this.bytes[at] : (this.bytes[at] << 8) | this.bytes[at + 1];
  }

  private wide(high: number): number | bigint {
    const low = this.int32() >>> 0;
    const value = high * 2 ** 32 + low;
    return Number.isSafeInteger(value) ? value : (BigInt(high) << 32n) + BigInt(low);
  }

  private string(length: number): string {
    const start = this.take(length);
    const text = this.text(start, start + length);
    if (text === undefined) throw new MsgpackError("a string is not valid UTF-8");
    return text;
  }

  /** Gives undefined if the bytes are not valid UTF-8. */
  text(start: number, end: number): string | undefined {
    return this.window.read(this.bytes, this.view(), start, end, this.end);
  }

  private weigh(): void {
    if (++this.heavy - this.budget > this.slack) throw new LimitError("values", "the values take too much memory");
  }

  private binary(length: number): Buffer {
    const start = this.take(length);
    this.weigh();
    return ownCopy(this.bytes, start, start + length);
  }

  private extension(length: number): Date | Ext {
    const type = (this.unsigned(1) << 24) >> 24;
    return type === -1 ? this.timestamp(length) : new Ext(type, this.binary(length));
  }

  private timestamp(length: number): Date {
    let nanos = 0;
    let seconds: number;
    if (length === 4) {
      seconds = this.unsigned(4);
    } else if (length === 8) {
      const high = this.unsigned(4);
      nanos = high >>> 2;
      seconds = (high & 3) * 2 ** 32 + this.unsigned(4);
    } else if (length === 12) {
      nanos = this.unsigned(4);
      seconds = Number(this.wide(this.int32()));
    } else {
      throw new MsgpackError(`a timestamp cannot be ${length} bytes long`);
    }
    const date = new Date(seconds * 1000 + Math.floor(nanos / 1e6));
    if (nanos >= 1e9 || Number.isNaN(date.getTime())) throw new MsgpackError("a timestamp is out of range");
    return date;
  }

  /** Accounts for a container of `count` values before anything is allocated for it. */
  enter(count: number, depth: number): void {
    if (depth === 0) throw new LimitError("depth", "the value is nested too deeply");
    this.budget -= count;
    if (this.budget < 0) throw new LimitError("values", "there are too many values");
    if (count > this.end - this.at) throw new MsgpackError("the value is cut short");
  }

  array(count: number, depth: number, readItem: ReadValue): unknown[] {
    this.enter(count, depth);
    const items = new Array<unknown>(count);
    for (let i = 0; i < count; i++) items[i] = readItem(this, depth - 1);
    return items;
  }

  private map(count: number, depth: number): object {
    this.enter(count * 2, depth);
    const object: Record<string, unknown> = {};
    let map: Map<unknown, unknown> | undefined;
    for (let i = 0; i < count; i++) {
      const key = this.key(depth - 1);
      const value = this.value(depth - 1);
      if (map !== undefined || typeof key !== "string") {
        if (map === undefined) this.weigh();
        map ??= new Map(Object.entries(object));
        map.set(key, value);
      } else if (key === "__proto__") {
        Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true });
      } else {
        object[key] = value;
      }
    }
    return map ?? object;
  }

  private key(depth: number): unknown {
    const bytes = this.bytes;
    const start = this.at + 1;
    const length = bytes[start - 1] - 0xa0;
    if (!(length > 0 && length < 32 && start + length <= this.end)) return this.value(depth);
    let hash = length;
    let seen = 0;
    for (let i = start; i < start + length; i++) {
      hash = (hash * 31 + bytes[i]) & 0xfffff;
      seen |= bytes[i];
    }
    if (seen >= 0x80) return this.value(depth);
    const slot = hash & 1023;
    const recent = recentKeys[slot];
    let same = recent.length === length;
    for (let i = 0; same && i < length; i++) same = recent.charCodeAt(i) === bytes[start + i];
    if (same) this.at = start + length;
    else recentKeys[slot] = this.value(depth) as string;
    return recentKeys[slot];
  }
}

const decoder = new Decoder();

/** Reads the one msgpack value that fills `bytes`. Throws a `MsgpackError` or a `LimitError`. */
export function decode(bytes: Uint8Array, limits?: DecodeLimits): unknown {
  decoder.heavy = 0;
  decoder.budget = limits?.maxValues ?? DEFAULT_DECODE_LIMITS.maxValues;
  return decoder.read(asBuffer(bytes), 0, bytes.length, limits?.maxDepth ?? DEFAULT_DECODE_LIMITS.maxDepth, readAny);
}

/** Like `decode`, for a part of `bytes`. Making a view of that part would cost as much as reading a small value. */
export function decodeRange(
  bytes: Buffer,
  start: number,
  end: number,
  limits: Required<DecodeLimits>,
  read: ReadValue = readAny,
): unknown {
  decoder.heavy = 0;
  decoder.budget = limits.maxValues;
  return decoder.read(bytes, start, end, limits.maxDepth, read);
}
