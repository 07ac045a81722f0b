// The web front. It gives out tokens, and turns HTTP requests into calls.

import { randomBytes, randomUUID } from "node:crypto";
import Fastify, { type FastifyReply, type FastifyRequest } from "fastify";
import { type CallOptions, close, connect, type Parent, RpcError, withOptions } from "respack/client";
import type inventoryApp from "./inventory.js";
import type ordersApp from "./orders.js";
import { CLIENT_OPTIONS, INVENTORY_URL, ORDERS_URL } from "./service.js";
import { sign } from "./tokens.js";

const TIMEOUT_MS = 5000;
const STATUSES: Record<string, number> = {
  VALIDATION_ERROR: 400,
  NUM_ARG_MISMATCH: 400,
  PERMISSION_DENIED: 401,
  FORBIDDEN: 403,
  NOT_FOUND: 404,
  OUT_OF_STOCK: 409,
  IDEMPOTENCY_KEY_REUSED: 422,
  UNEXPECTED_ERROR: 500,
  DEADLINE_EXCEEDED: 504,
};

const orders = await connect<typeof ordersApp>(ORDERS_URL, CLIENT_OPTIONS);
const inventory = await connect<typeof inventoryApp>(INVENTORY_URL, CLIENT_OPTIONS);

/** What every call that serves this request inherits: a deadline, the user's leaving, the token, an id and a trace. */
function parentOf(request: FastifyRequest, reply: FastifyReply): Parent {
  const left = new AbortController();
  reply.raw.once("close", () => reply.raw.writableFinished || left.abort());
  const traceId = randomBytes(16).toString("hex");
  request.log.info({ traceId }, "Calling a service.");
  const traceparent = `00-${traceId}-${randomBytes(8).toString("hex")}-01`;
  const metadata = { authorization: request.headers.authorization, "request-id": request.id, traceparent };
  return { deadline: Date.now() + TIMEOUT_MS, signal: left.signal, metadata };
}

export const front = Fastify({
  logger: { name: "front" },
  genReqId: () => randomUUID(),
  requestIdLogLabel: "requestId",
  forceCloseConnections: true,
});

// A real shop would check a password here.
const named = { body: { type: "object", required: ["name"], properties: { name: { type: "string" } } } };
front.post<{ Body: { name: string } }>("/login", { schema: named }, async ({ body }) => ({ token: await sign(body) }));

const key = { type: "string", minLength: 1, maxLength: 255 };
const write = { body: { type: "object" }, headers: { type: "object", properties: { "idempotency-key": key } } };

/** Without the header, the client makes a key that covers its own retries. */
function writeOptionsOf(request: FastifyRequest, reply: FastifyReply): CallOptions {
  return { parent: parentOf(request, reply), idempotencyKey: request.headers["idempotency-key"] as string | undefined };
}

type NewOrder = { Body: { sku: string; quantity: number; wait?: boolean } };
front.post<NewOrder>("/orders", { schema: write }, async (request, reply) => {
  const { sku, quantity, wait } = request.body;
  return await withOptions(orders, writeOptionsOf(request, reply)).place(sku, quantity, wait);
});

type Restock = { Params: { sku: string }; Body: { quantity: number } };
front.post<Restock>("/stock/:sku", { schema: write }, async (request, reply) => {
  const { params, body } = request;
  return { available: await withOptions(inventory, writeOptionsOf(request, reply)).restock(params.sku, body.quantity) };
});

front.get<{ Params: { sku: string } }>("/stock/:sku", async (request, reply) => {
  return await withOptions(inventory, { parent: parentOf(request, reply) }).report(request.params.sku);
});

front.setErrorHandler((error, _request, reply) => {
  if (!(error instanceof RpcError)) throw error;
  const { code, message, data, issues } = error;
  return reply.status(STATUSES[code] ?? 503).send({ code, message, data, issues });
});

front.addHook("onClose", () => Promise.all([close(orders), close(inventory)]));
