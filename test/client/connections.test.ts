import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp } from "respack";
import { close, connect, pin, withOptions } from "respack/client";
import { encode, serialize } from "respack/protocol";
import { z } from "zod";
import { proxyTo, scripted, seeded } from "../support/proxy.js";
import { DEMO, freePort, gate, LIGHT, local, project, served, until } from "../support/servers.js";

const named = (name, options, released = gate()) =>
  local({ who: command().run(() => name), slow: command().run(() => released.then(() => name)) }, options);

test("a pool spreads over workers", async () => {
  await using server = await served(LIGHT, ["--workers", "3"]);
  await using client = await connect(server.url, { connections: 3 });
  await until(async () => new Set(await Promise.all(Array.from({ length: 9 }, () => client.pid()))).size === 3);
});

test("calls go to the least busy address, fail over, and come back", async () => {
  const released = gate();
  const first = await named("a", {}, released);
  await using second = await named("b", {}, released);
  await using client = await connect([first.url, second.url, `redis://127.0.0.1:${await freePort()}`]);
  const three = async () => [await client.who(), await client.who(), await client.who()];
  assert.equal(new Set(await three()).size, 2);
  const slow = client.slow();
  const idle = new Set(await three());
  released.open();
  assert.deepEqual([idle.size, idle.has(await slow)], [1, false]);
  await first.close();
  assert.deepEqual(await three(), ["b", "b", "b"]);
  await using _again = await named("a again", { port: first.port });
  await until(async () => (await client.who()) === "a again");
});

test("on reconnecting, the name is resolved and the login made again", async () => {
  const app = (name) =>
    defineApp({
      auth: "required",
      authenticate: ({ password }) => password === "x",
      commands: { who: command().run(() => name) },
    });
  const first = await local(app("first"), { host: "127.0.0.2" });
  await using _second = await local(app("second"), { host: "127.0.0.3", port: first.port });
  let address = "127.0.0.2";
  const lookup = (_name, _options, done) =>
    address === "127.0.0.2" ? done(null, address, 4) : done(null, [{ address, family: 4 }]);
  await using client = await connect(`redis://service.test:${first.port}`, { lookup, password: "x" });
  assert.equal(await client.who(), "first");
  address = "127.0.0.3";
  await first.close();
  assert.equal(await client.who(), "second");
});

test("while disconnected the queue is bounded in length and time, and attempts back off", async () => {
  const server = await named("a");
  using proxy = await proxyTo(server);
  await using client = await connect(proxy.url, { maxQueue: 2, queueTimeout: 1200 });
  await server.close();
  await until(() => proxy.accepted > 1);
  const results = await Promise.allSettled([client.who(), client.who(), client.who()]);
  assert.deepEqual(
    results.map(({ reason }) => [reason.code, reason.mayHaveRun, /maxQueue/.test(reason.message)]),
    [false, false, true].map((full) => ["UNAVAILABLE", false, full]),
  );
  assert.ok(proxy.accepted < 12, `${proxy.accepted} attempts`);
  await assert.rejects(connect(server.url), { code: "UNAVAILABLE", message: /ECONNREFUSED/ });
  using mute = await scripted(() => {});
  await assert.rejects(connect(mute.url, { connectTimeout: 30 }), /no answer within 30 ms/);
});

test("the keepalive notices a dead peer, but not a slow call; only an idempotent call is sent again", async () => {
  await using server = await local(DEMO);
  using proxy = await proxyTo(server);
  await using client = await connect(proxy.url, { keepAlive: 400 });
  assert.deepEqual([await client.sleep(1500), proxy.accepted], [1500, 1]);
  proxy.freeze();
  const [plain, idempotent] = await Promise.allSettled([client.count(), client.add(1, 2)]);
  assert.deepEqual([plain.reason.code, plain.reason.mayHaveRun, idempotent.value], ["CONNECTION_LOST", true, 3]);
  assert.match(plain.reason.message, /does not answer.*may have run/);
});

test("an idempotent call that was lost once is never said not to have run", async () => {
  const started = gate();
  const server = await local({
    hang: command()
      .idempotent()
      .run(() => new Promise(started.open)),
  });
  using proxy = await proxyTo(server);
  await using client = await connect(proxy.url, { queueTimeout: 100 });
  const call = client.hang();
  await started;
  proxy[Symbol.dispose]();
  await assert.rejects(call, { code: "UNAVAILABLE", mayHaveRun: true, message: /an earlier attempt may have run/ });
  await server.close();
});

test("a pinned client has its own state, runs its calls in order, and fails rather than reconnects", async () => {
  await using server = await local(DEMO);
  using proxy = await proxyTo(server);
  await using client = await connect(proxy.url, { connections: 2 });
  const pinned = await pin(client);
  const settled = [];
  await Promise.all(
    [pinned.sleep(40), pinned.count(), pinned.count(), withOptions(pinned, { timeout: 5 }).count(100)].map((call) =>
      call.then(
        (n) => settled.push(n),
        () => {},
      ),
    ),
  );
  assert.deepEqual([settled, await client.count(), await pinned.count()], [[40, 1, 2], 1, 3]);
  proxy.cut();
  await assert.rejects(pinned.add(1, 2), /lost|pinned/);
  assert.equal(await client.add(1, 2), 3);
  await assert.rejects(pinned.add(1, 2), { code: "UNAVAILABLE", message: /pinned/ });
  await close(pinned);
});

test("the client reaches a Unix socket", async () => {
  using folder = project();
  await using server = await local(DEMO, { socket: folder.file("a b.sock") });
  await using client = await connect(server.url);
  assert.equal(await client.add(1, 2), 3);
});

/** A server that greets as respack does, and answers each call with what `reply(id)` gives. */
const impostor = (reply) =>
  scripted(([name, id, , inner], socket) => {
    if (name === "HELLO") socket.write("%0\r\n");
    else if (inner === "RPC.DESCRIBE")
      socket.write(Buffer.concat([Buffer.from(`>3\r\n+reply\r\n:${id}\r\n`), serialize(encode({ commands: [] }))]));
    else socket.write(reply(id), "latin1");
  });

test("a malformed or oversized reply fails the calls on that connection with its cause", async () => {
  const frame = (id) => `>3\r\n+reply\r\n:${id}\r\n`;
  const cases = [
    [() => "HTTP/1.1 400 Bad Request\r\n", /starts no RESP value/],
    [() => "$1\r\n\x01\r\n", /no call had asked for/],
    [() => `${frame(999)}$1\r\n\x01\r\n`, /no call had asked for/],
    [() => ">1\r\n+reply\r\n", /no call had asked for/],
    [(id) => `${frame(id)}$2000\r\n`, /limit of 1000 bytes/],
    [(id) => `${frame(id)}${"*1\r\n".repeat(200)}`, /limit|nests/],
    [(id) => `${frame(id)}$1\r\n\xc1\r\n`, /c1 is not used/],
    [(id) => `${frame(id)}$5\r\n\xdd\xff\xff\xff\xff\r\n`, /too many values/],
    [(id) => `${frame(id)}:1\r\n`, /not a bulk string/],
  ];
  for (const [reply, message] of cases) {
    using server = await impostor(reply);
    await using client = await connect(server.url, { maxReply: 1000 });
    await Promise.all(
      [client.a(), client.b()].map((call) => assert.rejects(call, { code: "BAD_REPLY", message, mayHaveRun: true })),
    );
  }
});

test("a call that the server says did not run is sent again, a bounded number of times", async () => {
  for (const refusal of [(id) => `>3\r\n+reply\r\n:${id}\r\n-UNAVAILABLE not now\r\n`, () => ">1\r\n+bye\r\n"]) {
    let asked = 0;
    using server = await impostor((id) => (++asked === 2 ? `>3\r\n+reply\r\n:${id}\r\n$1\r\n\x07\r\n` : refusal(id)));
    await using client = await connect(server.url, { retries: 2 });
    assert.equal(await client.f(), 7);
    await assert.rejects(client.f(), { code: "UNAVAILABLE", mayHaveRun: false });
    assert.equal(asked, 5);
  }
});

test("through a proxy that cuts, delays and splits, no reply goes astray and no plain call runs twice", async () => {
  const runs = new Map();
  const counting = command().arg("id", z.int()).arg("padding", z.string());
  const handler = ({ id }) => delay(id % 3, runs.set(id, (runs.get(id) ?? 0) + 1) && id);
  await using server = await local({ plain: counting.run(handler), again: counting.idempotent().run(handler) });
  for (const multiplex of [true, false]) {
    runs.clear();
    using proxy = await proxyTo(server, seeded(7));
    await using client = await until(() => connect(proxy.url, { connections: 8, multiplex }).catch(() => {}));
    const tally = { answered: 0, lost: 0 };
    const caller = async (first) => {
      for (let id = first; id < first + 40; id++) {
        const idempotent = id % 4 === 0;
        const result = await (idempotent ? client.again : client.plain)(id, "x".repeat(id % 500)).catch(
          (error) => error,
        );
        if (result === id) tally.answered++;
        else if (result.mayHaveRun) tally.lost++;
        else assert.deepEqual([result.code, runs.get(id)], ["UNAVAILABLE", undefined]);
      }
    };
    await Promise.all(Array.from({ length: 20 }, (_, i) => caller(i * 40)));
    assert.deepEqual(
      [...runs].filter(([id, count]) => count > 1 && !(multiplex && id % 4 === 0)),
      [],
    );
    assert.ok(tally.answered > 400 && tally.lost > 0, JSON.stringify(tally));
  }
});
