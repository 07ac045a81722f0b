// Values that may or may not be promises. Work that is synchronous stays so, and touches no promise.

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === "object" && value !== null && typeof (value as PromiseLike<unknown>).then === "function";
}

/** Goes on with a value at once, or with a promise's value later. */
export function andThen<T, R>(value: T | PromiseLike<T>, next: (value: T) => R): R | Promise<Awaited<R>> {
  return isThenable(value) ? (Promise.resolve(value as PromiseLike<T>).then(next) as Promise<Awaited<R>>) : next(value);
}
