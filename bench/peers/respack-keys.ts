// One write in a transaction, with an idempotency key and without. BENCH_DB is a URL of PostgreSQL or a file of SQLite.

import Database from "libsql";
import pg from "pg";
import { command, defineApp, transactional } from "respack";
import { idempotency, type KeyStore, postgresStore, sqliteStore } from "respack/idempotency";

const { BENCH_DB = "", BENCH_SYNC } = process.env;
const TABLE = "DROP TABLE IF EXISTS counter; CREATE TABLE counter (n integer); INSERT INTO counter VALUES (0)";
const ADD = "UPDATE counter SET n = n + 1 RETURNING n";

type Atomically<Tx> = <Result>(work: (tx: Tx) => Promise<Result>) => Promise<Result>;

/** The plain command does the least that a transaction can, and goes through no store. */
function appOf<Tx>(store: KeyStore<Tx>, atomically: Atomically<Tx>, add: (tx: Tx) => unknown) {
  const keys = idempotency({ store: () => store });
  const plain = command()
    .use(transactional((_, run) => atomically((tx) => run({ tx }))))
    .run((_, { tx }) => add(tx));
  const keyed = command<{ resources: unknown }>()
    .use(keys.once)
    .run((_, { tx }) => add(tx));
  return defineApp({ plugins: [keys], commands: { plain, keyed } });
}

async function onPostgres(): Promise<unknown> {
  const pool = new pg.Pool({
    connectionString: BENCH_DB,
    options: `-c synchronous_commit=${BENCH_SYNC ? "on" : "off"}`,
  });
  await pool.query(TABLE);
  const atomically: Atomically<pg.PoolClient> = async (work) => {
    const tx = await pool.connect();
    await tx.query("BEGIN");
    const result = await work(tx);
    await tx.query("COMMIT");
    tx.release();
    return result;
  };
  return appOf(postgresStore(pool), atomically, async (tx) => (await tx.query(ADD)).rows[0].n);
}

function onSqlite(): unknown {
  const db = new Database(BENCH_DB);
  db.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = ${BENCH_SYNC ? "FULL" : "NORMAL"}; ${TABLE}`);
  const statement = db.prepare(ADD);
  const atomically: Atomically<Database.Database> = async (work) => {
    db.exec("BEGIN IMMEDIATE");
    const result = await work(db);
    db.exec("COMMIT");
    return result;
  };
  return appOf(sqliteStore(db), atomically, () => (statement.all() as { n: number }[])[0].n);
}

export default BENCH_DB.startsWith("postgres:") ? await onPostgres() : onSqlite();
