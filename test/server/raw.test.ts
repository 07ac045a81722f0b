import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp, OK, RpcError, rawCommand } from "respack";
import { serialize } from "respack/protocol";
import { z } from "zod";
import { Peer, request, words } from "../support/peer.js";
import { local } from "../support/servers.js";

const answering = (value) => rawCommand().run(() => value);
const wire = async (peer, ...parts) => serialize(await peer.exact(words(...parts))).toString("latin1");

test("a raw command gets the bytes as sent, beside typed ones, and its result suits the connection", async () => {
  const show = rawCommand()
    .args("a [b]")
    .run((args) =>
      delay(
        1,
        new Map([
          [args.name, args.rest()],
          ["more", [1.5, true, null]],
        ]),
      ),
    );
  await using server = await local({
    show,
    typed: command()
      .arg("n", z.int())
      .run(({ n }) => n),
  });
  using old = await Peer.open(server);
  using recent = await Peer.open3(server);
  assert.equal(
    await wire(old, "Show", Buffer.of(0xff)),
    "*4\r\n$4\r\nShow\r\n*1\r\n$1\r\n\xff\r\n$4\r\nmore\r\n*3\r\n$3\r\n1.5\r\n:1\r\n$-1\r\n",
  );
  assert.equal(
    await wire(recent, "JSON", "show", "1"),
    "%2\r\n$4\r\nshow\r\n*1\r\n$1\r\n1\r\n$4\r\nmore\r\n*3\r\n,1.5\r\n#t\r\n_\r\n",
  );
  assert.deepEqual(await old.replies(2, words("show"), request("typed", 1)), [
    "-NUM_ARG_MISMATCH the form is show a [b], but got 0",
    1,
  ]);
  assert.match(await wire(old, "COMMAND", "DOCS", "show"), /name\r\n\$1\r\nb\r\n.*optional/s);
});

test("the readers fail in Redis's words", async () => {
  const read = rawCommand().run((args) => {
    const values = [
      args.integer(),
      args.bigint(),
      String(args.float()),
      args.text(),
      args.option("NX", "XX") ?? "none",
    ];
    args.end();
    return values.join();
  });
  await using server = await local({ read });
  using peer = await Peer.open(server);
  const good = ["-1", "9223372036854775807", "-inf", "é", "xx"];
  assert.equal(await peer.text(words("read", ...good)), "-1,9223372036854775807,-Infinity,é,XX");
  const cases = [
    [0, "01", "value is not an integer or out of range"],
    [1, "9223372036854775808", "value is not an integer or out of range"],
    [2, "nan", "value is not a valid float"],
    [3, Buffer.of(0xff), "value is not valid UTF-8"],
    [4, "other", "syntax error"],
  ];
  for (const [place, word, message] of cases)
    assert.equal(await peer.ask(words("read", ...good.with(place, word))), `-ERR ${message}`);
  assert.equal(await peer.ask(words("read")), "-ERR syntax error");
});

test("a raw result or error cannot forge a reply, a push or the runtime's codes", async () => {
  const commands = {
    lines: rawCommand().run(() => Promise.reject(new RpcError("WRONGTYPE", "a\r\n+OK"))),
    simple: answering({ type: "simple", value: "a\r\n+OK" }),
    large: answering(Buffer.alloc(2000)),
    forged: answering({ type: "error", value: "OVERLOADED no" }),
    push: answering({ type: "push", value: [] }),
    nothing: answering(undefined),
    partly: answering([1, {}]),
  };
  await using server = await local(commands, { maxReply: 1000 });
  using peer = await Peer.open3(server);
  const replies = await peer.replies(7, ...Object.keys(commands).map((name) => words(name)));
  assert.deepEqual(replies.slice(0, 2), ["-WRONGTYPE a  +OK", "+a  +OK"]);
  assert.deepEqual(
    replies.slice(2).map((reply) => reply.split(" ")[0]),
    ["-REPLY_TOO_LARGE", ...Array(4).fill("-UNEXPECTED_ERROR")],
  );
});

test("in Redis's dialect refusals are worded as Redis's, and middleware and authorize cover raw commands", async () => {
  const seen = [];
  const app = defineApp({
    dialect: "redis",
    auth: "required",
    authenticate: ({ password }) => password === "right",
    authorize: (_user, name) => name !== "wipe",
    use: [(_ctx, next, { name, args }) => seen.push(`${name} ${args}`) && next()],
    commands: {
      get: rawCommand()
        .args("key")
        .run((args) => ({ type: "simple", value: args.text() })),
      wipe: answering(OK),
      ping: answering(7),
    },
  });
  await using server = await local(app);
  using peer = await Peer.open(server);
  assert.deepEqual(
    await peer.replies(
      8,
      ...["get a", "auth wrong", "auth right", "GET a", "get", "wipe", "nope", "ping"].map((line) => `${line}\r\n`),
    ),
    [
      "-NOAUTH Authentication required.",
      "-WRONGPASS invalid username-password pair or user is disabled.",
      "+OK",
      "+a",
      "-ERR wrong number of arguments for 'get' command",
      "-NOPERM this user has no permissions to run the 'wipe' command",
      "-ERR unknown command 'nope'",
      7,
    ],
  );
  assert.deepEqual(seen, ["GET a", "ping "]);
  await assert.rejects(local({ auth: answering(OK) }), /AUTH is reserved/);
});

test("the fallback gets unknown names, and authorize is asked about each", async () => {
  const fallback = rawCommand().run((args) => `${args.name}/${args.rest()}`);
  await using server = await local(
    defineApp({ commands: {}, fallback, authorize: (_user, name) => name !== "flushall" }),
  );
  using peer = await Peer.open(server);
  assert.equal(await peer.text(words("Anything", 1, 2)), "Anything/1,2");
  assert.deepEqual(await peer.replies(3, words("FLUSHALL"), words("RPC.NEW"), words("PING")), [
    "-PERMISSION_DENIED",
    "-INVALID_COMMAND RPC.NEW",
    "+PONG",
  ]);
});

test("the transaction hook wraps each batch, may run it again, and fails EXEC by throwing", async () => {
  let count = 0;
  const ways = [
    (run) => assert.equal(run(), undefined),
    async (run) => [await run(), await run()],
    (run) => Promise.resolve(run()).then(() => Promise.reject(new RpcError("CONFLICT", "try again"))),
    () => {},
  ];
  await using server = await local(
    defineApp({ commands: { next: rawCommand().run(() => ++count) }, transaction: (run) => ways.shift()(run) }),
  );
  using peer = await Peer.open(server);
  const batch = async () => (await peer.replies(4, words("MULTI"), words("next"), words("next"), words("EXEC")))[3];
  assert.deepEqual([await batch(), await batch(), await batch()], [[1, 2], [5, 6], "-CONFLICT try again"]);
  assert.match(await batch(), /^-UNEXPECTED_ERROR/);
});

test("a transaction is never split: PUBLISH follows the commit, and large replies give way rather than calls", async () => {
  const events = [];
  const app = defineApp({
    pubsub: true,
    authorizeChannel: () => events.push("publish") > 0,
    transaction: (run) => events.push(run() ?? "commit"),
    commands: { write: rawCommand().run(() => events.push("write")), large: answering(Buffer.alloc(1_100_000)) },
  });
  await using server = await local(app, { maxMemory: "4MiB" });
  using peer = await Peer.open(server);
  await peer.replies(6, ...["MULTI", "write", "PUBLISH c x", "large", "large", "write"].map((line) => `${line}\r\n`));
  const { value: replies } = await peer.exact(words("EXEC"));
  assert.deepEqual(events, ["write", "write", "commit", "publish"]);
  assert.deepEqual(
    replies.map(({ type, value }) => (type === "error" ? value.split(" ")[0] : (value.length ?? value))),
    [1, 0, 1_100_000, "REPLY_TOO_LARGE", 2],
  );
});

test("without pub/sub, a command that is called publish stays inside the transaction", async () => {
  const events = [];
  const publish = rawCommand().run(() => events.push("publish"));
  await using server = await local(
    defineApp({ transaction: (run) => events.push(run() ?? "commit"), commands: { publish } }),
  );
  using peer = await Peer.open(server);
  await peer.replies(3, "MULTI\r\npublish\r\nEXEC\r\n");
  assert.deepEqual(events, ["publish", "commit"]);
});
