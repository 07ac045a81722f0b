import assert from "node:assert/strict";
import { after, test } from "node:test";
import pg from "pg";
import { postgresStore } from "respack/idempotency";
import { postgres } from "../../bench/postgres.js";
import { keySuite } from "../support/key-suite.js";

const db = await postgres();
after(() => db[Symbol.asyncDispose]());

const poolWith = (options) => new pg.Pool({ connectionString: db.url, max: 4, ...options }).on("error", () => {});

keySuite("PostgreSQL", () => {
  const pool = poolWith();
  return { store: postgresStore(pool), sql: async (tx, text) => (await tx.query(text)).rows, close: () => pool.end() };
});

const stored = { format: 1, fingerprint: Buffer.alloc(1), reply: Buffer.alloc(1) };

test("under REPEATABLE READ a key commits once, and waiting repeats leave the pool to the first call", async () => {
  await db.query("CREATE TABLE turns (id text)");
  const pool = poolWith({ max: 2, options: "-c default_transaction_isolation=repeatable\\ read" });
  const write = (id) =>
    postgresStore(pool).once(id.repeat(64), 60_000, async (tx) => {
      await tx.query("INSERT INTO turns VALUES ($1)", [id]);
      await pool.query("SELECT pg_sleep(0.02)");
      return stored;
    });
  for (const id of "abcdef") await Promise.allSettled(Array.from({ length: 10 }, () => write(id)));
  assert.equal((await db.query("SELECT id FROM turns ORDER BY id")).map(({ id }) => id).join(""), "abcdef");
  await pool.end();
});

test("a transaction whose failed statement was hidden, or whose connection was killed, fails and leaves the pool usable", async () => {
  const pool = poolWith({ max: 1 });
  const store = postgresStore(pool);
  await assert.rejects(
    store.transaction((tx) => tx.query("SELECT 1 / 0").catch(() => {})),
    /was rolled back/,
  );
  await assert.rejects(store.transaction((tx) => db.query("SELECT pg_terminate_backend($1, 5000)", [tx.processID])));
  assert.equal(await store.transaction(async () => 1), 1);
  await pool.end();
});
