// Starts the whole shop, for `npm run shop`. In production, `respack serve` runs each service by itself.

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
