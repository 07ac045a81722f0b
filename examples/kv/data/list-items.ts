// A list's items. Their positions have no gaps, so an index costs one look-up. After a change the list is still to be saved.

import { map, take } from "../../storage/sequences.js";
import { keyOf } from "../../storage/storage.js";
import { AT_ONCE } from "../../storage/trash.js";
import type { Keyspace } from "./keyspace.js";
import type { Entry } from "./rows.js";

export type End = "LEFT" | "RIGHT";

/** Up to `count` items, from the one that lies `skip` places from an end on towards the other end. */
export function itemsOf(
  keys: Keyspace,
  list: Entry | undefined,
  end: End = "LEFT",
  skip = 0,
  count: number = Number.POSITIVE_INFINITY,
): Iterable<Buffer> {
  if (list === undefined || skip >= list.size) return [];
  const { storage } = keys;
  const prefix = keys.prefixOf(list);
  const first = keyOf(prefix, list.head + indexFrom(list, end, skip));
  const rows = end === "LEFT" ? storage.rows(prefix, first) : storage.rowsDown(prefix, first);
  return map(take(rows, Math.min(count, list.size - skip)), ({ value }) => value);
}

/** The index of the item that lies `distance` places from an end. */
export const indexFrom = (list: Entry, end: End, distance: number): number =>
  end === "LEFT" ? distance : list.size - 1 - distance;

/** The index may be just outside the list. */
export function setItem(keys: Keyspace, list: Entry, index: number, value: Buffer): void {
  keys.storage.put(keyOf(keys.prefixOf(list), list.head + index), value);
}

export function grow(list: Entry, end: End, by: number): void {
  list.size += by;
  if (end === "LEFT") list.head -= by;
}

/** Takes items off an end. Many are left to the trash. */
export function cut(keys: Keyspace, list: Entry, end: End, count: number): void {
  const prefix = keys.prefixOf(list);
  if (count <= AT_ONCE)
    for (let i = 0; i < count; i++) keys.storage.remove(keyOf(prefix, list.head + indexFrom(list, end, i)));
  grow(list, end, -count);
  if (count <= AT_ONCE) return;
  keys.databases.trash.discard(prefix, keys.rangeOf(list));
  list.trimmed = true;
}
