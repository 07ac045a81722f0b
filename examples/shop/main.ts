// Starts the whole shop, for `npm run shop`. In production, `respack serve` runs each service by itself.
//
//   SHOP_PORT                             the front's HTTP port; default 3000
//   SHOP_ORDERS_URL, SHOP_INVENTORY_URL   where the services listen; default ports 7001 and 7002
//   SHOP_DIR                              the folder of the databases
//   SHOP_STAFF                            the user who may POST /stock/:sku; default staff
//   SHOP_SECRET                           signs the tokens
//
// An order with "wait": true waits for new stock. Orders with the same Idempotency-Key header are one order.

import { randomBytes } from "node:crypto";
import pino from "pino";
import { type Server, serve } from "respack";
import { INVENTORY_URL, ORDERS_URL } from "./service.js";

process.env.SHOP_SECRET ||= randomBytes(32).toString("hex");

function start(name: string, url: string): Promise<Server> {
  const options = { port: Number(new URL(url).port), workers: 1, metricsPort: 0, accessLog: true };
  return serve(new URL(`./${name}.ts`, import.meta.url), { ...options, logger: pino({ name }) });
}

const services = await Promise.all([start("orders", ORDERS_URL), start("inventory", INVENTORY_URL)]);
const { front } = await import("./front.js");
await front.listen({ host: "127.0.0.1", port: Number(process.env.SHOP_PORT || 3000) });

for (const signal of ["SIGINT", "SIGTERM"])
  process.on(signal, () => front.close().then(() => Promise.all(services.map((service) => service.close()))));
