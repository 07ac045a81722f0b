// The client reads and writes through pooled memory. Nothing of that may show in a result.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";
import { getHeapSpaceStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { command } from "respack";
import { connect, withOptions } from "respack/client";
import { z } from "zod";
import { CommandCodec } from "#dist/client/calls/codec";
import { bodyOf, releaseBody } from "#dist/client/calls/request";
import { parseAddress } from "#dist/client/resp/address";
import { RespInput } from "#dist/client/resp/resp-input";
import { RespSocket } from "#dist/client/resp/resp-socket";
import { share } from "../support/effort.js";
import { bytes, cuts, runs } from "../support/properties.js";
import { seeded } from "../support/proxy.js";
import { DEMO, freePort, gate, local, served, until } from "../support/servers.js";

const frameOf = (id, body) =>
  Buffer.concat([Buffer.from(`>3\r\n+reply\r\n:${id}\r\n$${body.length}\r\n`), body, Buffer.from("\r\n")]);

/** What an input makes of these chunks, each of which is overwritten once it has been fed. */
function eventsOf(chunks, maxBytes, readsInPlace) {
  const events = [];
  const reply = (id, from, start, end) => {
    eventsOf.inPlace++;
    const parts = [
      { type: "simple", value: "reply" },
      { type: "integer", value: id },
      { type: "bulk", value: Buffer.from(from.subarray(start, end)) },
    ];
    events.push({ type: "push", value: parts });
  };
  const input = new RespInput(maxBytes, {
    value: (value) => events.push(value),
    reply: readsInPlace ? reply : undefined,
  });
  try {
    for (const chunk of chunks) {
      // What lies past the end of a read looks like the end of a line.
      const buffer = Buffer.concat([chunk, Buffer.from("\r\n\r\n")]);
      input.feed(buffer, chunk.length);
      buffer.fill(0x31);
    }
  } catch (error) {
    events.push(error.message);
  }
  return events;
}

test("replies that are read in place are those of the general reader, however they are cut or damaged", () => {
  const others = fc.constantFrom(
    "+OK\r\n",
    ">1\r\n+drain\r\n",
    ">3\r\n+reply\r\n:7\r\n-ERR no\r\n",
    ">3\r\n+reply\r\n:7\r\n$-1\r\n",
    ">3\r\n+reply\r\n:-7\r\n$1\r\na\r\n",
    ">3\r\n+reply\r\n:9007199254740993\r\n$01\r\na\r\n",
    "|1\r\n+a\r\n+b\r\n",
    "*2\r\n",
  );
  const usual = fc.tuple(fc.oneof(fc.nat(), fc.maxSafeNat()), bytes(400)).map(([id, body]) => frameOf(id, body));
  const streams = fc.array(fc.oneof({ weight: 6, arbitrary: usual }, others.map(Buffer.from)), { minLength: 1 });
  const damage = fc.option(fc.tuple(fc.nat(), fc.nat(30), fc.constantFrom(0, 10, 13, 0x24, 0x39, 0x3a)), { freq: 2 });
  eventsOf.inPlace = 0;
  const property = fc.property(streams, cuts, damage, fc.constantFrom(300, 1 << 20), (parts, places, harm, most) => {
    const copies = parts.map((part) => Buffer.from(part));
    if (harm !== null) {
      const part = copies[harm[0] % copies.length];
      part[(part.length - 4 + harm[1]) % part.length] = harm[2];
    }
    const whole = Buffer.concat(copies);
    const ends = [...new Set([...places.map((place) => 1 + (place % whole.length)), whole.length])].sort(
      (a, b) => a - b,
    );
    const chunks = ends.map((end, i) => whole.subarray(ends[i - 1] ?? 0, end));
    assert.deepEqual(eventsOf(chunks, most, true), eventsOf(chunks, most, false));
  });
  fc.assert(property, runs(10_000));
  assert.ok(eventsOf.inPlace > share(2000), `only ${eventsOf.inPlace} replies were read in place`);
});

const echo = command()
  .arg("value", z.unknown())
  .run(({ value }) => value);

test("calls of every size keep their own bytes, while they wait for a server and while others are given up", async () => {
  const port = await freePort();
  const first = await local({ echo }, { port });
  await using client = await connect(first.url);
  await first.close();
  const random = seeded(1);
  const callMany = () =>
    Array.from({ length: 300 }, async (_, i) => {
      const fill = Math.floor(random() * 256);
      const sent = Buffer.alloc(Math.floor(2 ** (random() * (i % 50 === 1 ? 23 : 17))), fill);
      const controller = new AbortController();
      const result = withOptions(client, { signal: controller.signal }).echo([i, sent]);
      sent.fill(fill + 1);
      if (i % 3 !== 0) return assert.deepEqual(await result, [i, sent.fill(fill)]);
      controller.abort();
      await assert.rejects(result, { code: "CANCELLED" });
    });
  const waiting = callMany();
  await using _second = await local({ echo }, { port });
  await Promise.all([...waiting, ...callMany()]);
  await Promise.all(callMany());
});

test("a few requests share one write at the end of their tick, and many do not wait for that", async () => {
  let received = "";
  await using server = createServer((peer) => peer.on("data", (chunk) => (received += chunk)));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const address = parseAddress(`redis://127.0.0.1:${server.address().port}`, {}, 0);
  const socket = new RespSocket(address, {}, { value() {}, closed() {} });
  await socket.connectedOrClosed;
  let sent = "";
  const writesFor = async (count, text) => {
    const before = socket.batch;
    for (let i = 0; i < count; i++) {
      socket.writer().text(text + i);
      sent += text + i;
    }
    const early = socket.batch - before;
    await until(() => received === sent);
    return [early, socket.batch - before];
  };
  try {
    assert.deepEqual(await writesFor(40, "small"), [0, 1]);
    assert.deepEqual(await writesFor(100, "small"), [2, 3]);
    assert.deepEqual(await writesFor(3, "large".repeat(20_000)), [2, 3]);
  } finally {
    socket.close(new Error("done"));
  }
});

test("after a write has failed, the rest of a burst counts as unsent", async () => {
  await using server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const closed = gate();
  const address = parseAddress(`redis://127.0.0.1:${server.address().port}`, {}, 0);
  const socket = new RespSocket(address, {}, { value() {}, closed: closed.open });
  const [[peer]] = await Promise.all([once(server, "connection"), socket.connectedOrClosed]);
  peer.resetAndDestroy();
  for (let i = 0; i < 1000; i++) socket.writer().text("request");
  await closed;
  assert.equal(socket.batch, 1);
});

test("only the first bodies of a burst keep pooled memory, and later bodies do again once those are released", () => {
  const burst = () => Array.from({ length: 10_000 }, () => bodyOf([], ["x".repeat(1100)], new CommandCodec("echo")));
  for (let round = 0; round < 2; round++) {
    const bodies = burst();
    const wasted = bodies.reduce((sum, { bytes, length }) => sum + bytes.length - length, 0);
    assert.ok(wasted > 0 && wasted < 4 << 20, `${wasted} bytes are held and unused`);
    bodies.forEach(releaseBody);
  }
});

test("a result that its caller has dropped does not reach the old generation", async () => {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc");
  const oldBytes = () => getHeapSpaceStatistics().find((space) => space.space_name === "old_space").space_used_size;
  await using server = await served(DEMO, ["--workers", "0"]);
  await using client = await connect(server.url);
  const numbers = new Array(4000).fill(1);
  let promoted = 0;
  for (let round = 0; round < 40; round++) {
    await Promise.all(Array.from({ length: 20 }, async () => (await client.echo.any(numbers)).length));
    const before = oldBytes();
    for (let i = 0; i < 2; i++) collect({ type: "minor" });
    if (round >= 10) promoted += Math.max(0, oldBytes() - before);
  }
  assert.ok(promoted < 3 << 20, `${promoted} of about 19 million bytes were promoted`);
});
