import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp } from "respack";
import { encode } from "respack/protocol";
import { z } from "zod";
import { hex, Peer, request, words } from "../support/peer.js";
import { DEMO, gate, local, until } from "../support/servers.js";

const ADD = request("add", 1, 2);
const ONE = request("one");
const one = command().run(() => 1);

/** The request gets the error, and the next call works. */
async function refuses(peer, input, expected) {
  const [error, next] = await peer.replies(2, input, ADD);
  assert.match(String(error), expected);
  assert.equal(next, 3);
}

test("each default limit lets a request at the limit through, and names its flag past it", async () => {
  await using server = await local(DEMO);
  using peer = await Peer.open3(server);
  const nested = (depth) => words("echo.any", hex(`${"91".repeat(depth)}00`));
  const list = (count) => request("echo.any", Array(count).fill(0));
  assert.equal((await peer.call("echo.bytes", Buffer.alloc(15 << 20))).length, 15 << 20);
  assert.ok(Array.isArray(await peer.ask(nested(128))));
  assert.equal((await peer.ask(list(1_999_999))).length, 1_999_999);
  await refuses(
    peer,
    request("echo.bytes", Buffer.alloc(16 << 20)),
    /^-TOO_LARGE the request .* 16777216 bytes \(--max-request\)$/,
  );
  await refuses(peer, nested(129), /^-TOO_LARGE .* 128 \(--max-depth\)$/);
  await refuses(peer, words("JSON", "echo.any", "[".repeat(129) + "]".repeat(129)), /--max-depth/);
  await refuses(peer, list(2_000_000), /^-TOO_LARGE .* 2000000 \(--max-values\)$/);
  await refuses(peer, words("JSON", "echo.any", `[${"0,".repeat(2_000_001)}0]`), /--max-values/);
  await refuses(peer, words("add", ...Array(100_001).fill("1")), /^-TOO_LARGE .* 100000 \(--max-arguments\)$/);
  const long = "x".repeat(16_385);
  await refuses(peer, words(long), /^-TOO_LARGE the command's name .* 16384 bytes \(--max-head\)$/);
  await refuses(peer, words("JSON", long), /--max-head/);
  await refuses(peer, words("RPC.CALL", long, "", "add"), /^-TOO_LARGE the call's id/);
  await refuses(peer, words("RPC.CALL", 1, long, "add"), /^\+reply,1,-TOO_LARGE the call's options/);
  await refuses(peer, words("ECHO", long), /^-TOO_LARGE ECHO before login/);
  await peer.send("x".repeat(65_537));
  assert.match(await peer.all().then(() => peer.ask()), /too big inline request/);
});

test("a refusal comes as soon as the head has, before any of the body", async () => {
  await using server = await local(DEMO);
  const cases = { whoami: /^-PERMISSION_DENIED/, nothing: /^-INVALID_COMMAND/, "echo.any": /^-TOO_LARGE/ };
  for (const [name, expected] of Object.entries(cases)) {
    using peer = await Peer.open(server);
    assert.match(await peer.ask(`*2\r\n$${name.length}\r\n${name}\r\n$500000000\r\n`), expected);
  }
});

test("a reply past the limit says that the call ran, and the limit holds for each element of a batch", async () => {
  const endless = command()
    .yields(z.int())
    .run(function* () {
      for (;;) yield 1;
    });
  const shared = command().run(() => Array.from({ length: 60 }).reduce((half) => [half, half], 0));
  await using server = await local(
    {
      endless,
      shared,
      blob: command()
        .arg("n", z.int())
        .run(({ n }) => Buffer.alloc(n)),
    },
    { maxReply: 1000 },
  );
  using peer = await Peer.open(server);
  const tooLarge = "-REPLY_TOO_LARGE the call ran, but its reply is past the limit of 1000 bytes (--max-reply)";
  for (const input of [
    request("blob", 998),
    request("endless"),
    request("shared"),
    words("JSON", "shared"),
    words("JSON", "blob", 900),
  ])
    assert.equal(await peer.ask(input), tooLarge);
  const replies = await peer.replies(
    5,
    words("MULTI"),
    request("blob", 997),
    request("blob", 998),
    request("blob", 997),
    words("EXEC"),
  );
  assert.deepEqual(replies[4], [Buffer.alloc(997), tooLarge, Buffer.alloc(997)]);
});

test("a MULTI queue is limited", async () => {
  await using server = await local(DEMO, { maxInput: "8KiB" });
  using peer = await Peer.open(server);
  const call = request("echo.bytes", Buffer.alloc(5000));
  const [, first, second, outcome] = await peer.replies(4, words("MULTI"), call, call, words("EXEC"));
  assert.match(`${first} ${second} ${outcome}`, /^\+QUEUED -TOO_LARGE the MULTI queue .*\(--max-input\) -EXECABORT/);
});

test("3,000 calls of 10 kB, all written before any reply is read, are all answered", async () => {
  await using server = await local(DEMO);
  using peer = await Peer.open(server);
  const texts = Array.from({ length: 3000 }, (_, i) => String(i).padEnd(10_000));
  peer.socket.pause();
  await peer.send(...texts.map((text) => request("echo.text", text)));
  peer.socket.resume();
  assert.deepEqual(await peer.replies(3000), texts);
});

/** Waits until `read` gives the same for a while, and gives that. */
async function plateau(read) {
  for (let last = read(); ; last = read()) {
    await delay(150);
    if (read() === last) return last;
  }
}

test("past the limit of waiting input, reading pauses, and nothing is lost", async () => {
  const held = gate();
  await using server = await local(
    {
      hold: command().run(() => held),
      size: command()
        .arg("data", z.unknown())
        .run(({ data }) => data.length),
    },
    { maxInput: "1MiB", stallTimeout: 100 },
  );
  using peer = await Peer.open(server);
  const call = request("size", Buffer.alloc(100_000));
  let written = 0;
  const writing = (async () => {
    for (await peer.send(request("hold")); written < 600; written++) await peer.send(call);
  })();
  assert.ok((await plateau(() => written)) < 400);
  held.open("done");
  await writing;
  assert.deepEqual(await peer.replies(601), ["done", ...Array(600).fill(100_000)]);
});

test("past the limit of unsent replies, calls wait until the peer reads", async () => {
  let runs = 0;
  await using server = await local({ blob: command().run(() => Buffer.alloc(100_000, ++runs)) }, { maxUnsent: "1MiB" });
  using peer = await Peer.open(server);
  peer.socket.pause();
  await peer.send(...Array(600).fill(request("blob")));
  assert.ok((await plateau(() => runs)) < 400);
  peer.socket.resume();
  for (let i = 1; i <= 600; i++) assert.ok((await peer.ask()).equals(Buffer.alloc(100_000, i)));
});

test("a half-sent request or unread replies without progress close the connection; an idle or slow peer stays", async () => {
  const closed = [];
  const commands = { one, blob: command().run(() => Buffer.alloc(10 << 20)) };
  await using server = await local(
    defineApp({ commands, disconnect: ({ connection }) => closed.push(connection.port) }),
    { stallTimeout: 400 },
  );
  using idle = await Peer.open(server);
  using half = await Peer.open(server);
  using deaf = await Peer.open(server);
  using slow = await Peer.open(server);
  const deafPort = deaf.socket.localPort;
  deaf.socket.pause();
  await Promise.all([half.send(ONE, "*1\r\n$3\r\no"), deaf.send(request("blob"), request("blob"))]);
  for (const byte of ONE) await slow.send(Buffer.of(byte)).then(() => delay(60));
  assert.equal(
    await half.all(),
    "$1\r\n\x01\r\n-ERR a half-sent request made no progress for 400 ms (--stall-timeout)\r\n",
  );
  await until(() => closed.includes(deafPort));
  assert.deepEqual([await slow.ask(), await idle.ask(ONE)], [1, 1]);
});

test("connections past the limit are told so, and a freed place is used again", async () => {
  await using server = await local({ one }, { maxConnections: 1 });
  using first = await Peer.open(server);
  assert.equal(await first.ask(ONE), 1);
  using second = await Peer.open(server);
  assert.equal(await second.all(), "-ERR max number of clients reached\r\n");
  first.socket.end();
  await until(async () => {
    using next = await Peer.open(server);
    return (await next.ask(ONE)) === 1;
  });
});

test("open cursors and failed logins are limited on each connection", async () => {
  await using server = await local(DEMO);
  using peer = await Peer.open(server);
  const cursors = await peer.replies(129, ...Array(129).fill(words("RPC.ITER", "range", encode(5))));
  assert.match(cursors.pop(), /^-OVERLOADED .*--max-cursors/);
  assert.equal(new Set(cursors.filter(Number.isInteger)).size, 128);
  using guesser = await Peer.open(server);
  await guesser.send(...Array(12).fill(words("AUTH", "guess")));
  assert.equal(await guesser.all(), "-PERMISSION_DENIED\r\n".repeat(10));
});

test("a batch's replies are bounded, built-ins included, and an abandoned large batch does not stay", async () => {
  await using server = await local(DEMO, { maxMemory: "4MiB", stallTimeout: 300 });
  using peer = await Peer.open(server);
  await peer.replies(501, words("MULTI"), ...Array(500).fill(words("COMMAND", "DOCS")));
  const { value: replies } = await peer.exact(words("EXEC"));
  assert.deepEqual([replies[0].type, replies[499].value.split(" ")[0]], ["array", "OVERLOADED"]);
  assert.match(
    (await peer.replies(3001, words("MULTI"), ...Array(3000).fill(words("PING")))).join(),
    /TOO_LARGE a MULTI queue with built-ins/,
  );
  await peer.replies(3, words("DISCARD"), words("MULTI"), request("echo.bytes", Buffer.alloc(100_000)));
  assert.match(await peer.ask(), /--stall-timeout/);
});
