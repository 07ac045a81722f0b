// Text to UTF-8 and back. Short text is quickest in plain loops, since a call into Node costs more than they do.

import { generate } from "./generate.js";
import { readLong, writeLong } from "./utf8-long.js";

const SHORT = 48;
/** Up to this length a loop tells ASCII quicker than Node does, which needs a view of the bytes. */
const MEDIUM = 160;

const units = new Uint16Array(SHORT);

// One array for each length: a single fromCharCode call gives a flat string, and is quicker than a call into C++.
const shortCodes: number[][] = Array.from({ length: SHORT + 1 }, (_, length) => new Array<number>(length).fill(0));

type Reader = (bytes: Buffer, start: number, end: number) => string | undefined;

/** By length. Each is made when it is first needed, since making all would add 5 ms to the start of every process. */
const asciiReaders: (Reader | undefined)[] = new Array(SHORT + 1).fill(undefined);

/** For ASCII, a function for each length that passes the bytes as arguments is quicker still. It gives undefined for other bytes. */
function asciiReaderOf(length: number): Reader {
  const names = Array.from({ length }, (_, i) => `c${i}`);
  const reader = generate<Reader>(`function readAscii(bytes, at) {
    ${names.map((name, i) => `const ${name} = bytes[at + ${i}];`).join(" ")}
    return (${[0, ...names].join(" | ")}) < 0x80 ? String.fromCharCode(${names.join(", ")}) : undefined;
  }`);
  return reader ?? readWide;
}

/** Decodes the bytes, or gives undefined if they are not valid UTF-8. */
export function readUtf8(bytes: Buffer, start: number, end: number): string | undefined {
  const length = end - start;
  if (length > SHORT)
    return length <= MEDIUM && isAscii(bytes, start, end)
      ? bytes.toString("latin1", start, end)
      : readLong(bytes, start, end);
  asciiReaders[length] ??= asciiReaderOf(length);
  return asciiReaders[length](bytes, start, end) ?? readWide(bytes, start, end);
}

function isAscii(bytes: Buffer, start: number, end: number): boolean {
  let seen = bytes[end - 1] | bytes[end - 2] | bytes[end - 3];
  for (let i = start; i + 4 <= end; i += 4) seen |= bytes[i] | bytes[i + 1] | bytes[i + 2] | bytes[i + 3];
  return seen < 0x80;
}

/** Like `readUtf8`, and quicker for bytes that are not all ASCII. */
export function readWide(bytes: Buffer, start: number, end: number): string | undefined {
  if (end - start > SHORT) return readLong(bytes, start, end);
  const count = toUnits(bytes, start, end);
  if (count < 0) return undefined;
  const codes = shortCodes[count];
  for (let i = 0; i < count; i++) codes[i] = units[i];
  return String.fromCharCode.apply(null, codes);
}

/** Decodes into `units` and gives their count, or -1 for invalid UTF-8. */
function toUnits(bytes: Buffer, start: number, end: number): number {
  let count = 0;
  let i = start;
  while (i < end) {
    const first = bytes[i];
    if (first < 0x80) {
      units[count++] = first;
      i++;
    } else if (first >= 0xf0) {
      if (i + 4 > end) return -1;
      const b = bytes[i + 1] ^ 0x80;
      const c = bytes[i + 2] ^ 0x80;
      const d = bytes[i + 3] ^ 0x80;
      const offset = (((first & 0x0f) << 18) | (b << 12) | (c << 6) | d) - 0x10000;
      if ((b | c | d) > 0x3f || offset >> 20 !== 0) return -1;
      units[count++] = 0xd800 | (offset >> 10);
      units[count++] = 0xdc00 | (offset & 0x3ff);
      i += 4;
    } else if (first >= 0xe0) {
      if (i + 3 > end) return -1;
      const b = bytes[i + 1] ^ 0x80;
      const c = bytes[i + 2] ^ 0x80;
      const code = ((first & 0x0f) << 12) | (b << 6) | c;
      if ((b | c) > 0x3f || code < 0x800 || (code & 0xf800) === 0xd800) return -1;
      units[count++] = code;
      i += 3;
    } else {
      if (i + 2 > end) return -1;
      const b = bytes[i + 1] ^ 0x80;
      if (first < 0xc2 || b > 0x3f) return -1;
      units[count++] = ((first & 0x1f) << 6) | b;
      i += 2;
    }
  }
  return count;
}

/** Encodes at `start`, where three bytes for each UTF-16 unit must be free, and gives the end. Lone surrogates become U+FFFD. */
export function writeUtf8(text: string, bytes: Buffer, view: DataView, start: number): number {
  const length = text.length;
  if (length > SHORT) return writeLong(text, bytes, start);
  let at = start;
  for (let i = 0; i < length; i++) {
    let code = text.charCodeAt(i);
    if (code < 0x80) {
      bytes[at++] = code;
      continue;
    }
    if (code < 0x800) {
      view.setUint16(at, 0xc080 | ((code << 2) & 0x1f00) | (code & 0x3f));
      at += 2;
      continue;
    }
    if ((code & 0xf800) === 0xd800) {
      const low = i + 1 < length ? text.charCodeAt(i + 1) : 0;
      if (code < 0xdc00 && (low & 0xfc00) === 0xdc00) {
        const point = 0x10000 + ((code & 0x3ff) << 10) + (low & 0x3ff);
        const spread = ((point << 6) & 0x07000000) | ((point << 4) & 0x3f0000) | ((point << 2) & 0x3f00);
        view.setInt32(at, 0xf0808080 | spread | (point & 0x3f));
        at += 4;
        i++;
        continue;
      }
      code = 0xfffd;
    }
    view.setUint16(at, 0xe080 | ((code >> 4) & 0x0f00) | ((code >> 6) & 0x3f));
    view.setUint8(at + 2, 0x80 | (code & 0x3f));
    at += 3;
  }
  return at;
}
