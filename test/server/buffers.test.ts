import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { describe, test } from "node:test";
import fc from "fast-check";
import { command, defineApp } from "respack";
import { RespReader } from "respack/protocol";
import { testApp } from "respack/testing";
import { z } from "zod";
import { pooledSocketsWork } from "#dist/server/net/pooled-socket";
import { converse, NOTHING_LEFT, split, workerFor } from "../support/in-memory.js";
import { Peer, request, short, words } from "../support/peer.js";
import { cuts, runs } from "../support/properties.js";
import { DEMO, gate, local } from "../support/servers.js";

test("pooled sockets work on this version of Node", async () => {
  assert.equal(await pooledSocketsWork(), true);
});

for (const [name, flag] of Object.entries({ "pooled sockets": "1", "ordinary sockets": "0" })) {
  describe(`with ${name}`, () => {
    const start = (app) => {
      process.env.RESPACK_POOLED_SOCKETS = flag;
      return local(app);
    };

    test("a handler that keeps a binary argument across an await, while others send, still holds its own bytes", async () => {
      const release = gate();
      const data = command().arg("data", z.instanceof(Uint8Array));
      const keep = data.concurrent().run(({ data }) => release.then(() => Buffer.from(data.buffer)));
      await using server = await start({ keep, drop: data.run(() => {}) });
      using keeper = await Peer.open(server);
      using other = await Peer.open(server);
      const sizes = [1, 64, 65, 5000, 300_000];
      await keeper.send(...sizes.map((size) => request("keep", Buffer.alloc(size, "k"))));
      for (let round = 0; round < 10; round++)
        for (const size of sizes) await other.call("drop", Buffer.alloc(size, "o"));
      release.open();
      assert.deepEqual(
        await keeper.replies(5),
        sizes.map((size) => Buffer.alloc(size, "k")),
      );
    });

    test("a slow reader never receives another connection's bytes", async () => {
      await using server = await start(DEMO);
      using slow = await Peer.open(server);
      using quick = await Peer.open(server);
      const sizeOf = (i) => [10, 3000, 70_000, 600_000][i % 4];
      slow.socket.pause();
      for (let i = 0; i < 120; i++) {
        await slow.send(request("echo.bytes", Buffer.alloc(sizeOf(i), i)));
        const own = Buffer.alloc(sizeOf(i), 255);
        assert.ok((await quick.call("echo.bytes", own)).equals(own));
      }
      slow.socket.resume();
      for (let i = 0; i < 120; i++) assert.ok((await slow.ask()).equals(Buffer.alloc(sizeOf(i), i)));
    });

    test("closing the server closes an idle connection and frees the port", async () => {
      const server = await start(DEMO);
      using peer = await Peer.open(server);
      assert.equal(await peer.call("add", 1, 2), 3);
      await server.close();
      await peer.closed;
      await assert.rejects(Peer.open(server), { code: "ECONNREFUSED" });
    });
  });
}

test("large bytes in a result are sent as they were when the handler ended, in their places, and count towards the limit", async () => {
  const shared = Buffer.alloc(3 << 20);
  const commands = {
    fill: command()
      .arg("byte", z.int())
      .run(({ byte }) => ({ before: 1, a: shared.fill(byte), between: "x", b: shared.subarray(0, 40_000) })),
    tooMany: command().run(() => [shared, shared]),
    broken: command().run(() => [shared, Symbol()]),
  };
  await using t = await testApp(defineApp({ commands }), { server: { maxReply: 4 << 20 } });
  const calls = [t.client.fill(1), t.client.tooMany(), t.client.fill(2), t.client.broken(), t.client.fill(3)];
  const filled = (byte) => ({ before: 1, a: Buffer.alloc(3 << 20, byte), between: "x", b: Buffer.alloc(40_000, byte) });
  const outcomes = await Promise.all(calls.map((call) => call.catch((error) => error.code)));
  assert.deepEqual(outcomes, [filled(1), "REPLY_TOO_LARGE", filled(2), "UNEXPECTED_ERROR", filled(3)]);
});

test("large bytes reach the handler whole however the request is split, also beside a refused request", async () => {
  const data = z.instanceof(Uint8Array);
  const sum = (bytes) => `${createHash("md5").update(bytes).digest("hex")} ${bytes.buffer.byteLength}`;
  const pair = command()
    .arg("a", data)
    .arg("n", z.int())
    .arg("b", data)
    .run(async ({ a, n, b }) => [sum(a), n, sum(b)]);
  const worker = await workerFor(defineApp({ commands: { pair } }), { maxRequest: 200_000 });
  const [a, b, tooMuch] = [40_000, 70_000, 190_000].map((size) => Buffer.alloc(size, `${size}\r\n$`));
  const call = (n, second = b) => request("pair", a, n, second);
  const input = Buffer.concat([call(1), call(2, tooMuch), call(3), words("MULTI"), call(4), words("EXEC")]);
  const whole = await converse(worker, [input]);
  const reader = new RespReader();
  reader.feed(whole);
  const result = (n) => [sum(a), n, sum(b)];
  assert.deepEqual(
    Array.from({ length: 6 }, () => short(reader.read())),
    [
      result(1),
      "-TOO_LARGE the request is past the limit of 200000 bytes (--max-request)",
      result(3),
      "+OK",
      "+QUEUED",
      [result(4)],
    ],
  );
  // These places are just inside and just outside the first large part.
  const edges = Array.from({ length: 12 }, (_, i) => [20 + i, 40_018 + i]).flat();
  await fc.assert(
    fc.asyncProperty(cuts, fc.subarray(edges), async (anywhere, atEdges) =>
      assert.deepEqual(await converse(worker, split(input, [...anywhere, ...atEdges])), whole),
    ),
    runs(100),
  );
  assert.deepEqual([worker.left(), worker.connections.runtime.memory.reserved.bytes], [NOTHING_LEFT, 0]);
});

test("the socket reads a large argument into the very memory that the handler gets", async () => {
  const given = [];
  const take = command()
    .arg("data", z.instanceof(Uint8Array))
    .run(({ data }) => given.push(data));
  const { connections } = await workerFor(defineApp({ commands: { take } }));
  const connection = connections.open({ unsent: 0, send() {}, pause() {}, resume() {} }, {});
  const data = Buffer.alloc(100_000, "own");
  const input = request("take", data);
  connection.receive(Buffer.from(input.subarray(0, 1000)), 1000);
  const { room } = connection.intake.reader;
  connection.receive(room, input.copy(room, 0, 1000));
  connection.receive(Buffer.from("\r\n"), 2);
  assert.deepEqual([given[0].buffer === room.buffer, given], [true, [data]]);
});
