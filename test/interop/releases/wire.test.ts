// That a fleet can be upgraded in any order: each release's client, CLI and gateway work with the other's server.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { gateway } from "../../support/gateways.js";
import { EARLIER, FIRST, projectOn, THIS } from "../../support/releases.js";
import { Program, run, soon, until } from "../../support/servers.js";

async function servedBy(release, flags = []) {
  const folder = projectOn(release, { "app.mjs": THIS.read("test/fixtures/released.mjs") });
  const words = [release.cli, "serve", "app.mjs", "--port", "0", "--metrics-port", "0", "--workers", "1", ...flags];
  const server = await new Program(process.execPath, words, { cwd: folder.path }).ready();
  return Object.assign(server, { [Symbol.asyncDispose]: () => server.stop().then(folder[Symbol.dispose]) });
}

const clientOf = (release) => import(pathToFileURL(join(release.root, "dist/client/index.js")).href);

async function collect(stream) {
  const items = [];
  for await (const item of stream) items.push(item);
  return items;
}

for (const [caller, callee] of EARLIER.flatMap((earlier) => [
  [earlier, THIS],
  [THIS, earlier],
])) {
  const { connect, pin, publish, RespConnection, subscribe, withOptions } = await clientOf(caller);
  const pair = (part) => `${caller.name}'s ${part} and ${callee.name}'s server`;

  for (const multiplex of [true, false]) {
    test(`${pair(multiplex ? "client" : "plain client")} agree on values, errors, logins and streams`, async () => {
      await using server = await servedBy(callee);
      await using client = await connect(server.url, { multiplex });
      assert.deepEqual(await Promise.all([client.add(1, 2), client.add(1), client.add(1, undefined)]), [3, 2, 2]);
      assert.equal(await client.add(undefined, 2), 12);
      const value = {
        text: "é😀",
        numbers: [-1, 0.5, 2n ** 63n],
        at: new Date(1234),
        bytes: Buffer.alloc(300_000, 7),
        map: new Map([[1, null]]),
      };
      // Often enough for either side to learn the shape.
      for (let i = 0; i < 50; i++) assert.deepEqual(await client.echo(value), value);

      await assert.rejects(client.missing(), { code: "NOT_FOUND", message: /no such thing/, data: { id: 7 } });
      await assert.rejects(client.add("x"), { code: "VALIDATION_ERROR", mayHaveRun: false });
      await assert.rejects(client.crash(), { code: "UNEXPECTED_ERROR", mayHaveRun: true });
      await assert.rejects(client.unheard(), { code: "INVALID_COMMAND" });

      await assert.rejects(client.whoami(), { code: "PERMISSION_DENIED" });
      await assert.rejects(connect(server.url, { multiplex, password: "wrong" }), { code: "PERMISSION_DENIED" });
      await using known = await connect(server.url, { multiplex, username: "ann", password: "secret" });
      assert.equal(await known.whoami(), "ann");
      assert.deepEqual(await collect(client.range(3000)), [...Array(3000).keys()]);
    });
  }

  test(`${pair("client")} agree on metadata, timeouts, cancelling, input streams and pub/sub`, async () => {
    await using server = await servedBy(callee);
    await using client = await connect(server.url, { metadata: { tenant: "a" } });
    const counted = (name, count) => until(async () => (await client.counts())[name] === count, 10_000);
    assert.deepEqual(await client.metadata(), { tenant: "a" });

    await assert.rejects(withOptions(client, { timeout: 50 }).wait(), { code: "DEADLINE_EXCEEDED" });
    await counted("waiting", 0);
    const controller = new AbortController();
    const cancelled = assert.rejects(withOptions(client, { signal: controller.signal }).wait(), { code: "CANCELLED" });
    await counted("waiting", 1);
    controller.abort();
    await Promise.all([cancelled, counted("waiting", 0)]);

    assert.deepEqual(await collect(client.doubled([1, 2, 3])), [2, 4, 6]);
    await assert.rejects(collect(client.doubled([1, -1])), { code: "NEGATIVE" });
    for await (const _ of client.range(1e9)) break;
    await counted("streaming", 0);

    const messages = (await subscribe(client, { patterns: ["n*"] }))[Symbol.asyncIterator]();
    assert.equal(await publish(client, "news", "hello"), 1);
    assert.equal(String((await messages.next()).value.data), "hello");
  });

  test(`${pair("pool")} use every worker, and lose no call in a reload`, async () => {
    await using server = await servedBy(callee, ["--workers", "2"]);
    await using client = await connect(server.url, { connections: 2 });
    const pids = async () => [...new Set(await Promise.all(Array.from({ length: 20 }, () => client.pid())))];
    const before = await until(() => pids().then((found) => found.length === 2 && found));
    await using pinned = await pin(client);
    assert.ok(before.includes(await pinned.pid()));
    server.child.kill("SIGHUP");
    await until(async () => (await pids()).every((pid) => !before.includes(pid)));
  });

  test(`${pair("plain connection")} speak RESP2 and RESP3`, async () => {
    await using server = await servedBy(callee);
    for (const protocol of [2, 3]) {
      await using connection = await RespConnection.open(server.url, { protocol });
      assert.deepEqual(await connection.pipeline([["PING"], ["JSON", "add", "1", "2"]]), ["PONG", "3"]);
    }
  });

  test(`${pair("CLI")} can call, describe, generate and watch`, async () => {
    await using server = await servedBy(callee);
    const printed = async (line, input = "") => {
      const { code, stdout, stderr } = await run(process.execPath, [caller.cli, ...line.split(" ")], {
        env: { RESPACK_URL: server.url },
        input,
      });
      assert.equal(code, 0, stderr);
      return stdout;
    };
    assert.equal(await printed("call add 1 2"), "3\n");
    assert.equal(await printed("call whoami --password secret"), '"default"\n');
    assert.equal(await printed("call doubled", "1\n2\n"), "2\n4\n");
    assert.match(await printed("repl", "add 20 22\n"), /\b42\b/);
    assert.match(await printed("describe"), /add\b.*\ba\b.*\bb\b/);
    assert.match(await printed("generate typescript"), /add.*a\??: number/);
    assert.match(await printed("generate python"), /def add\(/);
    assert.match(await printed(`top --once --interval 100ms --metrics-url ${server.metricsUrl}`), /\badd\b/);
  });

  test(`${pair("gateway")} serve typed calls, streams, commands and OpenAPI`, async () => {
    await using server = await servedBy(callee);
    await using door = await gateway(server, [], { cli: caller.cli });
    assert.deepEqual(await door.call("add", [1, 2]), [200, 3]);
    assert.deepEqual(await door.call("add", { a: 5 }), [200, 6]);
    assert.match(await door.said("/rpc/add", { body: '["x"]' }), /^400 .*VALIDATION_ERROR/);
    assert.match(await door.said("/rpc/missing", { body: "[]" }), /^422 .*NOT_FOUND.*"id":7/);
    assert.match(await door.said("/rpc/range", { body: "[2]" }), /^200 .*data: 0\n.*data: 1\n.*event: end/s);
    assert.ok("/rpc/add" in JSON.parse((await door.ask("/openapi.json")).text).paths);
    using ws = await door.socket();
    await ws.ask("subscribe news");
    assert.equal(await door.said("/?cmd=publish+news+hello"), "200 :1\r\n");
    assert.match(await ws.next(), /hello/);
  });
}

test("the client's newer options work with 0.1's server", async () => {
  const { connect, withOptions } = await clientOf(THIS);
  await using server = await servedBy(FIRST, ["--workers", "2"]);
  await using client = await connect(server.url, { connections: "auto", lazy: true, forward: ["tenant"] });
  const numbers = [...Array(5000).keys()];
  assert.deepEqual(await Promise.all(numbers.map((n) => client.add(n, 0))), numbers);
  const parent = { metadata: { tenant: "a", other: "b" } };
  assert.deepEqual(await withOptions(client, { parent }).metadata(), { tenant: "a" });
  await assert.rejects(soon(withOptions(client, { parent: { deadline: Date.now() + 50 } }).wait()), {
    code: "DEADLINE_EXCEEDED",
  });
  await using hasty = await connect(server.url, { failFast: true });
  assert.equal(await hasty.add(1, 2), 3);
  await server.stop();
  await assert.rejects(soon(hasty.add(1, 2)), { code: "UNAVAILABLE" });
});

test("flags that 0.1's server cannot honour say that it is too old", async () => {
  await using server = await servedBy(FIRST);
  for (const flag of ["--metadata=tenant=a", "--timeout=1s"]) {
    const { code, stderr } = await run(process.execPath, [THIS.cli, "call", "add", "1", flag, "--url", server.url]);
    assert.equal(code, 1);
    assert.match(stderr, /too old/);
  }
  await using door = await gateway(server, ["--forward-header", "x-tenant"]);
  assert.deepEqual(await door.call("metadata", [], { "x-tenant": "a" }), [200, { "x-tenant": "a" }]);
  assert.equal(await door.said("/?cmd=ping", { headers: { "x-tenant": "a" } }), "200 +PONG\r\n");
});
