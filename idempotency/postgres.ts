// Idempotency keys in PostgreSQL, through the app's pool of `pg`.

import { setTimeout as delay } from "node:timers/promises";
import { type KeyStore, type StoredCall, SWEPT_AT_ONCE } from "./store.js";

/** What the store uses of a client of `pg`. */
export interface PostgresClient {
  /** Runs statements. */
  query(sql: string): Promise<unknown>;
  /** Gives the client back to its pool, or with true closes it. */
  release(destroy?: boolean): void;
  /** Listens for the loss of the connection. */
  on(event: "error", listener: () => void): unknown;
  /** Stops listening. */
  off(event: "error", listener: () => void): unknown;
}

/** What the store uses of a pool of `pg`. */
export interface PostgresPool<Client> {
  /** Lends a client. */
  connect(): Promise<Client>;
  /** It is not called. TypeScript needs it to find the type of the client. */
  connect(callback: never): void;
}

interface Answer {
  command: string;
  rows: Record<string, string | null>[];
}

/** Workers that start together take turns, since CREATE TABLE IF NOT EXISTS can fail beside another. */
const CREATE = `SELECT pg_advisory_xact_lock(hashtext('respack_keys'));
  CREATE TABLE IF NOT EXISTS respack_keys (
    id bytea PRIMARY KEY, format smallint NOT NULL, fingerprint bytea NOT NULL, reply bytea NOT NULL, expires_at timestamptz NOT NULL);
  CREATE INDEX IF NOT EXISTS respack_keys_expiry ON respack_keys (expires_at)`;

const SWEEP = `DELETE FROM respack_keys WHERE id IN (
  SELECT id FROM respack_keys WHERE expires_at <= now() LIMIT ${SWEPT_AT_ONCE} FOR UPDATE SKIP LOCKED) RETURNING format`;

const LONGEST_PAUSE_MS = 100;
const ignore = (): void => {};

// Statements with parameters cannot share a round trip, so values are written into the text. Each is a number or hexadecimal digits.
const bytea = (bytes: Uint8Array): string => `decode('${Buffer.from(bytes).toString("hex")}', 'hex')`;

class PostgresStore<Client extends PostgresClient> implements KeyStore<Client> {
  private tableMade: Promise<void> | undefined = undefined;

  constructor(private readonly pool: PostgresPool<Client>) {}

  /** Lends a client to `work`, which leaves no transaction open unless it throws. */
  private async withClient<Result>(work: (client: Client) => Promise<Result>): Promise<Result> {
    const client = await this.pool.connect();
    let isBroken = false;
    // A pool does not listen to a client that it has lent, and an error that nobody hears would end the worker.
    client.on("error", ignore);
    try {
      return await work(client);
    } catch (error) {
      await client.query("ROLLBACK").catch(() => (isBroken = true));
      throw error;
    } finally {
      if (!isBroken) client.off("error", ignore);
      client.release(isBroken);
    }
  }

  /** It looks first, so that a role which may not create tables can use one that a migration has made. */
  private makeTable(): Promise<void> {
    this.tableMade ??= this.withClient(async (client) => {
      const { rows } = (await client.query("SELECT to_regclass('respack_keys')::text AS name")) as Answer;
      if (rows[0].name === null) await client.query(CREATE);
    }).catch((error: unknown) => {
      this.tableMade = undefined;
      throw error;
    });
    return this.tableMade;
  }

  transaction<Result>(work: (tx: Client) => PromiseLike<Result>, signal?: AbortSignal): Promise<Result> {
    return this.withClient(async (client) => {
      signal?.throwIfAborted();
      await client.query("BEGIN");
      const result = await work(client);
      const { command } = (await client.query("COMMIT")) as Answer;
      if (command !== "COMMIT")
        throw new Error("the transaction was rolled back, since one of its statements had failed");
      return result;
    });
  }

  /** A repeat waits without a client, so that repeats cannot use up the pool that the first call may need. */
  async once(
    id: string,
    ttl: number,
    work: (tx: Client) => Promise<StoredCall>,
    signal?: AbortSignal,
  ): Promise<StoredCall> {
    await this.makeTable();
    for (let pause = 2; ; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
      const stored = await this.withClient((client) => {
        signal?.throwIfAborted();
        return this.tryOnce(client, Buffer.from(id, "hex"), ttl, work);
      });
      if (stored !== undefined) return stored;
      await delay(pause, undefined, { signal });
    }
  }

  /**
   * Gives undefined if another transaction holds the key. The lock only saves work: the primary key is what keeps two calls from committing.
   * The key's statements travel with BEGIN and COMMIT, so a key costs no round trip.
   */
  private async tryOnce(
    client: Client,
    id: Buffer,
    ttl: number,
    work: (tx: Client) => Promise<StoredCall>,
  ): Promise<StoredCall | undefined> {
    const [, lock, found] = (await client.query(
      `BEGIN; SELECT pg_try_advisory_xact_lock('${id.readBigInt64BE()}'::bigint)::text AS held;
      SELECT format::text, encode(fingerprint, 'hex') AS fingerprint, encode(reply, 'hex') AS reply, (expires_at > now())::text AS live
      FROM respack_keys WHERE id = ${bytea(id)}`,
    )) as Answer[];
    const [row] = found.rows as Record<string, string>[];
    if (row?.live === "true" || lock.rows[0].held !== "true") {
      await client.query("ROLLBACK");
      if (row?.live !== "true") return undefined;
      return {
        format: Number(row.format),
        fingerprint: Buffer.from(row.fingerprint, "hex"),
        reply: Buffer.from(row.reply, "hex"),
      };
    }
    const stored = await work(client);
    const values = [bytea(id), Number(stored.format), bytea(stored.fingerprint), bytea(stored.reply)];
    await client.query(
      `${row === undefined ? "" : `DELETE FROM respack_keys WHERE id = ${bytea(id)} AND expires_at <= now();`}
      INSERT INTO respack_keys (id, format, fingerprint, reply, expires_at)
      VALUES (${values.join(", ")}, clock_timestamp() + interval '1 millisecond' * ${Number(ttl)}); COMMIT`,
    );
    return stored;
  }

  async sweep(): Promise<boolean> {
    await this.makeTable();
    return this.withClient(async (client) => ((await client.query(SWEEP)) as Answer).rows.length === SWEPT_AT_ONCE);
  }
}

const stores = new WeakMap<object, KeyStore>();

/** Keeps keys in the table `respack_keys`, which it makes when it first needs it. A pool always gives the same store. */
export function postgresStore<Client extends PostgresClient>(pool: PostgresPool<Client>): KeyStore<Client> {
  if (typeof pool?.connect !== "function") throw new TypeError("postgresStore() takes a Pool of the package pg.");
  if (!stores.has(pool)) stores.set(pool, new PostgresStore(pool));
  return stores.get(pool) as KeyStore<Client>;
}
