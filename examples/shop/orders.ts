// The orders service. It reserves stock in the inventory service, and then records the order.

import type Database from "libsql";
import { command, defineApp } from "respack";
import { type Client, close, connect, passOn, withOptions } from "respack/client";
import { z } from "zod";
import type inventoryApp from "./inventory.js";
import { CLIENT_OPTIONS, INVENTORY_URL, openDatabase, withRequestId } from "./service.js";
import { type User, userOf } from "./tokens.js";

const TABLES =
  "CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT NOT NULL, sku TEXT NOT NULL, quantity INTEGER NOT NULL)";

const order = z.object({ id: z.int(), sku: z.string(), quantity: z.int() }).meta({ id: "Order" });

const base = command<{ user: User; resources: { db: Database.Database; inventory: Client<typeof inventoryApp> } }>();

const place = base
  .describe("Places an order for the caller. With `wait`, it waits until the items are in stock.")
  .requireAuth()
  .arg("sku", z.string())
  .arg("quantity", z.int().positive())
  .arg("wait", z.boolean().default(false))
  .returns(order)
  .errors({ NOT_FOUND: null, OUT_OF_STOCK: z.object({ available: z.int() }) })
  .run(async ({ sku, quantity, wait }, ctx) => {
    const { db, inventory } = ctx.resources;
    await withOptions(inventory, { parent: ctx })
      .reserve(sku, quantity, wait)
      .catch(passOn("NOT_FOUND", "OUT_OF_STOCK"));
    const insert = db.prepare("INSERT INTO orders (customer, sku, quantity) VALUES (?, ?, ?)");
    const id = Number(insert.run([ctx.user.name, sku, quantity]).lastInsertRowid);
    ctx.log.info({ id }, "Placed an order.");
    return { id, sku, quantity };
  });

const mine = base
  .describe("Streams the caller's orders, oldest first.")
  .requireAuth()
  .yields(order)
  .run((_, { resources, user }) => {
    const select = resources.db.prepare("SELECT id, sku, quantity FROM orders WHERE customer = ? ORDER BY id");
    return select.all([user.name]) as z.infer<typeof order>[];
  });

const sold = base
  .describe("Counts how many of an item have been ordered.")
  .idempotent()
  .arg("sku", z.string())
  .returns(z.int())
  .run(({ sku }, { resources }) => {
    const select = resources.db.prepare("SELECT coalesce(sum(quantity), 0) AS sold FROM orders WHERE sku = ?");
    return (select.all([sku]) as { sold: number }[])[0].sold;
  });

export default defineApp({
  title: "Orders",
  version: "1.0.0",
  statuses: { NOT_FOUND: 404, OUT_OF_STOCK: 409 },
  prepare: () => openDatabase("orders", TABLES).close(),
  startup: async () => ({
    db: openDatabase("orders", TABLES),
    inventory: await connect<typeof inventoryApp>(INVENTORY_URL, CLIENT_OPTIONS),
  }),
  shutdown: ({ resources }) => close(resources.inventory).then(() => resources.db.close()),
  ready: ({ resources }) => resources.db.exec("SELECT 1"),
  identify: (metadata) => userOf(metadata.authorization),
  use: [withRequestId],
  commands: { place, mine, sold },
});
