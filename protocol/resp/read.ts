// Reads any RESP value from a stream of chunks, in time linear in its size however it is split.

import { asBuffer, EMPTY_SLAB } from "../bytes/slabs.js";
import { readUtf8 } from "../bytes/utf8.js";
import { ProtocolError, printable } from "../errors.js";
import type { RespEntry, RespValue } from "./value.js";
import { COLON, CR, LF, ZERO } from "./value.js";

/** Bounds on one message. Past either, the reader throws a `ProtocolError`. */
export interface RespLimits {
  /** Default: 512 MiB. Each value counts as at least 16 bytes, since it takes memory however short it is. */
  maxBytes?: number;
  /** Default: 128. */
  maxDepth?: number;
}

interface Open {
  type: "array" | "set" | "push" | "map" | "attributes";
  count: number;
  items: RespValue[];
  attributes: RespEntry[] | undefined;
}

const CONTAINERS: Readonly<Record<string, Open["type"]>> = {
  "*": "array",
  "~": "set",
  ">": "push",
  "%": "map",
  "|": "attributes",
};
const DOUBLE = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
const WORTH_SPLITTING = 4096;
const LONGEST_NUMBER = 10_000;

/** Turns a stream of bytes into RESP values. */
export class RespReader {
  private bytes: Buffer = EMPTY_SLAB.bytes;
  private at = 0;
  /** Chunks that are joined to `bytes` only once they can finish what it is waiting for. */
  private later: Buffer[] = [];
  private laterSize = 0;
  /** How many bytes from `at` the next step needs; 0 if it needs a line end. */
  private needed = 1;
  private lineEndCame = false;
  private size = 0;
  private readonly open: Open[] = [];
  private attributes: RespEntry[] | undefined;
  private readonly maxBytes: number;
  private readonly maxDepth: number;

  constructor(limits: RespLimits = {}) {
    this.maxBytes = limits.maxBytes ?? 512 << 20;
    this.maxDepth = limits.maxDepth ?? 128;
  }

  /** Adds bytes. Bulk values point into them, so do not change them afterwards. */
  feed(chunk: Uint8Array): void {
    this.later.push(asBuffer(chunk));
    this.laterSize += chunk.length;
    if (this.needed === 0 && chunk.includes(LF)) this.lineEndCame = true;
  }

  /** How many bytes have been fed and not yet read. */
  get unread(): number {
    return this.bytes.length - this.at + this.laterSize;
  }

  /** Gives the next whole value, or undefined if more bytes are needed. Throws a `ProtocolError` on broken framing. */
  read(): RespValue | undefined {
    if (this.needed === 0 ? !this.lineEndCame : this.unread < this.needed) {
      this.check(this.unread);
      return undefined;
    }
    if (this.laterSize > 0) this.join();
    this.needed = 1;
    this.lineEndCame = false;
    for (;;) {
      const start = this.at;
      const node = this.step();
      if (this.at === start) {
        this.lineEndCame = this.laterSize > 0;
        return this.laterSize > 0 ? this.read() : undefined;
      }
      this.size += Math.max(this.at - start, 16);
      this.check(0);
      const message = this.place(node);
      if (message !== undefined) {
        this.size = 0;
        return message;
      }
    }
  }

  private join(): void {
    const rest = this.splitLastChunk();
    const chunks = this.at < this.bytes.length ? [this.bytes.subarray(this.at), ...this.later] : this.later;
    this.bytes = chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
    this.at = 0;
    this.later = rest === undefined ? [] : [rest];
    this.laterSize = rest?.length ?? 0;
  }

  /** Only the end of a string that began in an earlier chunk need be copied. This takes off what follows it, and gives that. */
  private splitLastChunk(): Buffer | undefined {
    const last = this.later[this.later.length - 1];
    const beyond = this.unread - this.needed;
    if (this.needed <= 1 || beyond < WORTH_SPLITTING || beyond >= last.length) return undefined;
    this.later[this.later.length - 1] = last.subarray(0, last.length - beyond);
    return last.subarray(last.length - beyond);
  }

  private check(more: number): void {
    if (this.size + more > this.maxBytes)
      throw new ProtocolError(`a message is past the limit of ${this.maxBytes} bytes`);
  }

  /** Puts a value into its container, closes those that are full, and gives the message once it is whole. */
  private place(first: RespValue | undefined): RespValue | undefined {
    let node = first;
    for (;;) {
      const top = this.open[this.open.length - 1];
      if (node !== undefined) {
        if (this.attributes !== undefined) node.attributes = this.attributes;
        this.attributes = undefined;
        if (top === undefined) return node;
        top.items.push(node);
      }
      if (top === undefined || top.items.length < top.count) return undefined;
      this.open.pop();
      this.attributes = top.attributes;
      if (top.type === "attributes") {
        this.attributes ??= [];
        for (const entry of pairs(top.items)) this.attributes.push(entry);
        return undefined;
      }
      node = top.type === "map" ? { type: "map", value: pairs(top.items) } : { type: top.type, value: top.items };
    }
  }

  /** Reads a scalar, or opens a container. Leaves `at` alone if it needs more bytes. */
  private step(): RespValue | undefined {
    const { bytes, at } = this;
    if (at === bytes.length) return undefined;
    const type = String.fromCharCode(bytes[at]);
    if (!"$:+*>-_,#(!=%~|".includes(type)) throw new ProtocolError(`'${printable(type)}' starts no RESP value`);
    let end = at + 1;
    while (end < bytes.length && bytes[end] !== LF) end++;
    if (end === bytes.length) {
      this.needed = 0;
      this.check(end - at);
      return undefined;
    }
    if (bytes[end - 1] !== CR) throw new ProtocolError("a line does not end in CRLF");
    if (type === "$" || type === "!" || type === "=") return this.blob(type, this.length(at + 1, end - 1), end + 1);
    this.at = end + 1;
    if (type === ":") return { type: "integer", value: this.integer(at + 1, end - 1) };
    const container = CONTAINERS[type];
    if (container === undefined) return scalar(type, this.text(at + 1, end - 1));
    const count = this.length(at + 1, end - 1);
    if (count < 0) {
      if (type === "*") return { type: "null-array" };
      throw new ProtocolError("invalid length");
    }
    if (this.open.length === this.maxDepth) throw new ProtocolError(`a message nests deeper than ${this.maxDepth}`);
    this.check(count * 16);
    const paired = container === "map" || container === "attributes";
    this.open.push({ type: container, count: paired ? count * 2 : count, items: [], attributes: this.attributes });
    this.attributes = undefined;
    return undefined;
  }

  private blob(type: string, length: number, start: number): RespValue | undefined {
    if (length < 0) {
      if (type !== "$") throw new ProtocolError("invalid length");
      this.at = start;
      return { type: "null-bulk" };
    }
    const end = start + length;
    if (end + 2 > this.bytes.length) {
      this.needed = end + 2 - this.at;
      this.check(this.needed);
      return undefined;
    }
    if (this.bytes[end] !== CR || this.bytes[end + 1] !== LF) throw new ProtocolError("a string does not end in CRLF");
    this.at = end + 2;
    if (type === "$") return { type: "bulk", value: this.bytes.subarray(start, end) };
    if (type === "!") return { type: "blob-error", value: this.text(start, end) };
    if (length < 4 || this.bytes[start + 3] !== COLON) throw new ProtocolError("a verbatim string has no format");
    return { type: "verbatim", format: this.text(start, start + 3), value: this.text(start + 4, end) };
  }

  private text(start: number, end: number): string {
    return readUtf8(this.bytes, start, end) ?? this.bytes.toString("utf8", start, end);
  }

  private length(start: number, end: number): number {
    const length = this.integer(start, end);
    if (typeof length !== "number" || length < -1) throw new ProtocolError("invalid length");
    return length;
  }

  private integer(start: number, end: number): number | bigint {
    let n = 0;
    let at = start;
    for (; at < end && this.bytes[at] >= ZERO && this.bytes[at] <= ZERO + 9; at++) n = n * 10 + (this.bytes[at] - ZERO);
    if (at === end && end > start && end - start < 16) return n;
    const text = this.text(start, Math.min(end, start + 64));
    if (!/^[+-]?\d{1,19}$/.test(text) || BigInt.asIntN(64, BigInt(text)) !== BigInt(text)) {
      throw new ProtocolError(`"${printable(text, 32)}" is no integer`);
    }
    return Number.isSafeInteger(Number(text)) ? Number(BigInt(text)) : BigInt(text);
  }
}

function pairs(items: RespValue[]): RespEntry[] {
  return Array.from({ length: items.length / 2 }, (_, i) => [items[i * 2], items[i * 2 + 1]]);
}

function scalar(type: string, text: string): RespValue {
  if (type === "+") return { type: "simple", value: text };
  if (type === "-") return { type: "error", value: text };
  if (type === "_" && text === "") return { type: "null" };
  if (type === "#" && (text === "t" || text === "f")) return { type: "boolean", value: text === "t" };
  if (text.length <= LONGEST_NUMBER) {
    if (type === "(" && /^[+-]?\d+$/.test(text)) return { type: "big-number", value: BigInt(text) };
    if (type === "," && DOUBLE.test(text)) return { type: "double", value: Number(text) };
    if (type === "," && /^[+-]?(inf|nan)$/i.test(text)) {
      return { type: "double", value: Number(text.replace(/inf/i, "Infinity")) };
    }
  }
  throw new ProtocolError(`"${printable(type + text, 32)}" is no RESP value`);
}

/** Reads the first value in `bytes`, and gives it with the bytes after it. Gives undefined if the value is unfinished. */
export function parsePrefix(bytes: Uint8Array, limits?: RespLimits): { value: RespValue; rest: Uint8Array } | undefined;
/** The same for text, which is read as its UTF-8 bytes. */
export function parsePrefix(text: string, limits?: RespLimits): { value: RespValue; rest: Uint8Array } | undefined;
export function parsePrefix(
  given: Uint8Array | string,
  limits?: RespLimits,
): { value: RespValue; rest: Uint8Array } | undefined {
  const bytes = typeof given === "string" ? Buffer.from(given) : given;
  const reader = new RespReader(limits);
  reader.feed(bytes);
  const value = reader.read();
  return value && { value, rest: bytes.subarray(bytes.length - reader.unread) };
}

/** Reads the one message that fills `bytes`. Throws a `ProtocolError` if it is broken, unfinished or followed by more. */
export function parse(bytes: Uint8Array, limits?: RespLimits): RespValue;
/** The same for text, which is read as its UTF-8 bytes. */
export function parse(text: string, limits?: RespLimits): RespValue;
export function parse(given: Uint8Array | string, limits?: RespLimits): RespValue {
  const found = parsePrefix(given as Uint8Array, limits);
  if (found === undefined) throw new ProtocolError("the message is cut short");
  if (found.rest.length > 0) throw new ProtocolError(`${found.rest.length} bytes are left over after the message`);
  return found.value;
}
