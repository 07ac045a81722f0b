// Lazy forms of the array methods, which iterators do not have in Node 20. A key's items are never all in memory.

export function* map<T, U>(items: Iterable<T>, change: (item: T) => U): Generator<U> {
  for (const item of items) yield change(item);
}

export function* flatMap<T, U>(items: Iterable<T>, change: (item: T) => Iterable<U>): Generator<U> {
  for (const item of items) yield* change(item);
}

export function* filter<T>(items: Iterable<T>, keep: (item: T) => unknown): Generator<T> {
  for (const item of items) if (keep(item)) yield item;
}

export function* take<T>(items: Iterable<T>, most: number): Generator<T> {
  let left = most;
  if (left <= 0) return;
  for (const item of items) {
    yield item;
    if (--left === 0) return;
  }
}

export function lengthOf(items: Iterable<unknown>): number {
  let length = 0;
  for (const _item of items) length++;
  return length;
}
