import assert from "node:assert/strict";
import { once } from "node:events";
import { createConnection } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { test } from "node:test";
import { createServer } from "node:tls";
import { connect, publish, RespConnection, subscribe } from "respack/client";
import { certify } from "../support/certificates.js";
import { Peer, words } from "../support/peer.js";
import { redisServer } from "../support/redis.js";
import { launch, project, ROOT, served, until } from "../support/servers.js";

const CHAT = join(ROOT, "test/fixtures/chat.ts");

test("two servers share messages through a real redis-server, also after its restart", async () => {
  await using redis = await redisServer();
  await using first = await served(CHAT, ["--bus", redis.url, "--workers", "2"]);
  await using second = await served(CHAT, ["--bus", redis.url]);
  await using sender = await connect(first.url);
  await using receiver = await connect(second.url);
  const stream = (await subscribe(receiver, { channels: ["news"], patterns: ["é*"] }))[Symbol.asyncIterator]();
  const next = async () => String((await stream.next()).value.data);
  await Promise.all([...Array(100).keys()].map((i) => sender.announce(String(i))));
  for (let i = 0; i < 100; i++) assert.equal(await next(), String(i));
  await using asker = await RespConnection.open(first.url);
  const questions = [["CHANNELS"], ["NUMSUB", "news"], ["NUMPAT"]].map((words) => ["PUBSUB", words]);
  assert.deepEqual(await asker.pipeline(questions), [["news"], ["news", 1], 1]);

  await redis.stop();
  using plain = await Peer.open(first);
  await until(async () =>
    /^-UNAVAILABLE the bus cannot be reached/.test(await plain.ask(words("PUBLISH", "news", "lost"))),
  );
  await assert.rejects(sender.announce("lost"), { code: "UNEXPECTED_ERROR" });
  const { code, stderr } = await launch(CHAT, ["--bus", redis.url]).ended;
  assert.deepEqual([code, /^--bus cannot be reached/.test(stderr)], [1, true]);

  await using _again = await redisServer([], redis.port);
  await second.logged(/The bus is back/);
  await until(() => publish(sender, "été", "back").catch(() => 0));
  await sender.announce("too");
  assert.deepEqual([await next(), await next()], ["back", "too"]);
});

test("a bus that hangs up, falls silent or refuses a subscription is logged, and a pattern that is not UTF-8 is refused", async () => {
  await using redis = await redisServer();
  await using server = await served(CHAT, ["--bus", redis.url]);
  await using admin = await RespConnection.open(redis.url);
  await using listener = await RespConnection.open(server.url);
  await listener.send(["SUBSCRIBE", "news"]);
  await assert.rejects(listener.send(["PSUBSCRIBE", Buffer.from([0xff, 42])]), { message: /must be UTF-8/ });
  await admin.send(["CLIENT", "KILL", "TYPE", "pubsub"]);
  await server.logged(/cannot be reached.*closed the connection/);
  await server.logged(/The bus is back/);

  redis.child.kill("SIGSTOP");
  try {
    await server.logged(/cannot be reached.*no answer/);
    await until(() =>
      listener.send(["PUBLISH", "news", "lost"]).then(assert.fail, ({ code }) => code === "UNAVAILABLE"),
    );
  } finally {
    redis.child.kill("SIGCONT");
  }
  await server.logged(/The bus is back/, 2);
  assert.equal(await listener.send(["PUBLISH", "news", "again"]), 1);

  await admin.send(["ACL", "SETUSER", "default", "resetchannels"]);
  await server.logged(/refuses a subscription.*NOPERM/);
});

test("a rediss:// bus is told the host's name in the handshake, but never an address", async () => {
  using folder = project();
  certify(folder, "bus");
  await using redis = await redisServer();
  const names = [];
  const front = createServer({ cert: folder.read("bus.pem"), key: folder.read("bus.key") }, (socket) => {
    names.push(socket.servername);
    pipeline(socket, createConnection(redis.port, "127.0.0.1"), socket, () => {});
  }).unref();
  await once(front.listen(0, "127.0.0.1"), "listening");
  const env = { NODE_EXTRA_CA_CERTS: folder.file("ca.pem") };
  for (const [host, name] of [
    ["localhost", "localhost"],
    ["127.0.0.1", false],
  ]) {
    await using _server = await served(CHAT, ["--bus", `rediss://${host}:${front.address().port}`], { env });
    assert.deepEqual(names.splice(0), [name, name]);
  }
  front.close();
});

test("a handler hears another server's workers, and is told when the bus has been away", async () => {
  await using redis = await redisServer();
  using folder = project({
    "app.mjs": `import { channel, command, defineApp } from "respack"; import { z } from "zod";
      const numbers = channel("numbers", z.int());
      const say = command().arg("n", z.int()).run(({ n }, ctx) => ctx.publish(numbers, n));
      const hear = command().yields(z.int()).run(async function* (_, ctx) {
        const heard = await ctx.subscribe(numbers);
        yield -1;
        yield* heard;
      });
      export default defineApp({ pubsub: "internal", commands: { say, hear } });`,
  });
  await using first = await served(folder.file("app.mjs"), ["--bus", redis.url, "--workers", "2"]);
  await using second = await served(folder.file("app.mjs"), ["--bus", redis.url]);
  await using sender = await connect(first.url, { connections: 2 });
  await using receiver = await connect(second.url);
  const stream = receiver.hear();
  await stream.next();
  const [sent, heard] = [[...Array(50).keys()], new Set()];
  await Promise.all(sent.map((n) => sender.say(n)));
  for (const _ of sent) heard.add((await stream.next()).value);
  assert.deepEqual(heard, new Set(sent));
  await using admin = await RespConnection.open(redis.url);
  await admin.send(["CLIENT", "KILL", "TYPE", "pubsub"]);
  await assert.rejects(stream.next(), { code: "INTERRUPTED", message: /the bus was away/ });
});
