// A stream's items in storage.
//
//   m tag id s item's id  → its fields and values, each after its size
//
// The entry's value has the last id that was added, and then the last that was trimmed off. Ids only grow, so the rows
// that were trimmed off can wait in the trash.

import { take } from "../../storage/sequences.js";
import { keyOf } from "../../storage/storage.js";
import { AT_ONCE } from "../../storage/trash.js";
import type { Keyspace } from "./keyspace.js";
import type { Entry } from "./rows.js";

/** The milliseconds in the upper 64 bits, and the sequence number in the lower. */
export type Id = bigint;
export const LAST_SEQUENCE: bigint = 2n ** 64n - 1n;
export const LAST_ID: Id = 2n ** 128n - 1n;
const ID_SIZE = 16;

export interface Item {
  id: Id;
  packed: Buffer;
}

const bytesOf = (id: Id): Buffer => Buffer.from(id.toString(16).padStart(2 * ID_SIZE, "0"), "hex");
const idAt = (bytes: Buffer, at: number): Id => (bytes.readBigUInt64BE(at) << 64n) | bytes.readBigUInt64BE(at + 8);

export function* fieldsOf({ packed }: Item): Generator<Buffer> {
  for (let at = 0; at < packed.length; ) {
    const end = at + 6 + packed.readUIntBE(at, 6);
    yield packed.subarray(at + 6, end);
    at = end;
  }
}

export class StreamLog {
  lastId: Id = 0n;
  private trimmedTo: Id = 0n;
  private readonly prefix: Buffer;

  constructor(
    private readonly keys: Keyspace,
    readonly entry: Entry,
  ) {
    this.prefix = keyOf(keys.prefixOf(entry), "s");
    if (entry.value.length > 0) [this.lastId, this.trimmedTo] = [idAt(entry.value, 0), idAt(entry.value, ID_SIZE)];
  }

  private rowOf(id: Id): Buffer {
    return keyOf(this.prefix, bytesOf(id));
  }

  /** Both bounds are included. */
  *items(low: Id = 0n, high: Id = LAST_ID, down = false): Generator<Item> {
    const { storage } = this.keys;
    const first = low > this.trimmedTo ? low : this.trimmedTo + 1n;
    if (first > high) return;
    const rows = down ? storage.rowsDown(this.prefix, this.rowOf(high)) : storage.rows(this.prefix, this.rowOf(first));
    for (const { key, value } of rows) {
      const id = idAt(key, this.prefix.length);
      if (id < first || id > high) return;
      yield { id, packed: value };
    }
  }

  add(id: Id, fields: Buffer[]): void {
    this.keys.storage.put(this.rowOf(id), Buffer.concat(fields.map((field) => keyOf(field.length, field))));
    this.lastId = id;
    this.entry.size++;
  }

  /** Says whether it was there. */
  remove(id: Id): boolean {
    const found = id > this.trimmedTo && this.keys.storage.has(this.rowOf(id));
    if (found) this.keys.storage.remove(this.rowOf(id));
    this.entry.size -= Number(found);
    return found;
  }

  /** It walks in from both ends, and so costs what the smaller part does. */
  countBelow(id: Id): number {
    const fromTop = this.items(0n, LAST_ID, true);
    let walked = 0;
    for (const low of this.items()) {
      if (low.id >= id) break;
      if (fromTop.next().value.id < id) return this.entry.size - walked;
      walked++;
    }
    return walked;
  }

  /** Takes off the oldest items, of which there must be `count`. */
  trim(count: number): void {
    const { keys, entry } = this;
    const kept = entry.size - count;
    const fromTop = count > AT_ONCE && kept < count;
    for (const { id } of take(this.items(0n, LAST_ID, fromTop), fromTop ? kept + 1 : count)) {
      if (count <= AT_ONCE) keys.storage.remove(this.rowOf(id));
      this.trimmedTo = id;
    }
    entry.size = kept;
    if (count > AT_ONCE) keys.databases.trash.discard(keys.prefixOf(entry), keys.rangeOf(this.current()));
  }

  save(): void {
    this.keys.save(this.current());
  }

  private current(): Entry {
    return { ...this.entry, value: keyOf(bytesOf(this.lastId), bytesOf(this.trimmedTo)) };
  }
}
