// The orders service. It reserves stock in the inventory service, and then records the order.

import { type Context, command, defineApp } from "respack";
import { type Client, close, connect, passOn, withOptions } from "respack/client";
import { z } from "zod";
import type inventoryApp from "./inventory.js";
import { CLIENT_OPTIONS, callers, type Databases, database, INVENTORY_URL, keys, waitingForStock } from "./service.js";
import type { User } from "./tokens.js";

const TABLES =
  "CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT NOT NULL, sku TEXT NOT NULL, quantity INTEGER NOT NULL)";

const order = z.object({ id: z.int(), sku: z.string(), quantity: z.int() }).meta({ id: "Order" });

type Needs = { user: User; resources: Databases & { inventory: Client<typeof inventoryApp> } };

const base = command<Needs>();

const untilAvailable = (ctx: Context<Needs>, sku: string, quantity: number) =>
  withOptions(ctx.resources.inventory, { parent: ctx }).inStock(sku, quantity);

const place = base
  .describe("Places an order for the caller. With `wait`, it waits until the items are in stock.")
  .requireAuth()
  .arg("sku", z.string())
  .arg("quantity", z.int().positive())
  .arg("wait", z.boolean().default(false))
  .returns(order)
  .errors({ NOT_FOUND: null, OUT_OF_STOCK: z.object({ available: z.int() }) })
  .use(waitingForStock(untilAvailable))
  .use(keys.once)
  .run(async ({ sku, quantity }, ctx) => {
    // If this service dies after the reservation, the repeat of the order finds the reservation by this key.
    await withOptions(ctx.resources.inventory, { parent: ctx, idempotencyKey: ctx.deriveKey("reserve") })
      .reserve(sku, quantity)
      .catch(passOn("NOT_FOUND", "OUT_OF_STOCK", "IDEMPOTENCY_KEY_REUSED"));
    const insert = ctx.tx.prepare("INSERT INTO orders (customer, sku, quantity) VALUES (?, ?, ?)");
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
  plugins: [callers, database("orders", TABLES), keys],
  startup: async () => ({ inventory: await connect<typeof inventoryApp>(INVENTORY_URL, CLIENT_OPTIONS) }),
  shutdown: ({ resources }) => close(resources.inventory),
  commands: { place, mine, sold },
});
