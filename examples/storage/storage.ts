// What the key-value store and the queue need of a database: ordered bytes, and writes that last.

export interface Row {
  key: Buffer;
  value: Buffer;
}

export interface Storage {
  /** Inside `write`: what is to run just before the commit. Each transaction has a new set. */
  readonly beforeCommit: Set<() => void> | undefined;
  get(key: Buffer): Buffer | undefined;
  /** Cheaper than `get` where the value is large. */
  has(key: Buffer): boolean;
  /** The rows whose keys start with `prefix`, which is not empty, in order, from the key `from` on. Those already given may be changed on the way. */
  rows(prefix: Buffer, from?: Buffer): Iterable<Row>;
  /** Only inside `write`. A key is at most 480 bytes long. Neither a value given here nor one that was read may be changed. */
  put(key: Buffer, value: Buffer): void;
  remove(key: Buffer): void;
  /** Runs `work` on everything that any worker has written so far. */
  read<T>(work: () => T): T;
  /**
   * Runs `work` alone among all workers, and gives its result once what it wrote is synced to disk. Inside another
   * `write` it runs at once. `work` may throw an `RpcError` before it has changed anything.
   */
  write<T>(work: () => T): T | Promise<T>;
  close(): Promise<void>;
}

/** Joins the parts of a key. A string is Latin-1, and a number takes six bytes, so that keys sort by it. */
export function keyOf(...parts: (string | number | Buffer)[]): Buffer {
  let size = 0;
  for (const part of parts) size += typeof part === "number" ? 6 : part.length;
  const key = Buffer.allocUnsafe(size);
  let at = 0;
  for (const part of parts) {
    if (typeof part === "number") at = key.writeUIntBE(part, at, 6);
    // The strings are short, and `write` is a call out of JavaScript.
    else if (typeof part === "string") for (let i = 0; i < part.length; i++) key[at++] = part.charCodeAt(i);
    else {
      key.set(part, at);
      at += part.length;
    }
  }
  return key;
}

export function removeAll(storage: Storage, prefix: Buffer): void {
  for (const { key } of storage.rows(prefix)) storage.remove(key);
}

/**
 * Marks a new store with its kind and format version, and refuses any other. A store's first write goes to lmdb itself.
 * So must a new version, if it changes the journal: older code has to find it without reading that.
 */
export async function claimFormat(storage: Storage, kind: string, version: number): Promise<void> {
  const key = keyOf("format");
  const found = await storage.write(() => {
    if (storage.get(key) === undefined) storage.put(key, Buffer.from(JSON.stringify({ kind, version })));
    return JSON.parse(String(storage.get(key))) as { kind: string; version: number };
  });
  if (found.kind !== kind) throw new Error(`the folder holds a ${found.kind} store, not a ${kind} store`);
  if (found.version > version)
    throw new Error(`the store is in format ${found.version}, and this version reads up to ${version}`);
}
