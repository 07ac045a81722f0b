import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay, setImmediate as nextTurn } from "node:timers/promises";
import { command, defineApp, RpcError, rawCommand, transactional } from "respack";
import { withOptions } from "respack/client";
import { testApp } from "respack/testing";
import { z } from "zod";
import { Peer, words } from "../support/peer.js";
import { gate, until } from "../support/servers.js";

async function withTransactions(commandsOf, options) {
  const events = [];
  const wrapper = transactional(async (_, run) => {
    try {
      await run({ tx: "tx" });
      events.push("commit");
    } catch (error) {
      events.push(error instanceof Error ? "rollback" : "no Error");
      throw error;
    }
  });
  const t = await testApp(defineApp({ use: [wrapper], commands: commandsOf(events) }), options);
  const outcome = async (call) => [await call.catch(({ code }) => code), ...events.splice(0)];
  return Object.assign(t, { events, outcome });
}

test("a transaction commits exactly when the caller gets a result", async () => {
  const cases = {
    fine: [command().run((_, ctx) => ctx.tx), "tx", "commit"],
    replaced: [
      command()
        .use(() => ({ result: 2 }))
        .run(assert.fail),
      2,
      "commit",
    ],
    threaded: [
      command()
        .offload()
        .run(() => 3),
      3,
      "commit",
    ],
    thrown: [command().run(() => Promise.reject(new RpcError("NO", "no"))), "NO", "rollback"],
    threadThrown: [
      command()
        .offload()
        .run(() => Promise.reject(new RpcError("NO", "no"))),
      "NO",
      "rollback",
    ],
    afterwards: [
      command()
        .use((_, next) => next().then(assert.fail))
        .run(() => 1),
      "UNEXPECTED_ERROR",
      "rollback",
    ],
    result: [
      command()
        .returns(z.int())
        .run(() => 1.5),
      "UNEXPECTED_ERROR",
      "rollback",
    ],
    encoding: [command().run(() => new Float32Array(1)), "UNEXPECTED_ERROR", "rollback"],
    large: [command().run(() => "x".repeat(200_000)), "REPLY_TOO_LARGE", "rollback"],
    blocking: [
      command()
        .timeout(5)
        .run(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20)),
      "DEADLINE_EXCEEDED",
      "rollback",
    ],
    invalid: [command().arg("a", z.int()).run(assert.fail), "NUM_ARG_MISMATCH"],
  };
  const commands = Object.fromEntries(Object.entries(cases).map(([name, [each]]) => [name, each]));
  await using t = await withTransactions(() => commands, { server: { maxReply: 100_000 } });
  for (const [name, [, ...expected]] of Object.entries(cases))
    assert.deepEqual(await t.outcome(t.client[name]()), expected, name);
});

test("a transaction covers a whole stream, a raw command and a JSON call", async () => {
  await using t = await withTransactions(() => ({
    items: command()
      .rest("items", z.unknown())
      .yields(z.int())
      .run(({ items }) => items),
    raw: rawCommand().run((_, ctx) => ctx.tx),
    object: command().run(() => ({ a: 1 })),
  }));
  const read = async (...items) => {
    const got = [];
    for await (const item of t.client.items(...items)) got.push(item);
    return got;
  };
  assert.deepEqual(await t.outcome(read(1, 2)), [[1, 2], "commit"]);
  assert.deepEqual(await t.outcome(read(1, "2")), ["UNEXPECTED_ERROR", "rollback"]);
  using peer = await Peer.open(t.server);
  assert.deepEqual(await t.outcome(peer.text(words("raw"))), ["tx", "commit"]);
  assert.deepEqual(await t.outcome(peer.text(words("JSON", "object"))), ['{"a":1}', "commit"]);
});

for (const how of ["cancelled", "past its deadline", "answered by middleware"])
  test(`the transaction of a call that is ${how} ends only after the handler`, async () => {
    const [started, noticed, release] = [gate(), gate(), gate()];
    const impatient = (_, next) => Promise.race([next(), started.then(noticed.open).then(assert.fail)]);
    await using t = await withTransactions((events) => ({
      slow: (how.includes("middleware") ? command().use(impatient) : command())
        .timeout(how.includes("deadline") ? 20 : 0)
        .run(async (_, { signal }) => {
          signal.addEventListener("abort", noticed.open);
          started.open();
          await release;
          events.push("handler");
        }),
    }));
    const leave = new AbortController();
    const failed = assert.rejects(withOptions(t.client, { signal: leave.signal }).slow());
    await started;
    if (how === "cancelled") leave.abort();
    await noticed.then(() => nextTurn());
    release.open();
    await Promise.all([failed, until(() => t.events.length === 2)]);
    assert.deepEqual(t.events, ["handler", "rollback"]);
  });

test("a handler cannot start after its transaction has ended", async () => {
  let later = assert.fail;
  const stashing = (_, next) => {
    later = next;
    return { result: 1 };
  };
  const lingering = transactional(async (_, run) => {
    await run();
    await assert.rejects(later(), { code: "CANCELLED" });
  });
  let runs = 0;
  await using t = await testApp(
    defineApp({
      commands: {
        c: command()
          .use(stashing)
          .use(lingering)
          .run(() => runs++),
      },
    }),
  );
  assert.deepEqual([await t.client.c(), runs], [1, 0]);
});

test("a wrapper may run again, and cannot skip the run, hide its failure or replace its result", async () => {
  let attempts = 0;
  const flaky = () => (++attempts < 2 ? assert.fail("conflict") : attempts);
  const wrapped = (wrapper, handler = () => 1) => command().use(transactional(wrapper)).run(handler);
  const commands = {
    again: wrapped((_, run) => run().catch(() => run()), flaky),
    replaces: wrapped((_, run) => run().then(() => ({ result: 9 }))),
    skips: wrapped(async () => {}),
    hides: wrapped(
      (_, run) => run().catch(() => {}),
      () => assert.fail("hidden"),
    ),
    hurries: wrapped(
      async (_, run) => void run(),
      () => delay(5),
    ),
    doubles: wrapped((_, run) => Promise.all([run(), run()])),
    commit: wrapped((_, run) => run().then(() => assert.fail("the commit failed"))),
  };
  const stream = command()
    .use(transactional((_, run) => run().catch(() => run())))
    .yields(z.int())
    .run(() => [1, "two"]);
  await using t = await testApp(defineApp({ commands: { ...commands, stream } }));
  const items = t.client.stream();
  await items.next();
  await assert.rejects(items.next(), /cannot be called again for a stream/);
  const answers = await Promise.all(
    Object.keys(commands).map((name) => t.client[name]().catch(({ message }) => message.replace(/^error \w+: /, ""))),
  );
  assert.deepEqual(answers, [
    2,
    1,
    "a transactional wrapper must call run(), or throw",
    "hidden (ERR_ASSERTION)",
    "a transactional wrapper must wait for run()",
    "run() was called while it was running",
    "the commit failed (ERR_ASSERTION)",
  ]);
});

test("wrappers nest in their order, outside all middleware", async () => {
  const events = [];
  const around = (name) => async (_, go) => {
    events.push(name);
    const passed = await go();
    events.push(`/${name}`);
    return passed;
  };
  const c = command()
    .use(around("own"))
    .use(transactional(around("inner")))
    .run(() => 1);
  await using t = await testApp(defineApp({ use: [around("app"), transactional(around("outer"))], commands: { c } }));
  await t.client.c();
  assert.equal(events.join(" "), "outer inner app own /own /app /inner /outer");
});
