import assert from "node:assert/strict";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp } from "respack";
import { z } from "zod";
import { Peer, request, words } from "../support/peer.js";
import { DEMO, local } from "../support/servers.js";

process.env.DEMO_PASSWORD = "sesame";
const server = await local(DEMO);
after(() => server.close());

const fieldsOf = ({ value }) =>
  Object.fromEntries(value.map(([key, item]) => [String(key.value), item.type === "bulk" ? String(item.value) : item]));

test("HELLO chooses the version, and may log in and name the connection", async () => {
  using peer = await Peer.open(server);
  assert.equal((await peer.exact(words("HELLO"))).value.length, 14);
  const { id, ...rest } = fieldsOf(await peer.exact(words("hello", 3, "auth", "default", "sesame", "setname", "me")));
  assert.equal(id.type, "integer");
  assert.deepEqual(rest, {
    server: "respack",
    version: "7.0.0",
    proto: { type: "integer", value: 3 },
    mode: "standalone",
    role: "master",
    modules: { type: "array", value: [] },
  });
  assert.deepEqual(
    [await peer.call("whoami"), await peer.text(words("CLIENT", "GETNAME")), await peer.ask(words("CLIENT", "ID"))],
    ["demo", "me", id.value],
  );
  assert.match(await peer.ask(words("HELLO", 4)), /^-NOPROTO/);
  assert.match(await peer.ask(words("HELLO", 2, "AUTH", "x")), /^-ERR Syntax error/);
  assert.equal(await peer.ask(words("HELLO", 2, "AUTH", "default", "wrong")), "-PERMISSION_DENIED");
  assert.equal((await peer.exact(words("CONFIG", "GET", "save"))).type, "map");
});

test("what clients send on connecting is accepted, and other subcommands get a plain ERR", async () => {
  using peer = await Peer.open(server);
  const good = [
    words("SELECT", 0),
    words("CLIENT", "SETINFO", "lib-name", "x"),
    words("CLIENT", "GETNAME"),
    words("CONFIG", "GET", "*"),
    words("PING"),
  ];
  assert.deepEqual(await peer.replies(5, ...good), ["+OK", "+OK", null, [], "+PONG"]);
  assert.deepEqual([await peer.text(words("PING", "hi")), await peer.text(words("ECHO", "a\r\nb"))], ["hi", "a\r\nb"]);
  for (const bad of [
    words("SELECT", 1),
    words("CLIENT", "KILL"),
    words("CLIENT", "SETNAME", "a b"),
    words("CONFIG", "SET", "a", "b"),
    words("COMMAND", "WHAT"),
  ]) {
    assert.match(await peer.ask(bad), /^-ERR /);
  }
});

test("before login, INFO tells nothing of the host, and COMMAND lists only what may be used", async () => {
  using peer = await Peer.open(server);
  const names = async () => (await peer.exact(words("COMMAND", "LIST"))).value.map(({ value }) => String(value));
  const before = await peer.text(words("INFO"));
  assert.match(before, /^loading:0\r$/m);
  assert.doesNotMatch(before, /process_id|uptime|clients/);
  const open = await names();
  assert.ok(open.includes("echo.text") && open.includes("ping") && !open.includes("whoami"));
  assert.deepEqual(await peer.ask(words("COMMAND", "INFO", "whoami")), [null]);
  await peer.ask(words("AUTH", "sesame"));
  assert.match(await peer.text(words("INFO", "server")), /process_id/);
  assert.deepEqual(
    [(await names()).includes("whoami"), await peer.ask(words("COMMAND", "COUNT"))],
    [true, open.length + 1],
  );
  assert.deepEqual((await peer.exact(words("COMMAND", "INFO", "add"))).value[0].value[1], {
    type: "integer",
    value: 3,
  });
});

test("JSON takes arguments as JSON or bare words, and answers in JSON", async () => {
  using peer = await Peer.open(server);
  const cases = [
    [["add", "1", "2"], "3"],
    [["echo.text", "hello world"], '"hello world"'],
    [["echo.text", '"quoted"'], '"quoted"'],
    [["echo.text", "1.50"], '"1.50"'],
    [["echo.text", "null"], '"null"'],
    [["echo.any", '{"a":[18446744073709551615]}'], '{"a":[18446744073709551615]}'],
    [["echo.bytes", "aGk="], '"aGk="'],
    [["echo.bytes", "1234"], '"1234"'],
    [["count", "null"], "1"],
    [["range", "3"], "[0,1,2]"],
  ];
  for (const [typed, expected] of cases) assert.equal(await peer.text(words("JSON", ...typed)), expected);
  assert.match(await peer.ask(words("JSON", "add", "9007199254740993", "0")), /^-VALIDATION_ERROR \["command", "a"\]/);
  assert.match(await peer.ask(words("JSON", "echo.any", "[18446744073709551616]")), /^-VALIDATION_ERROR .*64 bits/);
  assert.match(await peer.ask(words("JSON", "add", "abcd", "0")), /received string/);
  assert.match(await peer.ask(words("JSON", "echo.text", Buffer.of(0xff))), /^-VALIDATION_ERROR .*UTF-8/);
  assert.equal(await peer.ask(words("JSON", "whoami")), "-PERMISSION_DENIED");
  assert.match(await peer.ask(words("JSON")), /^-NUM_ARG_MISMATCH/);
  assert.match(await peer.ask(words("JSON", "JSON", "add", "1", "2")), /^-ERR/);
});

test("JSON carries bytes and dates inside objects, where the schema wants them", async () => {
  const file = z.object({ at: z.date(), name: z.string(), parts: z.array(z.instanceof(Uint8Array)) });
  await using own = await local({
    f: command()
      .arg("file", file)
      .run(({ file }) => [file.at.getTime(), file.name, file.parts.map((part) => part.length)]),
  });
  using peer = await Peer.open(own);
  assert.equal(
    await peer.text(words("JSON", "f", '{"at":"1970-01-01T00:00:01Z","name":"aGk=","parts":["aGk=",""]}')),
    '[1000,"aGk=",[2,0]]',
  );
  assert.match(
    await peer.ask(words("JSON", "f", '{"at":"2026-02-30","name":"","parts":[]}')),
    /^-VALIDATION_ERROR \["command", "file", "at"\]/,
  );
});

test("inline requests are JSON, and so is a connection that asks for COMMAND DOCS before its first call, until RESET", async () => {
  using peer = await Peer.open(server);
  await peer.exact(words("COMMAND", "DOCS"));
  assert.equal(await peer.text(words("add", 1, 2)), "3");
  assert.equal(await peer.ask(words("RESET")), "+RESET");
  assert.deepEqual([await peer.call("add", 1, 2), await peer.text("add 10 20\r\n")], [3, "30"]);
  await peer.exact(words("COMMAND", "DOCS"));
  assert.equal(await peer.call("add", 1, 2), 3);
});

test("RESET logs out, and gives fresh state", async () => {
  using peer = await Peer.open(server);
  const calls = [
    words("AUTH", "sesame"),
    request("count"),
    request("sleep", 10),
    request("whoami"),
    words("RESET"),
    request("whoami"),
    request("count"),
  ];
  assert.deepEqual(await peer.replies(7, ...calls), ["+OK", 1, 10, "demo", "+RESET", "-PERMISSION_DENIED", 1]);
});

test("MULTI queues calls, and EXEC runs them in order with each error in its place", async () => {
  using peer = await Peer.open(server);
  const queued = [request("count"), request("sleep", 5), request("add", 1, "x"), words("JSON", "count"), words("PING")];
  const replies = await peer.replies(8, words("MULTI"), ...queued, words("EXEC"), request("count"));
  assert.deepEqual(replies.slice(0, 6), ["+OK", ...queued.map(() => "+QUEUED")]);
  assert.deepEqual(replies[6].with(2, replies[6][2].split(" ")[0]), [
    1,
    5,
    "-VALIDATION_ERROR",
    "2".charCodeAt(0),
    "+PONG",
  ]);
  assert.equal(replies[7], 3);
});

test("a refusal while queueing aborts the batch, and DISCARD drops it", async () => {
  using peer = await Peer.open3(server);
  const refused = [
    request("nothing"),
    request("whoami"),
    request("add"),
    words("AUTH", "sesame"),
    words("RPC.DESCRIBE"),
    words("RPC.ITER", "range", 1),
    words("RPC.CALL", 1, "", "count"),
  ];
  for (const bad of refused) {
    const [, , refusal, , outcome] = await peer.replies(
      5,
      words("MULTI"),
      request("count"),
      bad,
      request("count"),
      words("EXEC"),
    );
    assert.match(`${refusal}|${outcome}`, /^-[A-Z].*\|-EXECABORT/);
  }
  const rest = await peer.replies(
    7,
    words("MULTI"),
    words("MULTI"),
    request("count"),
    words("DISCARD"),
    words("EXEC"),
    words("DISCARD"),
    request("count"),
  );
  assert.deepEqual(rest, [
    "+OK",
    "-ERR MULTI calls can not be nested",
    "+QUEUED",
    "+OK",
    "-ERR EXEC without MULTI",
    "-ERR DISCARD without MULTI",
    1,
  ]);
});

test("a typed command may replace ECHO", async () => {
  await using own = await local(
    defineApp({
      commands: {
        echo: command()
          .arg("n", z.int())
          .run(({ n }) => delay(1, n + 1)),
      },
    }),
  );
  using peer = await Peer.open(own);
  assert.equal(await peer.call("ECHO", 1), 2);
});
