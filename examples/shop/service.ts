// What the parts of the shop have in common.

import { join } from "node:path";
import Database from "libsql";
import { middleware } from "respack";
import type { ClientOptions } from "respack/client";

const FORMAT_VERSION = 1;

export const ORDERS_URL: string = process.env.SHOP_ORDERS_URL || "redis://127.0.0.1:7001";
export const INVENTORY_URL: string = process.env.SHOP_INVENTORY_URL || "redis://127.0.0.1:7002";

/** The services call each other, so neither may wait for the other to start. */
export const CLIENT_OPTIONS: ClientOptions = { lazy: true, failFast: true, forward: ["authorization", "request-id"] };

export const withRequestId = middleware()((ctx, next) =>
  next({ log: ctx.log.child({ requestId: ctx.metadata["request-id"] }) }),
);

/** Opens one service's database in the folder that SHOP_DIR names, and makes its tables if it is new. */
export function openDatabase(name: string, tables: string): Database.Database {
  const db = new Database(join(process.env.SHOP_DIR || ".", `shop-${name}.db`));
  // Workers write one at a time, and the others wait for the lock rather than fail.
  db.exec("PRAGMA busy_timeout = 10000");
  const [{ user_version: version }] = db.prepare("PRAGMA user_version").all() as { user_version: number }[];
  if (version > FORMAT_VERSION)
    throw new Error(`${name} is in format ${version}, and this app knows up to ${FORMAT_VERSION}`);
  if (version === 0)
    db.exec(`PRAGMA journal_mode = WAL; BEGIN; ${tables}; PRAGMA user_version = ${FORMAT_VERSION}; COMMIT`);
  return db;
}
