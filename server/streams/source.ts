// What a streaming handler has returned, as something that can be closed even while it waits for its next item.

export interface Source {
  next(): IteratorResult<unknown> | Promise<IteratorResult<unknown>>;
  /** It may be called again, and then gives the same promise. */
  close(): Promise<unknown>;
}

type Items = Partial<AsyncIterable<unknown> & Iterable<unknown>> & { pipe?: unknown; destroy?: unknown };

function sourceWith(next: Source["next"], close: () => unknown): Source {
  let closed: Promise<unknown> | undefined;
  return { next, close: () => (closed ??= Promise.resolve().then(close)) };
}

/** The iterators of Node's streams and of web streams hold `return` back until an item comes. So the stream itself is ended. */
export function sourceOf(given: unknown): Source {
  if (given instanceof ReadableStream) {
    const reader = given.getReader();
    return sourceWith(
      () => reader.read() as Promise<IteratorResult<unknown>>,
      () => reader.cancel(),
    );
  }
  const items = (typeof given === "object" ? given : undefined) as Items | undefined;
  const iterator = items?.[Symbol.asyncIterator]?.() ?? items?.[Symbol.iterator]?.();
  if (items === undefined || iterator === undefined)
    throw new TypeError("the handler of a command with .yields() must be a generator, or return an iterable");
  const { pipe, destroy } = items;
  if (typeof pipe !== "function" || typeof destroy !== "function")
    return sourceWith(
      () => iterator.next(),
      () => iterator.return?.(),
    );
  let destroyed = false;
  const endIfDestroyed = (error: unknown): IteratorResult<unknown> => {
    if (destroyed) return { done: true, value: undefined };
    throw error;
  };
  return sourceWith(
    () => Promise.resolve(iterator.next()).catch(endIfDestroyed),
    () => {
      destroyed = true;
      // A stream that nobody has read yet has no listener for an error that is on its way.
      (given as Partial<NodeJS.EventEmitter>).on?.("error", () => {});
      destroy.call(items);
      return iterator.return?.();
    },
  );
}
