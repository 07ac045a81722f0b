import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import fc from "fast-check";
import { channel, command, defineApp } from "respack";
import { publish, subscribe } from "respack/client";
import { decode, encode } from "respack/protocol";
import { testApp } from "respack/testing";
import { z } from "zod";
import { capture } from "../support/logs.js";
import { Peer, words } from "../support/peer.js";
import { runs } from "../support/properties.js";
import { gate, local, until } from "../support/servers.js";

const news = channel("news", z.object({ at: z.date(), tags: z.set(z.string()), likes: z.int().default(0) }));

const commands = {
  say: command()
    .arg("message", z.unknown())
    .run(({ message }, ctx) => ctx.publish(news, { ...message, tags: new Set(message.tags) })),
  live: command()
    .yields(z.unknown())
    .run(async function* (_, { subscribe }) {
      const messages = await subscribe(news);
      yield "listening";
      for await (const { tags, ...rest } of messages) yield { ...rest, isSet: tags instanceof Set };
    }),
};
const appWith = (more) => defineApp({ pubsub: true, commands, ...more });

test("a stream hears typed messages, skips what does not fit, and stops listening when its call ends", async () => {
  const { logger, lines } = capture("warn");
  await using t = await testApp(appWith({ authorizeChannel: () => true }), { server: { logger } });
  const stream = t.client.live();
  await stream.next();
  const outsider = await subscribe(t.client, "news");
  const at = new Date(5);
  for (const wrong of [Buffer.from([0xc1]), encode({ at: "never" })]) await publish(t.client, "news", wrong);
  assert.equal(await t.client.say({ at, tags: ["a"], secret: 1 }), 2);
  assert.deepEqual((await stream.next()).value, { at, likes: 0, isSet: true });
  assert.deepEqual(
    lines.map(({ msg }) => msg),
    ["Skipped a message that does not fit its channel's schema."],
  );
  let seen = 0;
  for await (const { data } of outsider) {
    if (++seen < 3) continue;
    assert.deepEqual(decode(data), { at, tags: ["a"], likes: 0 });
    break;
  }
  await assert.rejects(t.client.say({ at: 1 }), /the message on news broke its schema at \["at"\]/);
  await stream.return();
  await until(async () => (await t.client.say({ at })) === 0);
});

test("a subscription ends with its call, whether the handler returns, throws or times out", async () => {
  const loopEnded = gate();
  const listening = command().use((ctx, next) =>
    Promise.all([ctx.subscribe("a"), ctx.subscribe("a", () => {})]).then(() => next()),
  );
  const ending = {
    returns: listening.run((_, ctx) => ctx.publish("a", "")),
    throws: listening.run(() => assert.fail()),
    waits: listening.timeout(20).run(async (_, ctx) => {
      for await (const _ of ctx.subscribe("a"));
      await ctx.subscribe("a");
      loopEnded.open(ctx.signal.aborted);
    }),
    count: command().run((_, ctx) => ctx.publish("a", "")),
  };
  await using t = await testApp(defineApp({ pubsub: "internal", commands: ending }));
  assert.equal(await t.client.returns(), 2);
  await assert.rejects(t.client.throws());
  await assert.rejects(t.client.waits());
  assert.deepEqual([await loopEnded, await t.client.count()], [true, 0]);
});

test("a loop that falls behind is told so, and one that keeps up gets every message in order", async () => {
  const slowly = channel(
    "n",
    z.object({ n: z.int(), pad: z.string(), wait: z.int() }).refine(({ wait }) => wait === 0 || delay(wait, true)),
  );
  const flood = command().run(async (_, ctx) => {
    const messages = await ctx.subscribe("a");
    for (let i = 0; i < 100; i++) await ctx.publish("a", "x".repeat(2000));
    for await (const _ of messages) return "read";
  });
  const echo = command()
    .arg("sent", z.array(z.any()))
    .run(async ({ sent }, ctx) => {
      const heard = [];
      const messages = await ctx.subscribe(slowly);
      for (const message of sent) void ctx.publish(slowly, message);
      for await (const message of messages) if (heard.push(message) === sent.length) return heard;
    });
  await using t = await testApp(defineApp({ pubsub: "internal", commands: { flood, echo } }), {
    server: { maxUnsent: "128KiB" },
  });
  await assert.rejects(t.client.flood(), { code: "INTERRUPTED", message: /--max-unsent/ });
  const message = fc.record(
    { n: fc.nat(), pad: fc.string({ maxLength: 2000, size: "max" }), wait: fc.nat(1) },
    { noNullPrototype: true },
  );
  await fc.assert(
    fc.asyncProperty(fc.array(message, { minLength: 1, maxLength: 20 }), async (sent) =>
      assert.deepEqual(await t.client.echo(sent), sent),
    ),
    runs(50),
  );
});

test("the loops of hooks hear messages, and end in time for a clean stop", async () => {
  const heard = [];
  const ready = gate();
  const read = async (name, messages) => {
    for await (const message of messages) heard.push(`${name} ${message}`);
    heard.push(`${name} ended`);
  };
  const t = await testApp(
    defineApp({
      pubsub: "internal",
      startup: async (ctx) => ({ loop: read("startup", await ctx.subscribe("a")) }),
      leader: async (ctx) => read("leader", await ctx.subscribe("a").finally(ready.open)),
      shutdown: ({ resources }) => resources.loop,
      commands: { say: command().run((_, ctx) => ctx.publish("a", "hi")) },
    }),
  );
  await ready;
  await t.client.say();
  await t.close();
  assert.deepEqual(heard, ["startup hi", "leader hi", "leader ended", "startup ended"]);
});

test("internal pub/sub has no commands, and open channels are warned of unless a hook or a login guards them", async () => {
  const warningsOf = async (more) => {
    const { logger, lines } = capture("warn");
    await using server = await local(appWith(more), { logger });
    using peer = await Peer.open(server);
    for (const name of more.pubsub ? ["SUBSCRIBE", "PSUBSCRIBE", "PUBLISH", "PUBSUB"] : [])
      assert.match(await peer.text(words(name, "news", "x")), /^INVALID_COMMAND/);
    return lines.filter(({ msg }) => /Every caller can hear/.test(msg)).length;
  };
  const identify = () => "ann";
  const apps = [
    {},
    { identify },
    { pubsub: "internal" },
    { authorizeChannel: () => true },
    { identify, auth: "required" },
  ];
  assert.deepEqual(await Promise.all(apps.map(warningsOf)), [1, 1, 0, 0, 0]);
  await using t = await testApp(appWith({ pubsub: false }));
  await assert.rejects(t.client.live().next(), /subscribing needs `pubsub: true` or `pubsub: "internal"`/);
});
