import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, RpcError } from "respack";
import { encode } from "respack/protocol";
import { z } from "zod";
import { Peer, request, tagged, words } from "../support/peer.js";
import { DEMO, gate, local, soon, until } from "../support/servers.js";

const iter = (name, ...args) => words("RPC.ITER", name, ...args.map(encode));
const next = (cursor, count = 100) => words("RPC.NEXT", cursor, count);
const send = (cursor, ...values) => words("RPC.SEND", cursor, ...values.map(encode));
const ints = command().yields(z.int());

/** Fetches to the end, and gives the items and then the error, if there is one. */
async function drain(peer, cursor) {
  const items = [];
  for (;;) {
    const reply = await peer.ask(next(cursor));
    if (typeof reply === "string") return [...items, reply];
    if (reply?.length === 0) return items;
    items.push(...(reply ?? []));
  }
}

test("a stream is fetched in batches of at most the count, and ends with the empty array", async () => {
  await using server = await local(DEMO);
  using peer = await Peer.open(server);
  using other = await Peer.open(server);
  const cursor = await peer.ask(iter("range", 3));
  assert.match(await other.ask(next(cursor)), /^-ERR no such cursor/);
  assert.deepEqual(await peer.replies(2, next(cursor, 1), next(cursor, 1)), [[0], [1]]);
  assert.deepEqual(await drain(peer, cursor), [2]);
  assert.match(await peer.ask(next(cursor)), /^-ERR no such cursor/);
  assert.deepEqual(await peer.call("range", 3), [0, 1, 2]);
  assert.deepEqual(await drain(peer, await peer.ask(iter("add", 1, 2))), [3]);
  assert.match(await peer.ask(iter("range", "x")), /^-VALIDATION_ERROR \["command", "n"\]/);
  assert.match(await peer.ask(iter("PING")), /^-ERR RPC.ITER starts/);
});

test("NEXT does not wait to fill its batch, gives null after a second, and the default timeout does not end a stream", async () => {
  const more = gate();
  const slow = ints.run(async function* () {
    yield 1;
    yield await more;
  });
  await using server = await local({ slow }, { timeout: 50 });
  using peer = await Peer.open(server);
  const cursor = await peer.ask(iter("slow"));
  assert.deepEqual(await peer.replies(2, next(cursor), next(cursor)), [[1], null]);
  more.open(2);
  assert.deepEqual(await drain(peer, cursor), [2]);
});

test("items that came before an error are delivered before it", async () => {
  const after = (last) =>
    ints.run(function* () {
      yield 1;
      yield last();
    });
  const refuse = () => {
    throw new RpcError("BROKEN", "m");
  };
  await using server = await local({ wrong: after(() => "two"), throws: after(refuse), none: ints.run(() => 1) });
  using peer = await Peer.open(server);
  assert.match(String(await drain(peer, await peer.ask(iter("wrong")))), /^1,-UNEXPECTED_ERROR/);
  assert.deepEqual(await drain(peer, await peer.ask(iter("throws"))), [1, '-BROKEN "m"']);
  assert.match(await peer.call("none"), /^-UNEXPECTED_ERROR/);
});

const endings = {
  "RPC.STOP": (peer, cursor) => peer.ask(words("RPC.STOP", cursor)),
  "a FIN": (peer) => peer.socket.end(),
  "a reset": (peer) => peer.socket.resetAndDestroy(),
  RESET: (peer) => peer.ask(words("RESET")),
  "going unused": () => {},
};
for (const [name, end] of Object.entries(endings)) {
  test(`${name} runs the generator's finally, and it made no more than was asked for`, async () => {
    const finished = gate();
    const endless = ints.run(async function* (_, { signal }) {
      let made = 0;
      try {
        for (;;) yield ++made;
      } finally {
        finished.open([made, signal.aborted]);
      }
    });
    await using server = await local({ endless }, { cursorTimeout: name === "going unused" ? 300 : 60_000 });
    using peer = await Peer.open(server);
    const cursor = await peer.ask(iter("endless"));
    await peer.ask(next(cursor, 5));
    await delay(20);
    await end(peer, cursor);
    const [made, aborted] = await soon(finished);
    assert.ok(made <= 6 && aborted, `${made} items`);
  });
}

const summing = command().receives(z.int());

test("SEND feeds a stream, refuses a batch with a wrong value whole, and the result is read with NEXT", async () => {
  const sum = summing.arg("start", z.int()).run(async ({ start }, { input }) => {
    let total = start;
    for await (const n of input) total += n;
    return total;
  });
  await using server = await local({ sum });
  using peer = await Peer.open(server);
  const cursor = await peer.ask(iter("sum", 100));
  assert.equal(await peer.ask(send(cursor, 1, 2)), 2);
  assert.match(await peer.ask(send(cursor, 50, "x")), /^-VALIDATION_ERROR \["command", "input", 1\]/);
  assert.deepEqual(await peer.replies(2, send(cursor, 3), words("RPC.END", cursor)), [1, "+OK"]);
  assert.match(await peer.ask(send(cursor, 4)), /^-ERR the stream takes no more/);
  assert.deepEqual(await drain(peer, cursor), [106]);
  assert.match(await peer.call("sum", 1), /^-ERR sum reads a stream/);
});

test("SEND takes only what there is room for, and a broken upload never looks whole", async () => {
  const [read, outcome] = [gate(), gate()];
  const slow = summing.run(async (_, { input }) => {
    await read;
    try {
      for await (const _item of input);
      outcome.open("whole");
    } catch (error) {
      outcome.open(error.code);
    }
  });
  await using server = await local({ slow });
  using peer = await Peer.open(server);
  const cursor = await peer.ask(iter("slow"));
  assert.deepEqual(await peer.replies(2, send(cursor, ...Array(5000).fill(1)), send(cursor, 1)), [1024, 0]);
  read.open();
  assert.equal(await peer.ask(send(cursor, 1)), 1);
  peer.socket.destroy();
  assert.equal(await soon(outcome), "CANCELLED");
});

test("RPC.CALL runs at once and is answered by id; it needs RESP3 and a free, decimal id", async () => {
  await using server = await local(DEMO);
  using old = await Peer.open(server);
  assert.match(await old.ask(tagged(1, null, "add", 1, 2)), /^-ERR .*HELLO 3/);
  using peer = await Peer.open3(server);
  assert.deepEqual(
    await peer.ask(request("sleep", 100), tagged(7, null, "sleep", 60_000), tagged(8, null, "add", 1, 2)),
    ["+reply", 8, 3],
  );
  assert.equal(await peer.ask(), 100);
  assert.equal(await peer.ask(tagged(7, null, "add", 1, 2)), "-ERR the call 7 is still in flight");
  assert.match(await peer.ask(tagged("x", null, "add", 1, 2)), /^-ERR a call's id/);
  assert.match(String(await peer.ask(tagged(9, { timeout: "soon" }, "add", 1, 2))), /^\+reply,9,-ERR .*timeout/);
  assert.match(String(await peer.ask(words("RPC.CALL", 9, "", "AUTH", "x"))), /^\+reply,9,-ERR AUTH cannot be wrapped/);
  assert.match(String(await peer.ask(tagged(9, { timeout: 5 }, "sleep", 60_000))), /^\+reply,9,-DEADLINE_EXCEEDED/);
  assert.deepEqual(await peer.replies(2, words("RPC.CANCEL", 7), words("RPC.CANCEL", 404), words("PING")), [
    ["+reply", 7, "-CANCELLED the caller cancelled the call"],
    "+PONG",
  ]);
});

test("a FIN aborts tagged calls, and a waiting NEXT inside RPC.CALL blocks nothing", async () => {
  const signals = [];
  const wait = (_, { signal }) => new Promise(() => signals.push(signal));
  await using server = await local({ wait: command().run(wait), one: command().run(() => 1) });
  using peer = await Peer.open3(server);
  const cursor = await peer.ask(iter("wait"));
  assert.equal(
    await peer.ask(words("RPC.CALL", 1, "", "RPC.NEXT", cursor), tagged(2, null, "wait"), request("one")),
    1,
  );
  peer.socket.end();
  await until(() => signals.every(({ aborted }) => aborted), 15_000);
  assert.equal(signals.length, 2);
});

test("RPC.DESCRIBE gives descriptions, JSON Schemas and declared errors", async () => {
  const f = command()
    .describe("Does it.")
    .idempotent()
    .arg("data", z.instanceof(Uint8Array))
    .arg("at", z.date().optional())
    .returns(z.string())
    .errors({ GONE: null, LATE: z.boolean() });
  await using server = await local({ group: { f: f.run(() => "") } });
  using peer = await Peer.open(server);
  assert.deepEqual((await peer.ask(words("RPC.DESCRIBE"))).commands, [
    {
      name: "group.f",
      description: "Does it.",
      arguments: [
        {
          name: "data",
          schema: { type: "string", contentEncoding: "base64", "x-msgpack": "bin" },
          optional: false,
          rest: false,
        },
        {
          name: "at",
          schema: { type: "string", format: "date-time", "x-msgpack": "timestamp", "x-optional": true },
          optional: true,
          rest: false,
        },
      ],
      returns: { type: "string" },
      errors: { GONE: null, LATE: { type: "boolean" } },
      requiresAuth: false,
      idempotent: true,
    },
  ]);
});

const inCall = (id, options, ...parts) => words("RPC.CALL", id, options ? encode(options) : "", ...parts);

test("a NEXT that is cancelled or times out takes no item, and END does not overtake SEND", async () => {
  const more = gate();
  const echo = summing.yields(z.int()).run(async function* (_, { input }) {
    yield await more;
    yield* input;
  });
  await using server = await local({ echo });
  using peer = await Peer.open3(server);
  const cursor = await peer.ask(iter("echo"));
  assert.match(String(await peer.ask(inCall(1, { timeout: 5 }, "RPC.NEXT", cursor))), /DEADLINE_EXCEEDED/);
  assert.equal(await peer.ask(words("RPC.POLL", cursor)), null);
  more.open(0);
  const [, , first] = await peer.ask(inCall(2, null, "RPC.NEXT", cursor, 1), words("RPC.CANCEL", 2));
  await peer.replies(2, inCall(3, null, "RPC.SEND", cursor, encode(5), encode(6)), inCall(4, null, "RPC.END", cursor));
  assert.deepEqual([...(Array.isArray(first) ? first : []), ...(await drain(peer, cursor))], [0, 5, 6]);
});

test("time in the queue counts against the caller's timeout, and not against the command's", async () => {
  await using server = await local({
    slow: command().run(() => delay(400)),
    quick: command()
      .timeout(300)
      .run(() => delay(5, 1)),
  });
  using peer = await Peer.open3(server);
  assert.deepEqual(
    (await peer.replies(2, request("slow"), tagged(1, { ordered: true, timeout: 10_000 }, "quick")))[1],
    ["+reply", 1, 1],
  );
});
