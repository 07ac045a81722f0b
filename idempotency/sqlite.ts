// Idempotency keys in SQLite, through a connection of node:sqlite, better-sqlite3 or libsql.

import { setTimeout as delay } from "node:timers/promises";
import { type KeyStore, type StoredCall, SWEPT_AT_ONCE } from "./store.js";

/** What the store uses of a connection. */
export interface SqliteDatabase {
  /** Runs statements. */
  exec(sql: string): unknown;
  /** Compiles one statement. */
  prepare(sql: string): unknown;
}

interface Statement {
  all(...values: unknown[]): { format: number | bigint; fingerprint: ArrayBuffer; reply: ArrayBuffer }[];
  run(...values: unknown[]): { changes: number | bigint };
}

const CREATE = `CREATE TABLE IF NOT EXISTS respack_keys (
    id TEXT PRIMARY KEY, format INTEGER NOT NULL, fingerprint BLOB NOT NULL, reply BLOB NOT NULL, expires_at INTEGER NOT NULL)`;

const SQL = {
  find: "SELECT format, fingerprint, reply FROM respack_keys WHERE id = ? AND expires_at > ?",
  save: "INSERT OR REPLACE INTO respack_keys (id, format, fingerprint, reply, expires_at) VALUES (?, ?, ?, ?, ?)",
  // The oldest rows expire first, so the expiry needs no index, which would cost each commit another page.
  sweep:
    "DELETE FROM respack_keys WHERE expires_at <= ? AND rowid IN (SELECT rowid FROM respack_keys ORDER BY rowid LIMIT ?)",
};

const SQLITE_BUSY = 5;
/** How often a process that waits for the lock tries again. SQLite has no queue between processes. */
const POLL_MS = 1;
/** A process that has had the lock for this long without a break takes one, or the other processes would never get the lock. */
const STREAK_MS = 40;
const BREAK_MS = 3;

function isBusy(error: unknown): boolean {
  const { code, errcode = 0 } = error as { code?: unknown; errcode?: number };
  return String(code).startsWith("SQLITE_BUSY") || errcode % 256 === SQLITE_BUSY;
}

class SqliteStore<Db extends SqliteDatabase> implements KeyStore<Db> {
  private statements: Record<keyof typeof SQL, Statement> | undefined = undefined;
  /** The end of the line of transactions, which take turns on the one connection. */
  private last: Promise<unknown> = Promise.resolve();
  private streak = { start: 0, end: 0 };

  constructor(private readonly db: Db) {
    // SQLite's own waiting would stop the event loop, while the process that has the lock may be waiting for this one.
    db.exec("PRAGMA busy_timeout = 0");
  }

  private async whenFree(sql: string, signal?: AbortSignal): Promise<void> {
    for (; ; await delay(POLL_MS)) {
      signal?.throwIfAborted();
      try {
        this.db.exec(sql);
        return;
      } catch (error) {
        if (!isBusy(error)) throw error;
      }
    }
  }

  private inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const done = this.last.then(async () => {
      const { streak } = this;
      const now = performance.now();
      const isDue = now - streak.end < BREAK_MS && now - streak.start > STREAK_MS;
      if (isDue) await delay(BREAK_MS);
      if (isDue || now - streak.end >= BREAK_MS) streak.start = performance.now();
      return work().finally(() => (streak.end = performance.now()));
    });
    this.last = done.catch(() => {});
    return done;
  }

  private checkOpen(): void {
    try {
      this.db.exec("RELEASE respack");
    } catch (cause) {
      throw new Error("the transaction had ended before the handler did, so later writes were not part of it", {
        cause,
      });
    }
  }

  /** `work` is given a check that the transaction is still open. SQLite ends a transaction by itself after some errors. */
  private async atomically<Result>(
    work: (checkOpen: () => void) => PromiseLike<Result> | Result,
    signal?: AbortSignal,
  ): Promise<Result> {
    await this.whenFree("BEGIN IMMEDIATE; SAVEPOINT respack", signal);
    try {
      const result = await work(() => this.checkOpen());
      await this.whenFree("COMMIT", signal);
      return result;
    } catch (error) {
      try {
        this.db.exec("ROLLBACK");
      } catch {
        // SQLite has rolled back already.
      }
      throw error;
    }
  }

  private async prepared(signal?: AbortSignal): Promise<Record<keyof typeof SQL, Statement>> {
    this.statements ??= await this.atomically(() => {
      this.db.exec(CREATE);
      const [find, save, sweep] = [SQL.find, SQL.save, SQL.sweep].map((sql) => this.db.prepare(sql) as Statement);
      return { find, save, sweep };
    }, signal);
    return this.statements;
  }

  transaction<Result>(work: (tx: Db) => PromiseLike<Result>, signal?: AbortSignal): Promise<Result> {
    return this.inTurn(() => this.atomically(() => work(this.db), signal));
  }

  once(id: string, ttl: number, work: (tx: Db) => Promise<StoredCall>, signal?: AbortSignal): Promise<StoredCall> {
    return this.inTurn(async () => {
      const { find, save } = await this.prepared(signal);
      return this.atomically(async (checkOpen) => {
        const [row] = find.all(id, Date.now());
        if (row !== undefined)
          return {
            format: Number(row.format),
            fingerprint: new Uint8Array(row.fingerprint),
            reply: new Uint8Array(row.reply),
          };
        const stored = await work(this.db);
        checkOpen();
        save.run(id, stored.format, Buffer.from(stored.fingerprint), Buffer.from(stored.reply), Date.now() + ttl);
        return stored;
      }, signal);
    });
  }

  sweep(): Promise<boolean> {
    return this.inTurn(async () => {
      const { sweep } = await this.prepared();
      return this.atomically(() => Number(sweep.run(Date.now(), SWEPT_AT_ONCE).changes) === SWEPT_AT_ONCE);
    });
  }
}

const stores = new WeakMap<object, KeyStore>();

/**
 * Keeps keys in the table `respack_keys`, which it makes when it first needs it. A connection always gives the same store.
 * Give the store a connection of its own: any other use of that connection would be part of whichever transaction is open.
 */
export function sqliteStore<Db extends SqliteDatabase>(db: Db): KeyStore<Db> {
  if (typeof db?.exec !== "function")
    throw new TypeError("sqliteStore() takes a connection of node:sqlite, better-sqlite3 or libsql.");
  if (!stores.has(db)) stores.set(db, new SqliteStore(db));
  return stores.get(db) as KeyStore<Db>;
}
