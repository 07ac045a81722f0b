const FIRST_SLOTS = 16;
/** An empty table that a burst has made larger than this starts afresh. */
const MOST_IDLE_SLOTS = 1024;

/**
 * The calls in flight, by ids that mostly count up. An id's last bits choose its slot, so a call that comes and goes leaves
 * nothing behind. A `Map` leaves its old tables, which keep finished calls and their results alive until a full collection.
 */
export class IdTable<Item extends { readonly id: number }> {
  size = 0;
  private slots: (Item | undefined)[] = new Array(FIRST_SLOTS).fill(undefined);
  /** The items whose slots later items have taken. */
  private displaced: Map<number, Item> | undefined = undefined;

  get(id: number): Item | undefined {
    const item = this.slots[id & (this.slots.length - 1)];
    return item?.id === id ? item : this.displaced?.get(id);
  }

  /** The item's id must not be in the table, and must not change while the item is. */
  add(item: Item): void {
    if (++this.size * 2 > this.slots.length) this.resize(this.slots.length * 2);
    this.place(item);
  }

  private place(item: Item): void {
    const slot = item.id & (this.slots.length - 1);
    const earlier = this.slots[slot];
    if (earlier !== undefined) this.displaced = (this.displaced ?? new Map()).set(earlier.id, earlier);
    this.slots[slot] = item;
  }

  private resize(count: number): void {
    const old = this.slots;
    this.slots = new Array(count).fill(undefined);
    for (const item of old) if (item !== undefined) this.place(item);
  }

  delete(id: number): boolean {
    const slot = id & (this.slots.length - 1);
    if (this.slots[slot]?.id === id) this.slots[slot] = undefined;
    else if (!this.displaced?.delete(id)) return false;
    else if (this.displaced.size === 0) this.displaced = undefined;
    if (--this.size === 0 && this.slots.length > MOST_IDLE_SLOTS) this.clear();
    return true;
  }

  clear(): void {
    this.slots = new Array(FIRST_SLOTS).fill(undefined);
    this.displaced = undefined;
    this.size = 0;
  }

  /** A copy, in the order of the ids. */
  toArray(): Item[] {
    const placed = this.slots.filter((item) => item !== undefined);
    return [...(this.displaced?.values() ?? []), ...placed].sort((a, b) => a.id - b.id);
  }
}
