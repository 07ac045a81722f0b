import assert from "node:assert/strict";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { close, connect, publish, subscribe } from "respack/client";
import { serialize } from "respack/protocol";
import { Peer, request, words } from "../support/peer.js";
import { compiled, DEMO, local, scrape, served, until } from "../support/servers.js";

const CHAT = compiled("test/fixtures/chat.ts");

const [single, cluster] = await Promise.all([
  served(CHAT, ["--max-memory", "16MiB", "--max-unsent", "1MiB"]),
  served(CHAT, ["--workers", "3", "--max-unsent", "1MiB"]),
]);
after(() => Promise.all([single.stop(), cluster.stop()]));

/** The cluster, once it has seen the subscribers of earlier tests go. */
async function quietCluster() {
  using peer = await Peer.open(cluster);
  await until(async () => (await peer.ask(words("PUBLISH", "news", ""))) === 0);
  return cluster;
}

/** A connection to another worker than that of `peer`. */
async function apartFrom(peer, server) {
  const pid = await peer.call("pid");
  for (const others = []; ; ) {
    const next = await Peer.open(server);
    if ((await next.call("pid")) !== pid) {
      for (const other of others) other.socket.destroy();
      return next;
    }
    assert.ok(others.push(next) < 20);
  }
}

/** The next reply, with its type's byte and its parts as text. */
async function frame(peer, ...chunks) {
  const reply = await peer.exact(...chunks);
  const parts = Array.isArray(reply.value)
    ? reply.value.map(({ value }) => String(value ?? "nil")).join(" ")
    : reply.value;
  return `${serialize(reply).toString("latin1", 0, 1)}${parts}`;
}

for (const [open, mark] of [
  [Peer.open, "*"],
  [Peer.open3, ">"],
]) {
  test(`subscribing, publishing and leaving, with frames that start with ${mark}`, async () => {
    await using server = await local(CHAT);
    using listener = await open(server);
    using publisher = await Peer.open(server);
    const frames = async (count, ...chunks) => {
      await listener.send(...chunks);
      const all = [];
      while (all.length < count) all.push((await frame(listener)).replace(mark, "="));
      return all;
    };
    assert.deepEqual(await frames(3, words("SUBSCRIBE", "news", "b"), words("PSUBSCRIBE", "n?w*")), [
      "=subscribe news 1",
      "=subscribe b 2",
      "=psubscribe n?w* 3",
    ]);
    assert.deepEqual(
      await publisher.replies(
        3,
        words("PUBLISH", "news", "a\r\nb"),
        words("PUBLISH", "none", "x"),
        request("announce", "hi"),
      ),
      [2, 0, 2],
    );
    assert.deepEqual(await frames(4), [
      "=message news a\r\nb",
      "=pmessage n?w* news a\r\nb",
      "=message news hi",
      "=pmessage n?w* news hi",
    ]);
    const [pong, other] = await frames(2, words("PING"), words("ECHO", "x"));
    assert.match(`${pong}|${other}`, mark === "*" ? /^=pong \|-ERR Can't execute 'echo'/ : /^\+PONG\|\$x$/);
    assert.deepEqual(
      await frames(5, words("UNSUBSCRIBE"), words("PUNSUBSCRIBE"), words("UNSUBSCRIBE"), words("ECHO", "x")),
      ["=unsubscribe news 2", "=unsubscribe b 1", "=punsubscribe n?w* 0", "=unsubscribe nil 0", "$x"],
    );
    assert.equal(await publisher.ask(words("PUBLISH", "news", "x")), 0);
  });
}

test("channels are authorized and limited, and pub/sub is off unless the app turns it on", async () => {
  await using server = await local(CHAT, { maxSubscriptions: 2 });
  using peer = await Peer.open(server);
  const refused = [words("SUBSCRIBE", "news", "private"), words("PSUBSCRIBE", "*"), words("PUBLISH", "private", "x")];
  assert.deepEqual(await peer.replies(4, ...refused, words("PUBLISH", "news", "x")), [
    ...refused.map(() => "-PERMISSION_DENIED"),
    0,
  ]);
  assert.match(await peer.ask(words("SUBSCRIBE", 1, 2, 3)), /--max-subscriptions/);
  assert.match(await peer.ask(words("PSUBSCRIBE", "a".repeat(513))), /^-TOO_LARGE a pattern/);
  assert.match(
    String(await peer.replies(3, words("MULTI"), words("SUBSCRIBE", "a"), words("EXEC"))),
    /not allowed inside MULTI,-EXECABORT/,
  );
  await using plain = await local(DEMO);
  using other = await Peer.open(plain);
  assert.equal(await other.ask(words("SUBSCRIBE", "a")), "-INVALID_COMMAND SUBSCRIBE");
});

test("messages reach subscribers on every worker, in each publisher's order, and again after a reload", async () => {
  const server = await quietCluster();
  await using client = await connect(server.url);
  const subscriptions = [
    await subscribe(client, "news"),
    await subscribe(client, "news"),
    await subscribe(client, { patterns: ["n*"] }),
  ];
  const streams = subscriptions.map((subscription) => subscription[Symbol.asyncIterator]());
  const publishers = await Promise.all([0, 1, 2].map(() => Peer.open(server)));
  const numbers = Array.from({ length: 300 }, (_, i) => i);
  const counts = await Promise.all(
    publishers.map((peer, who) => peer.replies(300, ...numbers.map((i) => words("PUBLISH", "news", `${who} ${i}`)))),
  );
  assert.deepEqual(new Set(counts.flat()), new Set([3]));
  for (const peer of publishers) peer.socket.destroy();
  for (const stream of streams) {
    const heard = [[], [], []];
    for (let i = 0; i < 900; i++) {
      const [who, n] = String((await stream.next()).value.data).split(" ");
      heard[who].push(Number(n));
    }
    assert.deepEqual(heard, [numbers, numbers, numbers]);
  }
  server.child.kill("SIGHUP");
  await server.logged(/^Reloaded/);
  await until(async () => (await publish(client, "news", Buffer.of(0xff))) === 3);
  assert.deepEqual((await streams[2].next()).value, { channel: "news", pattern: "n*", data: Buffer.of(0xff) });
  await assert.rejects(subscribe(client, "private"), { code: "PERMISSION_DENIED" });
  await close(client);
  for await (const { channel } of streams[0]) assert.equal(channel, "news");
});

test("a message that races a subscription arrives exactly if PUBLISH counted it, after the confirmation and in order", async () => {
  await using inProcess = await local(CHAT);
  for (const server of [inProcess, single, cluster]) {
    using listener = await Peer.open(server);
    using publisher = await (server === cluster ? apartFrom(listener, server) : Peer.open(server));
    await listener.exact(words("SUBSCRIBE", "old"));
    for (let i = 0; i < 200; i++) {
      const channel = `new${i}`;
      const subscribing = () => listener.send(words("SUBSCRIBE", channel));
      if (i % 2 === 0) void subscribing();
      void publisher.send(words("PUBLISH", channel, "first"), words("PUBLISH", "old", "second"));
      if (i % 2 === 1) void subscribing();
      const [count] = await publisher.replies(2);
      const heard = [await frame(listener), await frame(listener)];
      await publisher.ask(words("PUBLISH", "old", "end"));
      while (heard.at(-1) !== "*message old end") heard.push(await frame(listener));
      const expected = [`*subscribe ${channel} ${i + 2}`, `*message ${channel} first`, "*message old second"];
      if (count === 1) assert.deepEqual(heard.slice(0, -1), expected);
      else assert.deepEqual([count, heard.slice(0, -1).sort()], [0, [expected[2], expected[0]]]);
    }
    // Every race may be lost fairly, but not a message that follows the confirmation.
    assert.equal(await publisher.ask(words("PUBLISH", "new199", "last")), 1);
    assert.equal(await frame(listener), "*message new199 last");
  }
});

test("a subscriber that does not read is dropped at the limit, and the others miss nothing", async () => {
  const server = await quietCluster();
  using deaf = await Peer.open(server);
  await deaf.exact(words("SUBSCRIBE", "news"));
  deaf.socket.pause();
  await using client = await connect(server.url);
  const stream = (await subscribe(client, "news"))[Symbol.asyncIterator]();
  const counts = [];
  // How much it takes depends on the kernel's buffers. Ten more messages follow the drop.
  for (let i = 0; i < 200 && counts.at(-10) !== 1; i++) {
    counts.push(await publish(client, "news", Buffer.alloc(100_000, i)));
    assert.equal((await stream.next()).value.data[0], i);
  }
  assert.deepEqual([counts[0], counts.at(-1)], [2, 1]);
  await until(
    async () => (await delay(100, server).then(scrape))['respack_refusals_total{reason="slow_subscriber"}'] === 1,
  );
});

test("a failed login closes a connection that has subscriptions", async () => {
  await using server = await local(CHAT);
  using peer = await Peer.open3(server);
  await peer.exact(words("SUBSCRIBE", "news"));
  assert.equal(await peer.ask(words("AUTH", "wrong")), "-PERMISSION_DENIED");
  await peer.closed;
});

test("many matching patterns of one subscriber do not cost another its connection", async () => {
  using greedy = await Peer.open(single);
  using quiet = await Peer.open3(single);
  await greedy.send(words("PSUBSCRIBE", ...Array.from({ length: 60 }, (_, i) => `n${"*".repeat(i + 1)}`)));
  for (let i = 0; i < 60; i++) await greedy.exact();
  await quiet.exact(words("SUBSCRIBE", "other"));
  assert.deepEqual(await quiet.replies(2, words("PUBLISH", "news", Buffer.alloc(100_000)), words("PING")), [
    60,
    "+PONG",
  ]);
});
