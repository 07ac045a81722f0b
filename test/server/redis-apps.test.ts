// What the runtime does for an app that stands in for Redis.

import assert from "node:assert/strict";
import { test } from "node:test";
import { defineApp, RpcError, rawCommand } from "respack";
import { RespConnection } from "respack/client";
import { serialize } from "respack/protocol";
import { Peer, words } from "../support/peer.js";
import { gate, local, until } from "../support/servers.js";

const say = (peer, text) => peer.replies(text.split("; ").length, `${text.replaceAll("; ", "\r\n")}\r\n`);

test("in Redis's dialect a needless password and EXEC with arguments are answered as Redis does", async () => {
  await using server = await local(defineApp({ dialect: "redis", commands: {} }), { maxFailedLogins: 2 });
  using peer = await Peer.open(server);
  const replies = await say(peer, "AUTH x; AUTH x; AUTH default x; AUTH bob x; MULTI; PING; EXEC x; EXEC");
  assert.match(replies[1], /^-ERR AUTH <password> called without any password configured for the default user/);
  assert.deepEqual(replies.slice(2), [
    "+OK",
    "-WRONGPASS invalid username-password pair or user is disabled.",
    "+OK",
    "+QUEUED",
    "-EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command",
    "-ERR EXEC without MULTI",
  ]);
});

test("WATCH needs the login, its keys are forgotten however a batch ends, and null from the hook is EXEC's reply", async () => {
  const hooks = {
    commands: {},
    auth: "required",
    authenticate: () => true,
    state: () => ({ watched: [] }),
    watch(keys, { state }) {
      if (String(keys) === "bad") throw new RpcError("ERR", "not that key");
      state.watched.push(...keys);
    },
    unwatch: ({ state }) => state.watched.splice(0),
    transaction: (run, { state }) => (state.watched.length > 0 ? null : run()),
  };
  await using server = await local(defineApp(hooks));
  using peer = await Peer.open(server);
  assert.deepEqual(await say(peer, "WATCH a; AUTH x; WATCH bad"), ["-PERMISSION_DENIED", "+OK", "-ERR not that key"]);
  await say(peer, "WATCH a; MULTI; UNWATCH");
  assert.deepEqual(await peer.exact(words("EXEC")), { type: "null-array" });
  for (const ending of ["UNWATCH", "MULTI; DISCARD", "MULTI; EXEC", "MULTI; unknown; EXEC"]) {
    const replies = await say(peer, `WATCH a; ${ending}; MULTI; WATCH b; PING; EXEC`);
    assert.deepEqual(replies.slice(-3), ["-ERR WATCH inside MULTI is not allowed", "+QUEUED", ["+PONG"]], ending);
  }
  await assert.rejects(local(defineApp({ ...hooks, unwatch: undefined })), /`watch` and `unwatch` need each other/);
});

test("the app's sections of INFO are shown after a login, each field on one line", async () => {
  const info = () => ({ Keyspace: { db0: "a\r\nrole:slave" }, Persistence: { files: 2 } });
  await using server = await local(defineApp({ commands: {}, authenticate: () => true, info }));
  await using connection = await RespConnection.open(server.url);
  const asked = ["INFO", "keyspace", "persistence"];
  assert.deepEqual(await connection.pipeline([asked, ["AUTH", "x"], asked]), [
    "# Persistence\r\nloading:0\r\n",
    "OK",
    "# Persistence\r\nloading:0\r\nfiles:2\r\n\r\n# Keyspace\r\ndb0:a  role:slave\r\n",
  ]);
});

test("collect writes items for the caller's protocol, and stops taking them at --max-reply", async () => {
  let taken = 0;
  function* endless() {
    for (;;) yield String(taken++ % 10);
  }
  const commands = {
    kinds: rawCommand().run((args) => [
      args.protocol,
      ...["array", "set", "map", "bulk"].map((as) => args.collect(["é", 1], as)),
    ]),
    endless: rawCommand().run((args) => args.collect(endless())),
  };
  await using server = await local(commands, { maxReply: 700 });
  for (const [protocol, open] of [
    [2, Peer.open],
    [3, Peer.open3],
  ]) {
    using peer = await open(server);
    const expected = [protocol, ["é", 1], new Set(["é", 1]), new Map([["é", 1]]), "é1"];
    assert.deepEqual(serialize(await peer.exact(words("kinds"))), serialize(expected, { protocol }));
    taken = 0;
    assert.match(await peer.ask(words("endless")), /^-REPLY_TOO_LARGE .* 700 bytes/);
    assert.equal(taken, 101);
  }
});

test("a hook subscribes as a connection does, and PUBSUB hides the channels that a caller may not use", async () => {
  const [heard, listening] = [[], gate()];
  const app = defineApp({
    commands: {},
    pubsub: true,
    authorizeChannel: (_user, _action, channel) => channel !== "secret",
    async leader({ subscribe }) {
      await subscribe("secret", () => {});
      listening.open(await subscribe("news", (message) => heard.push(String(message))));
    },
  });
  await using server = await local(app);
  await using connection = await RespConnection.open(server.url);
  const stop = await listening;
  await connection.send(["SUBSCRIBE", "news"]);
  assert.deepEqual(
    await connection.pipeline([
      ["PUBLISH", "news", "a"],
      ["PUBSUB", "CHANNELS"],
    ]),
    [2, ["news"]],
  );
  await assert.rejects(connection.send(["PUBSUB", "NUMSUB", "secret"]), { code: "PERMISSION_DENIED" });
  await until(() => heard.length > 0);
  stop();
  assert.deepEqual([await connection.send(["PUBLISH", "news", "b"]), heard], [1, ["a"]]);
});
