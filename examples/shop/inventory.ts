// The inventory service. It keeps the stock, and asks the orders service what has been sold.

import { setTimeout as delay } from "node:timers/promises";
import type Database from "libsql";
import { command, defineApp, RpcError } from "respack";
import { type Client, close, connect, withOptions } from "respack/client";
import { z } from "zod";
import { CLIENT_OPTIONS, ORDERS_URL, openDatabase, withRequestId } from "./service.js";
import { type User, userOf } from "./tokens.js";

const TABLES = `CREATE TABLE stock (sku TEXT PRIMARY KEY, available INTEGER NOT NULL);
  INSERT INTO stock VALUES ('tea', 100), ('teapot', 1)`;

/** The type of each app would depend on the other's, so one side spells out what it calls. */
interface Orders {
  sold(sku: string): Promise<number>;
}

const base = command<{ user: User; resources: { db: Database.Database; orders: Client<Orders> } }>();

function availableOf(db: Database.Database, sku: string): number {
  const [row] = db.prepare("SELECT available FROM stock WHERE sku = ?").all([sku]) as { available: number }[];
  if (row === undefined) throw new RpcError("NOT_FOUND", "The shop has no such item.");
  return row.available;
}

const reserve = base
  .describe("Takes items out of stock. With `wait`, it waits for them for as long as the caller does.")
  .requireAuth()
  .arg("sku", z.string())
  .arg("quantity", z.int().positive())
  .arg("wait", z.boolean().default(false))
  .errors({ NOT_FOUND: null, OUT_OF_STOCK: z.object({ available: z.int() }) })
  .run(async ({ sku, quantity, wait }, ctx) => {
    const { db } = ctx.resources;
    const take = db.prepare("UPDATE stock SET available = available - ? WHERE sku = ? AND available >= ?");
    ctx.log.info({ user: ctx.user.name }, "Reserving.");
    while (take.run([quantity, sku, quantity]).changes === 0) {
      const available = availableOf(db, sku);
      if (!wait) throw new RpcError("OUT_OF_STOCK", "There are too few left.", { available });
      await delay(100, undefined, { signal: ctx.signal });
    }
  });

const report = base
  .describe("Says how many of an item are available, and how many have been sold.")
  .idempotent()
  .arg("sku", z.string())
  .returns(z.object({ available: z.int(), sold: z.int() }))
  .errors({ NOT_FOUND: null })
  .run(async ({ sku }, ctx) => ({
    available: availableOf(ctx.resources.db, sku),
    sold: await withOptions(ctx.resources.orders, { parent: ctx }).sold(sku),
  }));

export default defineApp({
  prepare: () => openDatabase("inventory", TABLES).close(),
  startup: async () => ({
    db: openDatabase("inventory", TABLES),
    orders: await connect<Orders>(ORDERS_URL, CLIENT_OPTIONS),
  }),
  shutdown: ({ resources }) => close(resources.orders).then(() => resources.db.close()),
  ready: ({ resources }) => resources.db.exec("SELECT 1"),
  identify: (metadata) => userOf(metadata.authorization),
  use: [withRequestId],
  commands: { reserve, report },
});
