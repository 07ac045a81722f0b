import assert from "node:assert/strict";
import { after, test } from "node:test";
import { compiled, freePort, Program, project, served, until } from "../support/servers.js";

const folder = project();
const [orders, inventory, port] = [await freePort(), await freePort(), await freePort()];
const env = {
  SHOP_DIR: folder.path,
  SHOP_PORT: port,
  SHOP_ORDERS_URL: `redis://127.0.0.1:${orders}`,
  SHOP_INVENTORY_URL: `redis://127.0.0.1:${inventory}`,
};
const shop = new Program("npm", ["run", "shop"], { env });
await shop.line(/Server listening/);
after(async () => {
  await shop.stop();
  folder[Symbol.dispose]();
});

async function ask(path, body, token, signal) {
  const headers = { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) };
  const request = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(`http://127.0.0.1:${port}${path}`, { headers, signal, ...request });
  return [response.status, await response.json()];
}

const [, { token }] = await ask("/login", { name: "ann" });

test("an order crosses both services as its user, with one request id and one trace in all three logs", async () => {
  assert.deepEqual(await ask("/orders", { sku: "tea", quantity: 2 }, token), [200, { id: 1, sku: "tea", quantity: 2 }]);
  const lines = await Promise.all([/^Calling a service/, /^Placed/, /^Reserving/].map((line) => shop.logged(line)));
  const [{ requestId, traceId }] = lines;
  assert.match(`${requestId} ${traceId}`, /^[\da-f-]{36} [\da-f]{32}$/);
  assert.deepEqual(
    lines.map((line) => [line.name, line.requestId, line.traceId]),
    ["front", "orders", "inventory"].map((name) => [name, requestId, traceId]),
  );
  assert.equal(lines[2].user, "ann");
  assert.deepEqual(await ask("/stock/tea"), [200, { available: 98, sold: 2 }]);
  assert.ok(!shop.stdout.includes(token));
});

test("a forged token is refused, and the inventory's own errors reach the user", async () => {
  const answers = await Promise.all([
    ask("/orders", { sku: "tea", quantity: 1 }, `${token.slice(0, -4)}AAAA`),
    ask("/orders", { sku: "teapot", quantity: 2 }, token),
    ask("/orders", { sku: "coffee", quantity: 1 }, token),
  ]);
  assert.deepEqual(
    answers.map(([status, { code, data }]) => [status, code, data]),
    [
      [401, "PERMISSION_DENIED", undefined],
      [409, "OUT_OF_STOCK", { available: 1 }],
      [404, "NOT_FOUND", undefined],
    ],
  );
});

test("a user who disconnects cancels the innermost handler, and nothing logs an error", async () => {
  const leave = new AbortController();
  const order = ask("/orders", { sku: "teapot", quantity: 5, wait: true }, token, leave.signal);
  const { requestId } = await shop.logged(/^Waiting for stock/);
  leave.abort();
  await assert.rejects(order, { name: "AbortError" });
  const cancelled = () => shop.logs.filter((line) => line.requestId === requestId && line.code === "CANCELLED");
  await until(() => cancelled().length === 2, 3000);
  assert.deepEqual(
    cancelled()
      .map(({ command }) => command)
      .sort(),
    ["inStock", "place"],
  );
  assert.deepEqual(
    shop.logs.filter(({ level }) => level >= 40),
    [],
  );
});

test("a waiting order holds no other order up, and is placed when the staff add stock", async () => {
  const order = ask("/orders", { sku: "teapot", quantity: 3, wait: true }, token);
  await shop.logged(/^Waiting for stock/, 2);
  assert.equal((await ask("/orders", { sku: "tea", quantity: 1 }, token))[0], 200);
  assert.equal((await ask("/stock/teapot", { quantity: 2 }, token))[0], 403);
  const [, staff] = await ask("/login", { name: "staff" });
  assert.deepEqual(await ask("/stock/teapot", { quantity: 2 }, staff.token), [200, { available: 3 }]);
  assert.deepEqual(await order, [200, { id: 3, sku: "teapot", quantity: 3 }]);
  const [status, { issues }] = await ask("/orders", { sku: 1, quantity: 0 }, token);
  assert.deepEqual([status, issues.map(({ path }) => path)], [400, [["sku"], ["quantity"]]]);
});

test("while inventory is down, an order gets a clear answer, and once it is back orders are placed again", async () => {
  const apart = { ...env, SHOP_SECRET: "secret", SHOP_INVENTORY_URL: `redis://127.0.0.1:${await freePort()}` };
  await using service = await served(compiled("examples/shop/orders.ts"), ["--workers", "0"], { env: apart });
  Object.assign(process.env, apart, { SHOP_ORDERS_URL: service.url });
  const { front } = await import("../../examples/shop/front.js");
  front.log.level = "silent";
  await using _front = { [Symbol.asyncDispose]: () => front.close() };
  const post = (url, payload, headers) => front.inject({ method: "POST", url, payload, headers });
  const headers = { authorization: `Bearer ${(await post("/login", { name: "bo" })).json().token}` };
  const order = () => post("/orders", { sku: "tea", quantity: 1 }, headers);
  const answer = await order();
  const data = { command: "reserve", code: "UNAVAILABLE" };
  assert.deepEqual(
    [answer.statusCode, answer.json()],
    [503, { code: "DEPENDENCY_FAILED", message: "the call of reserve failed with UNAVAILABLE", data }],
  );
  assert.match((await service.logged(/a call that it made/)).cause, /ECONNREFUSED/);
  const flags = ["--workers", "0", "--port", new URL(apart.SHOP_INVENTORY_URL).port];
  await using _inventory = await served(compiled("examples/shop/inventory.ts"), flags, { env: apart });
  await until(async () => (await order()).statusCode === 200);
});
