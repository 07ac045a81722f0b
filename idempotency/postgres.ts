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
const bytea = (bytes: Uint8Array): string => `E'\\\\x${Buffer.from(bytes).toString("hex")}'`;

/** Gives undefined for a key that has expired. The columns are text, since an app may have replaced the parsers of other types. */
async function read(client: PostgresClient, key: string): Promise<StoredCall | undefined> {
  const { rows } = (await client.query(
    `SELECT format::text, encode(fingerprint, 'hex') AS fingerprint, encode(reply, 'hex') AS reply
    FROM respack_keys WHERE id = ${key} AND expires_at > now()`,
  )) as { rows: Record<string, string>[] };
  const [row] = rows;
  return (
    row && {
      format: Number(row.format),
      fingerprint: Buffer.from(row.fingerprint, "hex"),
      reply: Buffer.from(row.reply, "hex"),
    }
  );
}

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
    const key = bytea(id);
    // Planning is most of what these cost, so they ask only whether there is a row.
    const [, lock, found] = (await client.query(
      `BEGIN; SELECT WHERE pg_try_advisory_xact_lock('${id.readBigInt64BE()}'::bigint); SELECT FROM respack_keys WHERE id = ${key}`,
    )) as Answer[];
    const earlier = found.rows.length === 0 ? undefined : await read(client, key);
    if (earlier !== undefined || lock.rows.length === 0) {
      await client.query("ROLLBACK");
      return earlier;
    }
    if (found.rows.length > 0) await client.query(`DELETE FROM respack_keys WHERE id = ${key} AND expires_at <= now()`);
    const stored = await work(client);
    const values = [key, Number(stored.format), bytea(stored.fingerprint), bytea(stored.reply)];
    await client.query(
      `INSERT INTO respack_keys VALUES (${values.join(", ")}, clock_timestamp() + '${Number(ttl) / 1000} s'::interval); COMMIT`,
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
