import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { command, defineApp } from "respack";
import { RespReader } from "respack/protocol";
import { z } from "zod";
import { RequestReader, WHOLE } from "#dist/protocol/resp/request-reader";
import { converse, NOTHING_LEFT, split, workerFor } from "../support/in-memory.js";
import { hex, Peer, request, words } from "../support/peer.js";
import { bytes, cuts, runs, values } from "../support/properties.js";
import { DEMO, local } from "../support/servers.js";

const echoing = command().arg("value", z.unknown());
const app = defineApp({
  commands: {
    same: echoing.run(({ value }) => value),
    later: echoing.run(async ({ value }) => value),
    overlap: echoing.concurrent().run(async ({ value }) => value),
    secret: echoing.requireAuth().run(({ value }) => value),
    asked: echoing.run(({ value }) => value),
  },
  authenticate: async ({ password }) => password === "right",
  authorize: (user, name) => name !== "asked" || Promise.resolve(user === true),
});
const worker = await workerFor(app, { maxRequest: 400, maxHead: 100, maxArguments: 4, maxInline: 200 });
const answer = async (text) => (await converse(worker, [Buffer.from(text, "latin1")])).toString("latin1");

const requests = fc.oneof(
  {
    weight: 4,
    arbitrary: fc
      .tuple(
        fc.constantFrom("same", "LATER", "overlap", "secret", "asked", "nothing", "n".repeat(101)),
        fc.array(values, { maxLength: 2 }),
      )
      .map(([name, args]) => request(name, ...args)),
  },
  bytes(20).map((noise) => words("same", noise)),
  fc.constantFrom(
    words("AUTH", "right"),
    words("AUTH", "wrong"),
    words("MULTI"),
    words("EXEC"),
    words("RESET"),
    words("JSON", "same", "[1]"),
    words("same", 1, 2, 3, 4, 5),
  ),
  fc.constantFrom("\r\n", "*0\r\n", "*-1\r\n", "PING\n", 'same "a b"\r\n').map((text) => Buffer.from(text)),
);

test("any split of a byte stream gives the same replies, one for each request", async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(requests, { maxLength: 9 }), cuts, async (sent, places) => {
      const input = Buffer.concat(sent);
      const whole = await converse(worker, [input]);
      assert.deepEqual(await converse(worker, split(input, places)), whole);
      assert.deepEqual(
        await converse(worker, [...input.subarray(0, 300)].map((byte) => Buffer.of(byte)).concat(input.subarray(300))),
        whole,
      );
      const reader = new RespReader();
      reader.feed(whole);
      let count = 0;
      while (reader.read()) count++;
      assert.equal(count, sent.filter((each) => !/^(\r|\*0|\*-)/.test(each)).length);
    }),
    runs(400),
  );
  assert.deepEqual(worker.left(), NOTHING_LEFT);
});

test("damaged requests never crash or hang the reader, and give the same replies however they are split", async () => {
  await fc.assert(
    fc.asyncProperty(
      fc.array(requests, { minLength: 1, maxLength: 4 }),
      fc.nat(),
      bytes(4),
      cuts,
      async (sent, at, noise, places) => {
        const input = Buffer.concat(sent);
        noise.copy(input, at % input.length);
        assert.deepEqual(await converse(worker, split(input, places)), await converse(worker, [input]));
      },
    ),
    runs(1500),
  );
  assert.deepEqual(worker.left(), NOTHING_LEFT);
});

test("blank lines and empty arrays are skipped, and a bare line feed ends an inline request", async () => {
  assert.equal(await answer("\r\n*2\r\n$4\r\nECHO\r\n$1\r\nx\r\n"), "$1\r\nx\r\n");
  assert.equal(await answer("*0\r\n*-5\r\n  \r\nPING\nPING\n"), "+PONG\r\n+PONG\r\n");
});

test("inline requests are split and quoted by Redis's rules", async () => {
  const cases = { '"a b"': "a b", '"\\x41\\n\\"\\q"': 'A\n"q', "'it\\'s \\n'": "it's \\n", 'a"b c"': "ab c", '""': "" };
  for (const [typed, meant] of Object.entries(cases))
    assert.equal(await answer(`ECHO ${typed}\r\n`), `$${meant.length}\r\n${meant}\r\n`);
});

test("broken framing gets Redis's words after the earlier replies, and nothing later runs", async () => {
  const cases = {
    "*x\r\n": "invalid multibulk length",
    "*2147483648\r\n": "invalid multibulk length",
    "*1\r\n$-1\r\n": "invalid bulk length",
    "*1\r\n$01\r\n": "invalid bulk length",
    "*1\r\n$536870913\r\n": "invalid bulk length",
    "*1\r\n:1\r\n": "expected '$', got ':'",
    "*1\r\n$4\r\nPINGxx": "invalid CRLF in request",
    'ECHO "a\r\n': "unbalanced quotes in request",
    'ECHO "a"b\r\n': "unbalanced quotes in request",
    ["a".repeat(201)]: "too big inline request",
  };
  for (const [input, why] of Object.entries(cases)) {
    assert.equal(await answer(`later 1\r\n${input}PING\r\n`), `$1\r\n1\r\n-ERR Protocol error: ${why}\r\n`);
  }
});

test("an HTTP request is closed before anything in it runs", async () => {
  for (const start of ["POST / HTTP/1.1", "GET /same HTTP/1.0", "same /x HTTP/1.1", "PRI * HTTP/2.0"]) {
    assert.equal(
      await answer(`${start}\r\nHost: x\r\n\r\nsame 1\r\n`),
      "-ERR Protocol error: this port speaks RESP, not HTTP\r\n",
    );
  }
});

test("a request in small pieces is looked at a fixed number of times, not once for each piece", () => {
  for (const input of [words("name", Buffer.alloc(15 << 20)), words("name", ...Array(100_000).fill("argument"))]) {
    const reader = new RequestReader(100);
    const [moveToSlab, bulkLength] = [reader.moveToSlab, reader.bulkLength];
    let [copied, headers, found] = [0, 0, 0];
    reader.moveToSlab = (size) => {
      copied += reader.waiting;
      moveToSlab.call(reader, size);
    };
    reader.bulkLength = (at) => {
      headers++;
      return bulkLength.call(reader, at);
    };
    for (let at = 0; at < input.length; at += 1024) {
      reader.feed(input.subarray(at, at + 1024), Math.min(1024, input.length - at));
      found = reader.next();
      reader.accept();
      if (found !== WHOLE) reader.releaseChunk();
    }
    assert.equal(found, WHOLE);
    // Both counters hang on private methods, and would stay at 0 if those were renamed.
    assert.ok(copied > 0 && headers >= reader.request.count, "the reader's methods are no longer being counted");
    assert.ok(
      copied < input.length * 3 && headers < reader.request.count * 2 + input.length / 1000 + 2,
      `${copied} bytes, ${headers} headers`,
    );
  }
});

test("the demo gives the bytes that other servers got wrong", async () => {
  await using server = await local(DEMO);
  using peer = await Peer.open(server);
  const raw = async (input) => (await peer.exact(input)).value.toString("hex");
  assert.equal(await raw(request("add", 2 ** 31, 2 ** 31)), "cf0000000100000000");
  assert.equal(await raw(words("echo.any", hex("cfffffffffffff0001"))), "cfffffffffffff0001");
  assert.equal(await raw(words("echo.any")), "c0");
  assert.equal(await peer.ask(words("ADD", 1, 2)), 99);
});

test("after the peer's FIN, its plain calls are still answered", async () => {
  await using server = await local(DEMO);
  using peer = await Peer.open(server, { allowHalfOpen: true });
  peer.socket.end(Buffer.concat([request("sleep", 30), request("add", 1, 2), Buffer.from("*2\r\n$3\r\nadd")]));
  assert.equal(await peer.all(), "$1\r\n\x1e\r\n$1\r\n\x03\r\n");
});

test("the last replies survive a peer that goes on sending after QUIT", async () => {
  await using server = await local(DEMO);
  using peer = await Peer.open(server, { allowHalfOpen: true });
  peer.socket.pause();
  await peer.send(request("add", 1, 2), words("QUIT"), Buffer.alloc(8 << 20, "PING\r\n"));
  peer.socket.resume();
  assert.equal(await peer.all(), "$1\r\n\x03\r\n+OK\r\n");
});
