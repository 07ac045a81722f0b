import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp, RpcError } from "respack";
import { connect } from "respack/client";
import { testApp } from "respack/testing";
import * as v from "valibot";
import { z } from "zod";
import { hex, Peer, request, words } from "../support/peer.js";
import { DEMO, gate, local, until } from "../support/servers.js";

const throwing = (error) =>
  command().run(() => {
    throw error;
  });

test("arguments are positional, optional or rest, and groups nest", async () => {
  const all = command()
    .arg("a", z.string())
    .arg("b", z.int().default(7))
    .arg("c", z.string().optional())
    .rest("more", z.int());
  await using server = await local({ x: { y: { all: all.run((args) => args) } } });
  using peer = await Peer.open(server);
  assert.deepEqual(await peer.call("X.y.ALL", "s"), { a: "s", b: 7, more: [] });
  assert.deepEqual(await peer.call("x.y.all", "s", 1, "t", 2, 3), { a: "s", b: 1, c: "t", more: [2, 3] });
  assert.match(await peer.call("x.y.all", "s", 1, "t", 2, "3"), /^-VALIDATION_ERROR \["command", "more", 1\] /);
  assert.equal(
    await peer.call("x.y.all"),
    "-NUM_ARG_MISMATCH x.y.all(a, b?, c?, ...more) takes at least 1 argument, but got 0",
  );
});

test("nil counts as left out only for an optional argument that refuses null", async () => {
  const f = command().arg("a", z.int()).arg("b", z.int().default(7)).arg("c", z.int().nullable().default(8));
  await using server = await local({ f: f.run((args) => args) });
  using peer = await Peer.open(server);
  assert.deepEqual(await peer.call("f", 1, null, null), { a: 1, b: 7, c: null });
  assert.match(await peer.call("f", null), /^-VALIDATION_ERROR \["command", "a"\] .*null/);
});

test("valibot and async validators work, for arguments and results", async () => {
  const even = v.pipeAsync(
    v.number(),
    v.checkAsync(async (n) => n % 2 === 0, "odd"),
  );
  await using server = await local({
    half: command()
      .arg("n", even)
      .arg("box", v.optional(v.object({ list: v.array(v.string()) })))
      .returns(even)
      .run(({ n }) => n / 2),
  });
  using peer = await Peer.open(server);
  const [good, odd, nested, result] = await peer.replies(
    4,
    request("half", 4),
    request("half", 3),
    request("half", 4, { list: ["a", 1] }),
    request("half", 2),
  );
  assert.deepEqual([good, odd], [2, '-VALIDATION_ERROR ["command", "n"] "odd" "check"']);
  assert.match(nested, /^-VALIDATION_ERROR \["command", "box", "list", 1\] ".*" "string"$/);
  assert.match(result, /^-UNEXPECTED_ERROR/);
});

test("what is sent is what the result's schema outputs", async () => {
  await using t = await testApp(
    defineApp({
      commands: {
        me: command()
          .returns(z.object({ name: z.string() }))
          .run(() => ({ name: "a", hash: "secret" })),
      },
    }),
  );
  assert.deepEqual(await t.client.me(), { name: "a" });
});

test("each kind of bad call gets its error, and the next call on the connection works", async () => {
  await using server = await local(DEMO);
  using peer = await Peer.open(server);
  const cases = [
    [request("nothing"), /^-INVALID_COMMAND nothing$/],
    [request("no\r\n+OK\x1b"), /^-INVALID_COMMAND no\\u000d\\u000a\+OK\\u001b$/],
    [request("add", 1), /^-NUM_ARG_MISMATCH add\(a, b\) takes 2 arguments, but got 1$/],
    [request("add", 1, 2, 3), /^-NUM_ARG_MISMATCH .* got 3$/],
    [request("add", 1, "2"), /^-VALIDATION_ERROR \["command", "b"\] "[^"]+" "invalid_type"$/],
    [request("echo.order", { id: 1, customer: {} }), /^-VALIDATION_ERROR \["command", "order", "customer", "id"\] /],
    [words("add", hex("c1"), hex("01")), /^-INVALID_MSGPACK \["command", "a"\] "the byte c1 is not used in msgpack"$/],
    [words("echo.text", hex("a1ff")), /^-INVALID_MSGPACK \["command", "text"\] ".*UTF-8"$/],
    [words("echo.text", "hello"), /^-INVALID_MSGPACK .*left over.*put JSON before the command"$/],
    [request("whoami"), /^-PERMISSION_DENIED$/],
    [request("fail", "secret\r\n+OK"), /^-UNEXPECTED_ERROR "error [0-9a-f]{12} in the server's log"$/],
    [request("add", 2 ** 53 - 1, 2), /^-UNEXPECTED_ERROR/],
  ];
  for (const [input, expected] of cases) {
    const [error, next] = await peer.replies(2, input, request("add", 1, 2));
    assert.match(error, expected);
    assert.equal(next, 3);
  }
});

test("under exposeErrors the cause is told, on one line", async () => {
  await using server = await local(DEMO, { exposeErrors: true });
  using peer = await Peer.open(server);
  const [error, next] = await peer.replies(2, request("fail", "a\r\nb"), request("add", 1, 2));
  assert.match(error, /^-UNEXPECTED_ERROR "error \w+: a\\r\\nb"$/);
  assert.equal(next, 3);
});

test("an RpcError reaches the caller, unless its code is the runtime's or one that Redis clients act on", async () => {
  const cycle = {};
  cycle.self = cycle;
  const refused = [
    "OVERLOADED",
    "PERMISSION_DENIED",
    "CONNECTION_LOST",
    "MOVED",
    "BUSY_NOW",
    "lower",
    "A B",
    "A\r\n+OK",
  ].map((code) => new RpcError(code, "m"));
  const others = [new RpcError("CODE", "m", cycle), null, undefined, "text", Object.create(null)];
  const commands = Object.fromEntries([...refused, ...others].map((error, i) => [`bad${i}`, throwing(error)]));
  await using server = await local({ ...commands, good: throwing(new RpcError("NOT_FOUND", 'no "x"\n', { id: 1 })) });
  using peer = await Peer.open(server);
  assert.equal(await peer.call("good"), '-NOT_FOUND "no \\"x\\"\\n" {"id":1}');
  for (const name of Object.keys(commands)) assert.match(await peer.call(name), /^-UNEXPECTED_ERROR/);
});

test("an error from a handler's own call to another server is unexpected here", async () => {
  await using inner = await local({ gone: throwing(new RpcError("NOT_FOUND", "m")) });
  await using client = await connect(inner.url);
  await using outer = await local({
    relay: command()
      .arg("name", z.string())
      .run(({ name }) => client[name]()),
  });
  using peer = await Peer.open(outer);
  for (const name of ["gone", "nothing"]) assert.match(await peer.call("relay", name), /^-UNEXPECTED_ERROR/);
});

test("a result that cannot be written is the handler's error, and leaves no bytes behind", async () => {
  await using server = await local({
    bad: command().run(() => ["long enough to matter", () => {}]),
    good: command().run(() => 1),
  });
  using peer = await Peer.open(server);
  const [first, error, last] = await peer.replies(3, request("good"), request("bad"), request("good"));
  assert.deepEqual([first, error.slice(0, 17), last], [1, "-UNEXPECTED_ERROR", 1]);
});

test("calls run and are answered in order; concurrent ones overlap with their like, and are still answered in order", async () => {
  const events = [];
  const step = command().arg("name", z.string()).arg("ms", z.int());
  const handler = async ({ name, ms }) => {
    events.push(`+${name}`);
    await delay(ms);
    events.push(`-${name}`);
    return name;
  };
  await using server = await local({
    plain: step.run(handler),
    overlap: step.concurrent().run(handler),
    now: command()
      .concurrent()
      .run(() => "now"),
  });
  using peer = await Peer.open(server);
  const calls = [
    request("plain", "a", 20),
    request("overlap", "b", 400),
    request("overlap", "c", 1),
    request("now"),
    request("plain", "d", 1),
    words("PING"),
  ];
  assert.deepEqual(await peer.replies(6, ...calls), ["a", "b", "c", "now", "d", "+PONG"]);
  assert.deepEqual(events, ["+a", "-a", "+b", "+c", "-c", "-b", "+d", "-d"]);
});

test("timeouts give DEADLINE_EXCEEDED and abort the signal; a command's own wins over the server's", async () => {
  const reasons = [];
  const hang = (_, { signal, deadline }) =>
    new Promise(() =>
      signal.addEventListener("abort", () => reasons.push([signal.reason.code, deadline <= Date.now() + 5])),
    );
  await using server = await local(
    {
      own: command().timeout(10).run(hang),
      other: command().run(hang),
      free: command()
        .timeout(0)
        .run(() => delay(80, "done")),
    },
    { timeout: 30 },
  );
  using peer = await Peer.open(server);
  assert.deepEqual(await peer.replies(3, request("own"), request("other"), request("free")), [
    "-DEADLINE_EXCEEDED the call did not finish within 10 ms",
    "-DEADLINE_EXCEEDED the call did not finish within 30 ms",
    "done",
  ]);
  assert.deepEqual(reasons, [
    ["DEADLINE_EXCEEDED", true],
    ["DEADLINE_EXCEEDED", true],
  ]);
});

test("a reset aborts the running call, and those behind it never start", async () => {
  const [started, closed] = [gate(), gate()];
  let runs = 0;
  const wait = command().run((_, { signal }) => new Promise(() => started.open(++runs && signal)));
  await using server = await local(defineApp({ commands: { wait }, disconnect: closed.open }));
  using peer = await Peer.open(server);
  await peer.send(request("wait"), request("wait"));
  const signal = await started;
  peer.socket.resetAndDestroy();
  await closed;
  await until(() => signal.aborted);
  assert.deepEqual([signal.reason.code, runs], ["CANCELLED", 1]);
});

test("an argument with very many values is validated as any other, also by an async check", async () => {
  const lists = {
    plain: z.array(z.int()),
    compiled: z.compile(z.array(z.int())),
    later: z.array(z.int()).refine(async () => true),
    valibot: v.array(v.number()),
  };
  await using server = await local(
    Object.fromEntries(
      Object.entries(lists).map(([name, list]) => [
        name,
        command()
          .arg("list", list)
          .run(({ list }) => list.length),
      ]),
    ),
  );
  using peer = await Peer.open(server);
  const many = Array(20_000).fill(1);
  for (const name of Object.keys(lists)) {
    assert.equal(await peer.call(name, many), 20_000);
    assert.match(
      await peer.call(name, [...many, "x"]),
      /^-VALIDATION_ERROR \["command", "list", 20000\] "Invalid .*xpected/,
    );
  }
});
