// Services that start in any order, and the stand-ins with which one is tested alone.

import assert from "node:assert/strict";
import { Readable } from "node:stream";
import { test } from "node:test";
import { command, defineApp, RpcError } from "respack";
import { close, connect, isRpcError, passOn, subscribe, withOptions } from "respack/client";
import { fakeClient, testApp } from "respack/testing";
import { z } from "zod";
import { freePort, local, project, served, soon, until } from "../support/servers.js";

const commands = {
  echo: command()
    .arg("value", z.unknown())
    .run(({ value }) => value),
  count: command()
    .yields(z.int())
    .run(() => [1, 2]),
  doubled: command()
    .receives(z.int())
    .yields(z.int())
    .run(async function* (_, { input }) {
      for await (const n of input) yield n * 2;
    }),
  sum: command()
    .receives(z.int())
    .run(async (_, { input }) => (await collect(input)).reduce((a, b) => a + b)),
};

async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}

test("a lazy client resolves at once, and its first calls and streams wait for the server", async () => {
  const port = await freePort();
  const seen = [];
  const interceptors = [(call, next) => seen.push(call.command) && next(call)];
  await using client = await connect(`redis://127.0.0.1:${port}`, { lazy: true, interceptors });
  await assert.rejects(withOptions(client, { timeout: 10 }).echo(1), { code: "DEADLINE_EXCEEDED", mayHaveRun: false });
  const value = { n: 1 };
  const calls = [
    client.echo(value),
    collect(client.count()),
    collect(client.doubled(Readable.from([1, 2]))),
    client.sum([1, 2].values()),
  ];
  value.n = 2;
  await using _server = await local(commands, { port });
  assert.deepEqual(await Promise.all(calls), [{ n: 1 }, [1, 2], [2, 4], 3]);
  assert.deepEqual(seen, ["echo", "echo", "count", "doubled", "sum"]);
});

test("with failFast, calls fail only while every address is known to be down, and succeed once one is back", async () => {
  const ports = [await freePort(), await freePort()];
  const options = { lazy: true, failFast: true, queueTimeout: 60_000 };
  await using client = await connect(
    ports.map((port) => `redis://127.0.0.1:${port}`),
    options,
  );
  for (let round = 0; round < 2; round++) {
    await assert.rejects(soon(client.echo(1)), { code: "UNAVAILABLE", mayHaveRun: false });
    await assert.rejects(soon(collect(client.count())), { code: "UNAVAILABLE", message: /ECONNREFUSED/ });
    await using server = await local(commands, { port: ports[round] });
    await until(() => client.echo(1).catch(() => false));
    await using fresh = await connect(server.url, options);
    assert.equal(await fresh.echo(2), 2);
  }
});

test("/readyz fails while the ready hook does, and calls go on", async () => {
  const app = `import { readFileSync } from "node:fs"; import { defineApp } from "respack";
    export default defineApp({ commands: {}, ready: async () => JSON.parse(readFileSync("database", "utf8")) });`;
  using folder = project({ "app.mjs": app, database: "false" });
  await using server = await served("app.mjs", [], { cwd: folder.path });
  const status = async (path = "readyz") => (await fetch(`${server.metricsUrl}/${path}`)).status;
  assert.deepEqual([await status(), await status("healthz")], [503, 200]);
  folder.write("database", "true");
  await until(async () => (await status()) === 200);
  folder.write("database", "gone");
  await until(async () => (await status()) === 503);
  await server.logged(/ready hook failed/);
  await close(await connect(server.url));
});

test("testApp takes resources in place of startup, and a fake client stands in for a service", async () => {
  const calls = [];
  const inventory = fakeClient(
    {
      stock: {
        reserve(sku) {
          calls.push(this.metadata);
          if (sku === "none") throw new RpcError("OUT_OF_STOCK", "There is none.", { left: 0 });
          if (sku === "down") throw new RpcError("UNAVAILABLE", "It is down.");
          return sku === "slow" ? new Promise(() => {}) : true;
        },
      },
      *all() {
        yield 1;
        throw new RpcError("GONE", "That was all.");
      },
    },
    { forward: ["id"] },
  );
  const place = command()
    .arg("sku", z.string())
    .run(({ sku }, ctx) =>
      withOptions(ctx.resources.inventory, { parent: ctx }).stock.reserve(sku).catch(passOn("OUT_OF_STOCK")),
    );
  const app = defineApp({
    startup: () => Promise.reject(new Error("startup has run")),
    shutdown: ({ resources }) => close(resources.inventory),
    commands: { place },
  });
  await using t = await testApp(app, { resources: { inventory }, metadata: { id: "7", other: "x" } });
  assert.deepEqual([await t.client.place("tea"), calls], [true, [{ id: "7" }]]);
  await assert.rejects(t.client.place("none"), { code: "OUT_OF_STOCK", data: { left: 0 } });
  await assert.rejects(t.client.place("down"), { code: "DEPENDENCY_FAILED" });
  await assert.rejects(withOptions(inventory, { timeout: 5 }).stock.reserve("slow"), { code: "DEADLINE_EXCEEDED" });
  await assert.rejects(collect(inventory.all()), (error) => isRpcError(error, inventory.all, "GONE"));
  await assert.rejects(inventory.toString(), { code: "INVALID_COMMAND" });
  await assert.rejects(subscribe(inventory, "news"), { code: "UNAVAILABLE" });
});
