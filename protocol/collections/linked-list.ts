/** An item's place in a `LinkedList`. */
export class Link<T> {
  previous: Link<T> | undefined = undefined;
  next: Link<T> | undefined = undefined;

  constructor(
    readonly item: T,
    private list: LinkedList<T> | undefined,
  ) {}

  /** Takes the item out of its list, and says whether it was still there. */
  leave(): boolean {
    const { list, previous, next } = this;
    if (list === undefined) return false;
    if (previous === undefined) list.head = next;
    else previous.next = next;
    if (next === undefined) list.tail = previous;
    else next.previous = previous;
    list.length--;
    this.list = undefined;
    this.previous = undefined;
    this.next = undefined;
    return true;
  }
}

/** A queue that any item can leave in constant time, as a call does when it is cancelled. */
export class LinkedList<T> {
  head: Link<T> | undefined = undefined;
  tail: Link<T> | undefined = undefined;
  length = 0;

  push(item: T): Link<T> {
    const link = new Link(item, this);
    link.previous = this.tail;
    if (this.tail === undefined) this.head = link;
    else this.tail.next = link;
    this.tail = link;
    this.length++;
    return link;
  }

  *[Symbol.iterator](): Generator<T> {
    for (let link = this.head; link !== undefined; link = link.next) yield link.item;
  }
}
