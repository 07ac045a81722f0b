import assert from "node:assert/strict";
import { EventEmitter, getEventListeners, on } from "node:events";
import { PassThrough } from "node:stream";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { command, defineApp, RpcError, rawCommand } from "respack";
import { connect, RespConnection, withOptions } from "respack/client";
import { testApp } from "respack/testing";
import { z } from "zod";
import { gate, local, soon, until } from "../support/servers.js";

/** Each gives one item and then waits for ever, and calls `closed` when it is closed. */
const QUIET_SOURCES = {
  "events.on": (closed) => {
    const emitter = new EventEmitter().on("removeListener", closed);
    const items = on(emitter, "item");
    emitter.emit("item");
    return items;
  },
  "a Node stream": (closed) => {
    const stream = new PassThrough({ objectMode: true }).on("close", closed);
    stream.write(1);
    return stream;
  },
  "a web stream": (closed) => new ReadableStream({ start: (controller) => controller.enqueue(1), cancel: closed }),
};

for (const [name, open] of Object.entries(QUIET_SOURCES)) {
  test(`${name} is closed when its reader leaves, also if the reader left before it was opened`, async () => {
    const [closed, ended, started, lateClosed] = [gate(), gate(), gate(), gate()];
    const stream = command().yields(z.unknown());
    const commands = {
      items: stream.use((_, next) => next().finally(ended.open)).run(() => open(closed.open)),
      late: stream.run(async (_, { signal }) => {
        started.open();
        await new Promise((resolve) => signal.addEventListener("abort", resolve));
        return open(lateClosed.open);
      }),
    };
    await using t = await testApp(defineApp({ commands }));
    for await (const _ of t.client.items()) break;
    await soon(Promise.all([closed, ended]));
    const late = t.client.late();
    const first = late.next();
    await started;
    await late.return();
    await soon(Promise.all([first, lateClosed]));
  });
}

test("a two-way stream gives a slow reader every item that came before its error", async () => {
  const ack = command()
    .receives(z.int())
    .yields(z.int())
    .run(async function* (_, { input }) {
      for await (const n of input) {
        if (n === 40) throw new RpcError("BAD", "forty");
        yield n;
      }
    });
  await using t = await testApp(defineApp({ commands: { ack } }));
  const items = [];
  const read = async () => {
    for await (const n of t.client.ack(Array(5000).keys())) items.push(await nextTurn(n));
  };
  await assert.rejects(read, { code: "BAD" });
  assert.deepEqual(items, [...Array(40).keys()]);
});

test("RPC.ITER leaves an ordinary command under --timeout", async () => {
  await using server = await local({ never: command().run(gate) }, { timeout: 20 });
  await using plain = await RespConnection.open(server.url);
  const cursor = await plain.send(["RPC.ITER", "never"]);
  await assert.rejects(soon(until(() => plain.send(["RPC.NEXT", cursor]), 5000)), { code: "DEADLINE_EXCEEDED" });
});

test("a finished call leaves no listener on its signal, and either of two signals cancels a call", async () => {
  await using t = await testApp(defineApp({ commands: { one: command().run(() => 1), never: command().run(gate) } }));
  const { signal } = new AbortController();
  await Promise.all([1, 2].map(() => withOptions(t.client, { signal }).one()));
  assert.deepEqual(getEventListeners(signal, "abort"), []);
  for (const which of [0, 1]) {
    const both = [new AbortController(), new AbortController()];
    const call = both.reduce((client, each) => withOptions(client, { signal: each.signal }), t.client).never();
    both[which].abort("enough");
    await assert.rejects(call, { code: "CANCELLED", cause: "enough" });
  }
});

test("an app's own PING answers a subscribed RESP2 connection", async () => {
  await using server = await local(defineApp({ pubsub: true, commands: { ping: rawCommand().run(() => "mine") } }));
  await using plain = await RespConnection.open(server.url, { protocol: 2 });
  await plain.send(["SUBSCRIBE", "news"]);
  assert.equal(await plain.send(["PING"]), "mine");
});

test("the client tells apart the names that the server tells apart", async () => {
  await using server = await local({
    straße: command()
      .yields(z.int())
      .run(() => [1]),
    strasse: command().run(() => 2),
  });
  await using client = await connect(server.url);
  assert.deepEqual(
    [client.straße().then, (await client.straße().next()).value, await client.strasse()],
    [undefined, 1, 2],
  );
});

test("a copy of the context has everything that the context has, however the handler takes it", async () => {
  const shown = (ctx) => {
    const { command, resources, signal, deadline, log, connection } = { ...ctx };
    return [
      command,
      resources,
      signal === ctx.signal && signal.aborted,
      deadline > Date.now(),
      typeof log.info,
      connection.address,
    ];
  };
  const commands = {
    named: command().run((_, ctx) => shown(ctx)),
    gathered: command().run((...all) => shown(all[1])),
    defaulted: command().run((_ = {}, ctx = undefined) => shown(ctx)),
    bound: command().run(((_, __, ctx) => shown(ctx)).bind(null, 0)),
    passed: command()
      .use((ctx, next) => next({ ...ctx }))
      .run((_, ctx) => shown(ctx)),
  };
  await using t = await testApp(defineApp({ startup: () => "db", commands }));
  for (const name of Object.keys(commands))
    assert.deepEqual(await t.client[name](), [name, "db", false, true, "function", "127.0.0.1"]);
});
