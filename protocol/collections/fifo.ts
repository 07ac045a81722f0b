/** A queue whose `shift` takes constant time, which an array's does not once it is long. */
export class Fifo<T> {
  private items: (T | undefined)[] = [];
  private head = 0;
  length = 0;

  get first(): T | undefined {
    return this.length === 0 ? undefined : this.items[this.head];
  }

  get last(): T | undefined {
    return this.length === 0 ? undefined : this.items[this.head + this.length - 1];
  }

  /** Takes the last item away. */
  pop(): void {
    if (this.length > 0) this.items[this.head + --this.length] = undefined;
  }

  push(item: T): void {
    this.items[this.head + this.length++] = item;
  }

  shift(): T | undefined {
    if (this.length === 0) return undefined;
    const item = this.items[this.head];
    this.items[this.head++] = undefined;
    this.length--;
    if (this.length === 0 && this.head <= 64) this.head = 0;
    else if (this.head > 64 && this.head > this.length) {
      this.items = this.toArray();
      this.head = 0;
    }
    return item;
  }

  toArray(): T[] {
    return this.items.slice(this.head, this.head + this.length) as T[];
  }
}
