import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { connect, publish, subscribe } from "respack/client";
import { Peer, words } from "../support/peer.js";
import { redisServer } from "../support/redis.js";
import { launch, ROOT, served, until } from "../support/servers.js";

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
