// Most strings are short and ASCII. Making each from its bytes costs a call into Node or a call with an argument for each byte,
// and slicing it out of a longer string costs a third of that. A slice may keep the longer string alive, so that is kept short.

import { readUtf8, readWide } from "./utf8.js";

const WINDOW_BYTES = 1024;
const LONGEST_SLICE = 256;
/** With fewer bytes than this after a string, too few strings can follow to pay for a window. */
const LEAST_REST = 64;

/** A part of one encoded value, as Latin-1. */
export class TextWindow {
  private text = "";
  private start = 0;
  private end = 0;

  /** Must be called before the strings of another value are read. */
  close(): void {
    this.end = 0;
  }

  /** Does what `readUtf8` does. `view` shows `bytes`, and the value ends at `limit`. */
  read(bytes: Buffer, view: DataView, start: number, end: number, limit: number): string | undefined {
    if (end - start > LONGEST_SLICE) return readUtf8(bytes, start, end);
    if (!isAscii(bytes, view, start, end)) return readWide(bytes, start, end);
    if (end > this.end || start < this.start) {
      if (limit - end < LEAST_REST) return readUtf8(bytes, start, end);
      this.start = start;
      this.end = Math.min(start + WINDOW_BYTES, limit);
      this.text = bytes.toString("latin1", start, this.end);
    }
    return this.text.substring(start - this.start, end - this.start);
  }
}

function isAscii(bytes: Buffer, view: DataView, start: number, end: number): boolean {
  let seen = 0;
  if (end - start < 4) for (let at = start; at < end; at++) seen |= bytes[at];
  else {
    seen = view.getInt32(end - 4, true);
    for (let at = start; at < end - 4; at += 4) seen |= view.getInt32(at, true);
  }
  return (seen & 0x80808080) === 0;
}
