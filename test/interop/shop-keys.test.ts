// The shop's orders happen once, in a folder that 0.2 has written, across kill -9 of everything.

import assert from "node:assert/strict";
import { test } from "node:test";
import { SECOND, THIS } from "../support/releases.js";
import { freePort, Program, project, until } from "../support/servers.js";

test("orders with one Idempotency-Key are one order with one reply, and take their stock once", async () => {
  using folder = project();
  const env = {
    SHOP_DIR: folder.path,
    SHOP_SECRET: "secret",
    SHOP_PORT: await freePort(),
    SHOP_ORDERS_URL: `redis://127.0.0.1:${await freePort()}`,
    SHOP_INVENTORY_URL: `redis://127.0.0.1:${await freePort()}`,
  };
  async function start({ root }) {
    const shop = new Program(process.execPath, ["--import", "tsx", "examples/shop/main.ts"], {
      env,
      cwd: root,
      detached: true,
    });
    await shop.line(/Server listening/);
    return shop;
  }
  async function ask(path, body, headers) {
    const request = body && {
      method: "POST",
      body: JSON.stringify(body),
      headers: { "content-type": "application/json", ...headers },
    };
    const response = await fetch(`http://127.0.0.1:${env.SHOP_PORT}${path}`, request);
    return { status: response.status, ...(await response.json()) };
  }
  let shop = await start(SECOND);
  await using _shop = { [Symbol.asyncDispose]: () => shop.stop() };
  const { token } = await ask("/login", { name: "ann" });
  const order = (key, quantity = 1) =>
    ask("/orders", { sku: "tea", quantity }, { authorization: `Bearer ${token}`, "idempotency-key": key });
  const placed = (key) =>
    until(() =>
      order(key).then(
        (reply) => reply.status === 200 && reply.id,
        () => false,
      ),
    );
  assert.equal(await placed("old"), 1);
  await shop.stop();

  shop = await start(THIS);
  assert.deepEqual(new Set(await Promise.all(Array.from({ length: 10 }, () => placed("one")))), new Set([2]));
  assert.deepEqual([(await order("one", 2)).status, (await order("k".repeat(256))).status], [422, 400]);
  const keys = Array.from({ length: 40 }, (_, i) => `order ${i}`);
  const ids = Promise.all(keys.map(placed));
  for (let kills = 0; kills < 2; kills++) {
    // The inventory logs this just before its commit, so the kill is likely to fall between the two services' commits.
    let seen = 0;
    await Promise.race([
      ids,
      new Promise((resolve) =>
        shop.child.stdout.on("data", (text) => text.includes("Reserving") && ++seen >= 5 && resolve()),
      ),
    ]);
    process.kill(-shop.pid, "SIGKILL");
    await shop.ended;
    shop = await start(THIS);
  }
  assert.deepEqual(
    [new Set(await ids).size, await Promise.all(keys.map(placed)), await placed("one")],
    [40, await ids, 2],
  );
  assert.deepEqual(await ask("/stock/tea"), { status: 200, available: 58, sold: 42 });
});
