import assert from "node:assert/strict";
import { after, test } from "node:test";
import Database from "libsql";
import { sqliteStore } from "respack/idempotency";
import { keySuite } from "../support/key-suite.js";
import { project } from "../support/servers.js";

const folder = project();
after(() => folder[Symbol.dispose]());

const opener = (Driver, file) => () => {
  const db = new Driver(folder.file(file));
  db.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF");
  const sql = (tx, text) => (/^SELECT|RETURNING/.test(text) ? tx.prepare(text).all() : tx.exec(text));
  return { store: sqliteStore(db), sql, close: () => db.close() };
};

keySuite("libsql", opener(Database, "libsql.db"));
// Node has it without a flag from 22.13 on.
const builtIn = await import("node:sqlite").catch(() => undefined);
if (builtIn) keySuite("node:sqlite", opener(builtIn.DatabaseSync, "node.db"));

test("a connection that is never idle lets another have the lock", async () => {
  const [busy, other] = [1, 2].map(opener(Database, "turns.db"));
  let isServed = false;
  const end = Date.now() + 10_000;
  const hog = async () => {
    while (!isServed && Date.now() < end) await busy.store.transaction(() => new Promise(setImmediate));
  };
  const hogs = [hog(), hog(), hog()];
  await other.store.transaction(async () => (isServed = Date.now() < end));
  await Promise.all(hogs);
  assert.ok(isServed);
});
