// Whether two calls have the same arguments. They do if the same bytes were sent, or if the validated values are equal.
// The first test holds for a schema whose default is random. The second holds for a repeat that comes as JSON, or with its keys in another order.

import { createHash, type Hash } from "node:crypto";
import { types } from "node:util";

const DIGEST_BYTES = 32;

function digestOf(value: unknown, open: Set<unknown>): string | undefined {
  const hash = createHash("sha256");
  return addTo(hash, value, open) ? hash.digest("hex") : undefined;
}

/** Says whether the value is plain data. An instance of a class may differ from another in ways that cannot be seen. */
function addTo(hash: Hash, value: unknown, open: Set<unknown>): boolean {
  const add = (kind: string, text: string): boolean => {
    hash.update(`${kind} ${JSON.stringify(text)} `);
    return true;
  };
  if (typeof value === "function" || typeof value === "symbol") return false;
  if (typeof value !== "object" || value === null) return add(typeof value, String(value));
  if (types.isDate(value)) return add("date", String(value.getTime()));
  if (types.isUint8Array(value)) return add("bytes", createHash("sha256").update(value).digest("hex"));
  if (open.has(value)) return false;
  open.add(value);
  try {
    if (Array.isArray(value))
      return add("list", String(value.length)) && value.every((item) => addTo(hash, item, open));
    if (types.isSet(value) || types.isMap(value)) {
      const digests = [...value].map((item) => digestOf(item, open));
      return !digests.includes(undefined) && add(types.isSet(value) ? "set" : "map", digests.sort().join());
    }
    if (Object.getPrototypeOf(Object.getPrototypeOf(value) ?? Object.prototype) !== null) return false;
    const entries = Object.entries(value).filter(([, field]) => field !== undefined);
    entries.sort(([a], [b]) => (a < b ? -1 : 1));
    return (
      add("object", String(entries.length)) &&
      entries.every(([key, field]) => add("key", key) && addTo(hash, field, open))
    );
  } finally {
    open.delete(value);
  }
}

/** The digest of what was sent, and then that of the values if they are plain data. */
export function fingerprintOf(sent: Uint8Array, args: unknown): Buffer {
  return Buffer.concat([sent, Buffer.from(digestOf(args, new Set()) ?? "", "hex")]);
}

export function isSameCall(fingerprint: Buffer, stored: Uint8Array): boolean {
  return [0, DIGEST_BYTES].some((at) => {
    const own = fingerprint.subarray(at, at + DIGEST_BYTES);
    return own.length > 0 && own.equals(stored.subarray(at, at + DIGEST_BYTES));
  });
}
