// respack/idempotency: keys that make a retried write happen once.

export { type Idempotency, type IdempotencyOptions, idempotency, type OnceContext } from "./plugin.js";
export { postgresStore } from "./postgres.js";
export { sqliteStore } from "./sqlite.js";
export type { KeyStore, StoredCall } from "./store.js";
