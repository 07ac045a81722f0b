// What the parts of the shop have in common.

import { join } from "node:path";
import Database from "libsql";
import { middleware, plugin, RpcError, transactional } from "respack";
import { type ClientOptions, isRpcError } from "respack/client";
import { idempotency, sqliteStore } from "respack/idempotency";
import { type User, userOf } from "./tokens.js";

declare module "respack" {
  interface CommandMeta {
    role: "staff";
  }
}

const FORMAT_VERSION = 1;

export const ORDERS_URL: string = process.env.SHOP_ORDERS_URL || "redis://127.0.0.1:7001";
export const INVENTORY_URL: string = process.env.SHOP_INVENTORY_URL || "redis://127.0.0.1:7002";

/** The services call each other, so neither may wait for the other to start. */
export const CLIENT_OPTIONS: ClientOptions = { lazy: true, failFast: true, forward: ["authorization", "request-id"] };

/** `writer` is for transactions. `db` is for reading, and sees only what has been committed. */
export interface Databases {
  db: Database.Database;
  writer: Database.Database;
}

const withRequestId = middleware()((ctx, next) =>
  next({ log: ctx.log.child({ requestId: ctx.metadata["request-id"] }) }),
);

const withRole = middleware<{ user: User }>()((ctx, next) => {
  if (ctx.meta.role === "staff" && ctx.user?.name !== (process.env.SHOP_STAFF || "staff"))
    throw new RpcError("FORBIDDEN", "Only the staff may do that.");
  return next();
});

/** Who the caller is, what they may do, and who is told when their call fails. */
export const callers = plugin({
  name: "callers",
  hooks: { identify: (metadata) => userOf(metadata.authorization) },
  use: [withRequestId, withRole],
  // A real shop would tell its error tracker here.
  onError: (_error, { errorId, command, requestId }) =>
    console.error(`Alert: error ${errorId} in ${command}, request ${JSON.stringify(requestId)}`),
});

/** Makes a write that is sent again happen once. */
export const keys = idempotency({
  store: ({ writer }: Databases) => sqliteStore(writer),
  userId: (user: User) => user.name,
});

/** With the argument `wait`, runs a call again once the stock is there. It waits outside the transaction, which would hold every other write up. */
export const waitingForStock = <Ctx>(untilAvailable: (ctx: Ctx, sku: string, quantity: number) => Promise<unknown>) =>
  transactional(async (ctx: Ctx, run, { sku, quantity, wait }) => {
    for (;;) {
      try {
        return await run();
      } catch (error) {
        if (!wait || !isRpcError(error, "OUT_OF_STOCK")) throw error;
        await untilAvailable(ctx, String(sku), Number(quantity));
      }
    }
  });

/** Gives a service its database. */
export const database = (name: string, tables: string) =>
  plugin({
    name: "database",
    hooks: {
      prepare: () => openDatabase(name, tables).close(),
      startup: (): Databases => ({ db: openDatabase(name, tables), writer: openDatabase(name, tables) }),
      ready: ({ resources }) => resources.db.exec("SELECT 1"),
      shutdown: ({ resources }) => [resources.db.close(), resources.writer.close()],
    },
  });

/** Opens one service's database in the folder that SHOP_DIR names, and makes its tables if it is new. */
function openDatabase(name: string, tables: string): Database.Database {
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
