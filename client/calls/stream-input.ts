// The input of a command that receives a stream.

import { ignore } from "../ignore.js";

/**
 * Starts to read an async input at once. A Node stream or a readline interface that nobody listens to
 * would throw its error at the process, or lose its lines, while the server is being asked for a cursor.
 */
export function primed(input: unknown): unknown {
  const source = input as Partial<AsyncIterable<unknown>> & { destroy?(): void };
  const iterator = source?.[Symbol.asyncIterator]?.();
  if (iterator === undefined) return input;
  let first: Promise<IteratorResult<unknown>> | undefined = Promise.resolve(iterator.next());
  first.catch(ignore);
  const next = (): Promise<IteratorResult<unknown>> => {
    const result = first ?? iterator.next();
    first = undefined;
    return result;
  };
  const release = async (): Promise<IteratorResult<unknown>> => {
    // Without this, a Node stream's iterator would wait for its next chunk before it returned.
    source.destroy?.();
    await iterator.return?.();
    return { done: true, value: undefined };
  };
  const reader: AsyncIterableIterator<unknown> = { next, return: release, [Symbol.asyncIterator]: () => reader };
  return reader;
}
