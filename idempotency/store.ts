// What the plugin needs of a database.

/** The format of a stored key. Each row records its own, so that old and new code can share a table during a deploy. */
export const KEY_FORMAT = 1;

/** What is kept of a call that has committed. */
export interface StoredCall {
  /** The format in which the other two fields are written. */
  readonly format: number;
  /** Tells whether a repeat has the same arguments. */
  readonly fingerprint: Uint8Array;
  /** The result, as msgpack. */
  readonly reply: Uint8Array;
}

/** A database that keeps idempotency keys. `signal` ends the waiting for a transaction, but never a transaction that has begun. */
export interface KeyStore<Tx = unknown> {
  /** Runs `work` in a transaction, which commits if `work` resolves. */
  transaction<Result>(work: (tx: Tx) => PromiseLike<Result>, signal?: AbortSignal): Promise<Result>;
  /**
   * Waits until no transaction of any process holds `id`, and gives what is stored under it. If nothing is, or that has expired, it runs
   * `work` in a transaction, and stores the outcome for `ttl` milliseconds in that same transaction. `id` is 64 hexadecimal digits.
   */
  once(id: string, ttl: number, work: (tx: Tx) => Promise<StoredCall>, signal?: AbortSignal): Promise<StoredCall>;
  /** Deletes some of the keys that have expired, and says whether there may be more. */
  sweep(): Promise<boolean>;
}

/** How many keys one `sweep` deletes, so that it holds no lock for long. */
export const SWEPT_AT_ONCE = 1000;
