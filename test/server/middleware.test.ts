import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { command, defineApp, RpcError } from "respack";
import { testApp } from "respack/testing";

test("middleware may replace any value of the context, and a getter that it adds stays a getter", async () => {
  let reads = 0;
  const { signal } = new AbortController();
  const shown = command()
    .use((_, next) => next({ log: "mine", user: "ann" }))
    .use((_, next) =>
      next({
        get lazy() {
          return ++reads;
        },
        get unread() {
          return assert.fail("it was read");
        },
        signal,
      }),
    )
    .use((_, next) => next({ unread: "plain again" }))
    .run((_, ctx) => [ctx.log, ctx.user, ctx.lazy, ctx.lazy, ctx.unread, ctx.signal === signal]);
  await using t = await testApp(defineApp({ commands: { shown } }));
  assert.deepEqual(await t.client.shown(), ["mine", "ann", 1, 2, "plain again", true]);
});

test("a failure behind a next() that nobody awaits is no unhandled rejection, however it fails", async () => {
  const careless = command().use(async (_, next) => {
    void next();
    await nextTurn();
    return { result: "mine" };
  });
  const fail = () => {
    throw new RpcError("NO", "no");
  };
  const commands = {
    throws: careless.run(fail),
    rejects: careless.run(async () => fail()),
    passedOn: careless.use((_, next) => next()).run(async () => fail()),
    returnsNothing: careless.use(() => {}).run(() => 1),
    resolvesToNothing: careless.use(async () => {}).run(() => 1),
  };
  await using t = await testApp(defineApp({ commands }));
  for (const name of Object.keys(commands)) assert.equal(await t.client[name](), "mine");
});
