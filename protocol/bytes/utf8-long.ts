// Long text to UTF-8 and back, by Node or by the SIMD routines of utf8.wat, whichever is quicker.
// The routines are at their best on runs of wide characters: on Node 20 they read emoji or Chinese in a tenth of the
// time, and write them in a little over half. Where widths alternate, as in French or Russian, they beat only toString before Node 24.

import { isAscii, isUtf8 } from "node:buffer";
import { copyBytes } from "./slabs.js";
import { UTF8_MODULE } from "./utf8-module.js";

interface Routines {
  memory: Buffer;
  /** Where UTF-8 stands in the memory. UTF-16 stands at its start. */
  bytesAt: number;
  decode(length: number): number;
  encode(count: number): number;
}

// Node's types leave this global to the DOM's.
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (
    module: object,
  ) => { exports: Pick<Routines, "decode" | "encode"> & { memory: { buffer: ArrayBuffer }; bytes: { value: number } } };
};

/** How many bytes or units are converted at a time. The module's memory is laid out for this many. */
const PIECE = 32768;

const SLOW_TO_STRING = Number.parseInt(process.versions.node, 10) < 24;

let loaded: Routines | null | undefined;

/** Gives null where there is no WebAssembly, no SIMD, or no address space for its memory. */
function load(): Routines | null {
  try {
    const { memory, bytes, decode, encode } = new WebAssembly.Instance(
      new WebAssembly.Module(Buffer.from(UTF8_MODULE, "base64")),
    ).exports;
    return { memory: Buffer.from(memory.buffer), bytesAt: bytes.value, decode, encode };
  } catch {
    return null;
  }
}

function routines(): Routines | null {
  if (loaded === undefined) loaded = load();
  return loaded;
}

export function readLong(bytes: Buffer, start: number, end: number): string | undefined {
  if (bytes[start] < 0x80 && isAscii(bytes.subarray(start, end))) return bytes.toString("latin1", start, end);
  const simd = SLOW_TO_STRING || hasFewAsciiBytes(bytes, start, end) ? routines() : null;
  if (simd === null) return isUtf8(bytes.subarray(start, end)) ? bytes.toString("utf8", start, end) : undefined;
  let text = "";
  for (let from = start; from < end; ) {
    let to = Math.min(from + PIECE, end);
    for (let back = 0; back < 3 && to < end && (bytes[to] & 0xc0) === 0x80; back++) to--;
    copyBytes(bytes, from, to, simd.memory, simd.bytesAt);
    const count = simd.decode(to - from);
    if (count < 0) return undefined;
    text += simd.memory.toString("utf16le", 0, count * 2);
    from = to;
  }
  return text;
}

export function writeLong(text: string, bytes: Buffer, at: number): number {
  const simd = isMostlyWide(text) ? routines() : null;
  if (simd === null) return at + bytes.write(text, at, "utf8");
  let end = at;
  for (let from = 0; from < text.length; ) {
    let count = simd.memory.write(from === 0 ? text : text.slice(from), 0, PIECE * 2, "utf16le") >> 1;
    if (from + count < text.length && (text.charCodeAt(from + count - 1) & 0xfc00) === 0xd800) count--;
    const length = simd.encode(count);
    copyBytes(simd.memory, simd.bytesAt, simd.bytesAt + length, bytes, end);
    end += length;
    from += count;
  }
  return end;
}

// These two only pick the quicker way: either is right for any text.

function isMostlyWide(text: string): boolean {
  const step = (text.length >> 4) | 1;
  for (let i = 0; i < text.length; i += step) if (text.charCodeAt(i) < 0x800) return false;
  return true;
}

function hasFewAsciiBytes(bytes: Buffer, start: number, end: number): boolean {
  const step = ((end - start) >> 5) | 1;
  for (let i = start; i < end; i += step) if (bytes[i] < 0x80) return false;
  return true;
}
