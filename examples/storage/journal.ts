// A file of the latest transactions. Each is one record, and so one sync of a page or two:
//
//   record: stamp (8 bytes), CRC-32 of the rest (4), size of the changes (4), changes
//   change: size of the key (2), size of the value or -1 for a removal (4), key, value
//
// The file is written over again and again. A record counts only if it bears the stamp of the present round, which is
// random so that no stored value can pass for a record. The first one that does not count is the end. There the
// stamp and eight zeros stand, for as long as the round lasts: a reader who finds them knows that it has missed nothing.
// This mark is written only after the sync, so whatever stands before a stamp was once whole on disk.
//
// A record may share a sector with the one before. The disk must not harm those earlier bytes when the power fails.

import { closeSync, constants, existsSync, fdatasyncSync, fsyncSync, openSync, readSync, writeSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { crc32 } from "node:zlib";

export const STAMP_SIZE = 8;
const HEAD = 16;
/** A larger journal saves little more, and makes the pause at the end of a round longer. */
const CAPACITY = 1 << 20;

/** A commit that failed, and could not be taken back either. */
export class InDoubt extends Error {}

function syncFolder(path: string): void {
  try {
    const listing = openSync(path, "r");
    fsyncSync(listing);
    closeSync(listing);
  } catch (error) {
    // One that may not be listed is not new.
    if ((error as NodeJS.ErrnoException).code !== "EACCES") throw error;
  }
}

export class Journal {
  private readonly path: string;
  private readonly file: number;
  /** The record that is being made. */
  private readonly draft: Buffer = Buffer.alloc(CAPACITY + HEAD);
  private drafted = HEAD;
  private readonly head: Buffer = Buffer.alloc(HEAD);
  private readonly endMark: Buffer = Buffer.alloc(HEAD);
  private end = 0;
  /** Undefined until a round is begun. */
  stamp: Buffer | undefined = undefined;

  /** `used` says whether the store has had a journal, which must then still be there. */
  constructor(folder: string, used: boolean) {
    this.path = resolve(folder, "journal");
    if (used && !existsSync(this.path))
      throw new Error(`${this.path} is missing, and had the latest writes. To go on without them, create it empty`);
    this.file = openSync(this.path, constants.O_RDWR | constants.O_CREAT, 0o664);
    if (used || process.platform === "win32") return;
    // A new file or folder is not sure to outlast a power cut until the folder that lists it is synced.
    for (const parent of [folder, dirname(resolve(folder))]) syncFolder(parent);
  }

  /** Goes to the start of a round, and drops the draft. */
  rewind(stamp: Buffer | undefined): void {
    this.stamp = stamp;
    stamp?.copy(this.endMark);
    this.end = 0;
    this.drafted = HEAD;
  }

  /** Whether the round is still on, and all of its records have been read. */
  isCurrent(): boolean {
    if (readSync(this.file, this.head, 0, HEAD, this.end) < HEAD) this.head.fill(0xff);
    return this.stamp !== undefined && this.head.equals(this.endMark);
  }

  /** Reads on to the end. Nobody may be writing. */
  replay(apply: (key: Buffer, value: Buffer | undefined) => void): void {
    const start = this.end;
    while (!this.isCurrent()) {
      const record = this.readRecord();
      if (record === undefined) {
        this.checkRest();
        // The last record's writer may have died before its sync, and answers are about to rest on it.
        if (this.end > start) fdatasyncSync(this.file);
        return;
      }
      for (let at = HEAD; at < record.length; ) {
        const keyEnd = at + 6 + record.readUInt16BE(at);
        const size = record.readInt32BE(at + 2);
        apply(record.subarray(at + 6, keyEnd), size < 0 ? undefined : record.subarray(keyEnd, keyEnd + size));
        at = keyEnd + Math.max(size, 0);
      }
      this.end += record.length;
    }
  }

  /** The record whose head `isCurrent` has just read, if it counts. */
  private readRecord(): Buffer | undefined {
    if (this.stamp?.compare(this.head, 0, STAMP_SIZE) !== 0) return undefined;
    const record = Buffer.alloc(Math.min(HEAD + this.head.readUInt32BE(12), CAPACITY));
    readSync(this.file, record, 0, record.length, this.end);
    return record.readUInt32BE(8) === crc32(record.subarray(12)) ? record : undefined;
  }

  /** Throws unless what could not be read is the very end, which a crash may have torn. */
  private checkRest(): void {
    if (this.stamp === undefined) return;
    const rest = Buffer.allocUnsafe(CAPACITY + HEAD);
    const size = readSync(this.file, rest, 0, rest.length, this.end + HEAD);
    if (rest.subarray(0, size).includes(this.stamp))
      throw new Error(
        `${this.path} is damaged. To go on without the writes from there on, cut it to ${this.end} bytes`,
      );
  }

  /** Adds a change to the draft, and says whether there was room for it. */
  add(key: Buffer, value: Buffer | undefined): boolean {
    const { draft, drafted } = this;
    const next = drafted + 6 + key.length + (value?.length ?? 0);
    if (this.stamp === undefined || this.end + next > CAPACITY) return false;
    draft.writeUInt16BE(key.length, drafted);
    draft.writeInt32BE(value?.length ?? -1, drafted + 2);
    draft.set(key, drafted + 6);
    if (value !== undefined) draft.set(value, drafted + 6 + key.length);
    this.drafted = next;
    return true;
  }

  /** Writes the draft and syncs it. */
  commit(): void {
    if (this.drafted === HEAD || this.stamp === undefined) return;
    const record = this.draft.subarray(0, this.drafted);
    this.drafted = HEAD;
    record.set(this.stamp);
    record.writeUInt32BE(record.length - HEAD, 12);
    record.writeUInt32BE(crc32(record.subarray(12)), 8);
    // The zeros take the place of the mark, so that a full disk is found out now.
    const size = record.length + HEAD;
    this.draft.fill(0, record.length, size);
    let written = 0;
    try {
      while (written < size) written += writeSync(this.file, this.draft, written, size - written, this.end + written);
      fdatasyncSync(this.file);
    } catch (error) {
      if (written >= record.length) this.erase(error as Error);
      throw error;
    }
    this.end += record.length;
    this.mark(true);
  }

  /** Takes back a record whose writers are told that it failed, so that nobody comes to read it. */
  private erase(cause: Error): void {
    try {
      writeSync(this.file, Buffer.alloc(HEAD), 0, HEAD, this.end);
      fdatasyncSync(this.file);
    } catch {
      throw new InDoubt(cause.message);
    }
  }

  /** Marks the end, or takes the mark away so that every reader looks again. Nobody else may be writing. */
  mark(current: boolean): void {
    try {
      writeSync(this.file, current ? this.endMark : Buffer.alloc(HEAD), 0, HEAD, this.end);
    } catch (error) {
      // On a full disk, reading goes on without a mark.
      if (!current && this.isCurrent()) throw error;
    }
  }

  close(): void {
    closeSync(this.file);
  }
}
