// The inventory service. It keeps the stock, and asks the orders service what has been sold.

import type Database from "libsql";
import { type Context, channel, command, defineApp, RpcError, transactional } from "respack";
import { type Client, close, connect, withOptions } from "respack/client";
import { z } from "zod";
import { CLIENT_OPTIONS, callers, type Databases, database, keys, ORDERS_URL, waitingForStock } from "./service.js";
import type { User } from "./tokens.js";

const TABLES = `CREATE TABLE stock (sku TEXT PRIMARY KEY, available INTEGER NOT NULL);
  INSERT INTO stock VALUES ('tea', 100), ('teapot', 1)`;

/** The type of each app would depend on the other's, so one side spells out what it calls. */
interface Orders {
  sold(sku: string): Promise<number>;
}

type Needs = { user: User; resources: Databases & { orders: Client<Orders> } };

const base = command<Needs>();

const restockedQuantity = z.int();
const restocksOf = (sku: string) => channel(`restocks:${sku}`, restockedQuantity);

function availableOf(db: Database.Database, sku: string): number {
  const [row] = db.prepare("SELECT available FROM stock WHERE sku = ?").all([sku]) as { available: number }[];
  if (row === undefined) throw new RpcError("NOT_FOUND", "The shop has no such item.");
  return row.available;
}

async function untilAvailable(ctx: Context<Needs>, sku: string, quantity: number): Promise<void> {
  // Listening comes before looking, so that no restock falls between the two.
  const restocks = await ctx.subscribe(restocksOf(sku));
  ctx.log.info({ sku }, "Waiting for stock.");
  if (availableOf(ctx.resources.db, sku) >= quantity) return;
  for await (const _ of restocks) if (availableOf(ctx.resources.db, sku) >= quantity) return;
}

const wanted = base.requireAuth().arg("sku", z.string()).arg("quantity", z.int().positive());

const reserve = wanted
  .describe("Takes items out of stock. With `wait`, it waits for them for as long as the caller does.")
  .arg("wait", z.boolean().default(false))
  .errors({ NOT_FOUND: null, OUT_OF_STOCK: z.object({ available: z.int() }) })
  .use(waitingForStock(untilAvailable))
  .use(keys.once)
  .run(({ sku, quantity }, ctx) => {
    ctx.log.info({ user: ctx.user.name }, "Reserving.");
    const available = availableOf(ctx.tx, sku);
    if (available < quantity) throw ctx.error("OUT_OF_STOCK", "There are too few left.", { available });
    ctx.tx.prepare("UPDATE stock SET available = available - ? WHERE sku = ?").run([quantity, sku]);
  });

const inStock = wanted
  .describe("Answers once that many of an item are available.")
  .idempotent()
  .errors({ NOT_FOUND: null })
  .run(({ sku, quantity }, ctx) => untilAvailable(ctx, sku, quantity));

/** A message cannot be rolled back, so it is sent after the commit. */
const announcing = transactional(async (ctx, run, { sku, quantity }) => {
  await run();
  await ctx.publish(restocksOf(String(sku)), Number(quantity));
});

const restock = wanted
  .describe("Adds items to the stock, and says how many are available now.")
  .meta({ role: "staff" })
  .returns(z.int())
  .errors({ NOT_FOUND: null, FORBIDDEN: null })
  .use(announcing)
  .use(keys.once)
  .run(({ sku, quantity }, { tx }) => {
    tx.prepare("UPDATE stock SET available = available + ? WHERE sku = ?").run([quantity, sku]);
    return availableOf(tx, sku);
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
  plugins: [callers, database("inventory", TABLES), keys],
  pubsub: "internal",
  startup: async () => ({ orders: await connect<Orders>(ORDERS_URL, CLIENT_OPTIONS) }),
  shutdown: ({ resources }) => close(resources.orders),
  commands: { reserve, report, inStock, restock },
});
