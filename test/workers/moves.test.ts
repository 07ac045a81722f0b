// Connections that move to another worker, in a reload or to even the workers out.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { connect, pin } from "respack/client";
import { Peer, request, words } from "../support/peer.js";
import { closings, loggedIn, movable, sharedMovable } from "../support/reloads.js";
import { isAlive, soon, until } from "../support/servers.js";

test("a connection moves with its protocol, name, login, state, real address and unread bytes", async () => {
  await using server = await movable({}, ["--proxy-protocol", "127.0.0.1"]);
  using peer = await Peer.open(server);
  await peer.exact(
    "PROXY TCP4 192.0.2.7 127.0.0.1 4711 7777\r\n",
    words("HELLO", 3, "AUTH", "ann", "sesame", "SETNAME", "billing"),
  );
  const [before] = await peer.replies(2, request("pid"), request("count"));
  const half = request("count");
  await peer.send(half.subarray(0, 7));
  await server.reload();
  const [count, after, facts] = await peer.replies(3, half.subarray(7), request("pid"), request("facts"));
  assert.deepEqual([count, after === before, facts], [2, false, ["ann", "192.0.2.7", 4711]]);
  assert.deepEqual(
    [await peer.text(words("CLIENT", "GETNAME")), (await peer.exact(words("HELLO"))).type],
    ["billing", "map"],
  );
  assert.deepEqual(
    [server.noted("connect"), server.noted("disconnect")],
    [[[`${before}`], [`${after}`]], [[`${before}`]]],
  );
  assert.equal(await server.moved("reload", "moved"), 1);
});

describe("with time to drain", () => {
  const shared = sharedMovable(["--drain-timeout", "60s"]);

  test("a connection in MULTI or with an open cursor is served until that ends, and then moves", async () => {
    const server = await shared();
    const [batch, reader, idle] = await Promise.all([1, 2, 3].map(() => Peer.open(server)));
    const old = await idle.call("pid");
    await batch.replies(2, words("MULTI"), request("count"));
    const cursor = await reader.ask(words("JSON", "RPC.ITER", "unresumable", 1000));
    const reloaded = server.reload();
    await until(async () => (await idle.call("pid")) !== old);
    assert.equal(await reader.call("pid"), old);
    assert.deepEqual((await batch.replies(2, request("pid"), words("EXEC")))[1], [1, old]);
    await reader.ask(words("RPC.STOP", cursor));
    await soon(reloaded);
    assert.deepEqual([await batch.call("count"), await reader.call("count")], [2, 1]);
    for (const peer of [batch, reader, idle]) peer.socket.destroy();
  });

  test("calls that wait in a pipeline run on the new worker, however they were sent", async () => {
    const server = await shared();
    await using client = await connect(server.url);
    const pinned = await pin(client);
    using peer = await Peer.open(server);
    const old = await peer.call("pid");
    const large = Buffer.alloc(600_000, "xyz");
    const ids = Array.from({ length: 40 }, (_, i) => String(i));
    const ordered = Promise.all([pinned.hold(), ...ids.map((id) => pinned.once(id, 10)), pinned.pid()]);
    await peer.send(
      request("hold"),
      request("echo", large),
      `echo '"a \\\\ \\"b"'\r\n`,
      words("AUTH", "ann", "sesame"),
      request("facts"),
    );
    await server.reload();
    const [next] = server.children();
    assert.deepEqual(await peer.replies(2), [old, [large, next]]);
    assert.deepEqual(JSON.parse(await peer.text()), ['a \\ "b', next]);
    assert.deepEqual([await peer.ask(), (await peer.ask())[0]], ["+OK", "ann"]);
    assert.deepEqual([await ordered, server.noted("ran").map(([id]) => id)], [[old, ...ids, next], ids]);
  });

  test("a worker that dies in the middle of a move leaves the connection closed, and its unread call is not run", async () => {
    const server = await shared();
    using peer = await loggedIn(server);
    const old = await peer.call("pid");
    const reloaded = server.reload({ login: "hangs" });
    const [[next]] = await until(
      () => server.noted("authenticate").length === 2 && server.noted("authenticate").slice(1),
    );
    await peer.send(request("once", "unread", 0));
    server.change({});
    process.kill(Number(next), "SIGKILL");
    await soon(Promise.all([peer.closed, reloaded]));
    assert.deepEqual([server.noted("ran"), server.children().includes(old)], [[], false]);
  });

  // This comes last, since it ends the server.
  test("when the primary is killed in the middle of moves, the workers end long before their drain timeout", async () => {
    const server = await shared();
    const peers = await Promise.all(Array.from({ length: 200 }, () => loggedIn(server)));
    for (const peer of peers) await peer.exact(words("SUBSCRIBE", "news"));
    server.child.kill("SIGHUP");
    await until(() => server.noted("authenticate").length > 200);
    // A frozen primary acknowledges no handle.
    server.child.kill("SIGSTOP");
    const workers = server.children();
    server.child.kill("SIGKILL");
    await soon(Promise.all(peers.map((peer) => peer.closed)));
    await until(() => !workers.some(isAlive), 15_000);
  });
});

describe("with two workers", () => {
  const shared = sharedMovable(["--workers", "2"]);

  test("a crashed worker's replacement gets its share of the connections", async () => {
    const server = await shared();
    const peers = await Promise.all(Array.from({ length: 24 }, () => Peer.open(server)));
    const pids = await Promise.all(peers.map((peer) => peer.call("pid")));
    process.kill(pids[0], "SIGKILL");
    const left = peers.filter((_, i) => pids[i] !== pids[0]);
    const moved = async () =>
      (await Promise.all(left.map((peer) => peer.call("pid")))).filter((pid) => !pids.includes(pid)).length;
    await until(async () => (await delay(100).then(moved)) === Math.floor(left.length / 2));
    assert.equal(await server.moved("balance", "moved"), Math.floor(left.length / 2));
    for (const peer of peers) peer.socket.destroy();
  });

  test("a pipeline, a pinned client and subscribers go on through reloads, with nothing lost or repeated", async () => {
    const server = await shared();
    await using client = await connect(server.url);
    const pinned = await pin(client);
    const peers = await Promise.all(Array.from({ length: 5 }, () => Peer.open(server)));
    const [caller, publisher, ...subscribers] = peers;
    for (const [i, peer] of subscribers.entries())
      await peer.exact(i === 0 ? words("PSUBSCRIBE", "*") : words("SUBSCRIBE", "news"));
    let going = true;
    const repeat = async (step) => {
      let done = 0;
      for (; going; await server.pace()) done = await step(done);
      return done;
    };
    const twenty = (from) => Array.from({ length: 20 }, (_, i) => String(from + i));
    const loops = Promise.all([
      repeat(async (n) => {
        assert.deepEqual(
          await caller.replies(20, ...twenty(n).map((id) => request("once", id, id % 7 === 0 ? 1 : 0))),
          twenty(n),
        );
        return n + 20;
      }),
      repeat(
        async (n) => (await publisher.replies(20, ...twenty(n).map((id) => words("PUBLISH", "news", id)))) && n + 20,
      ),
      repeat(async (n) => assert.equal(await pinned.count(), n + 1) ?? n + 1),
    ]);
    await Promise.race([loops, server.reload().then(() => server.reload({ extra: true }))]);
    going = false;
    const [calls, messages] = await loops;
    assert.deepEqual(
      server.noted("ran").map(([id]) => Number(id)),
      [...Array(calls).keys()],
    );
    assert.ok(new Set(server.noted("ran").map(([, pid]) => pid)).size >= 3);
    await publisher.ask(words("PUBLISH", "news", "end"));
    for (const peer of subscribers)
      for (const expected of [...Array(messages).keys(), "end"])
        assert.equal(String((await peer.exact()).value.at(-1).value), String(expected));
    // The client has learnt that the new code has another stream.
    assert.equal(await until(() => "throw" in pinned.extra()), true);
    for (const peer of peers) peer.socket.destroy();
  });
});

describe("with little time to drain", () => {
  const shared = sharedMovable(["--log-level", "trace", "--drain-timeout", "400ms"]);

  test("slow logins take their turns past --drain-timeout, and a connection is served until its turn", async () => {
    const server = await shared();
    const peers = [];
    while (peers.length < 60) peers.push(await loggedIn(server));
    const [old] = server.children();
    const reloaded = server.reload({ loginMs: 20 });
    await until(() => server.noted("authenticate").length > 60 + 40);
    assert.equal(await peers.at(-1).call("pid"), old);
    await reloaded;
    for (const peer of peers) assert.notEqual(await peer.call("pid"), old);
    assert.deepEqual(closings(server), []);
    for (const peer of peers) peer.socket.destroy();
  });

  test("what the new code refuses, or cannot take over, is closed and never reset, and no password is logged", async () => {
    const server = await shared();
    const [refused, failed] = [await loggedIn(server, "bea"), await loggedIn(server, "cem")];
    using anonymous = await Peer.open(server);
    const [spoilt, subscriber] = [await Peer.open(server), await Peer.open(server)];
    await Promise.all([anonymous.call("count"), spoilt.call("spoil"), subscriber.exact(words("SUBSCRIBE", "news"))]);
    await server.reload({ logins: { bea: "other", cem: "throws" }, channels: false });
    await soon(Promise.all([refused, failed, spoilt, subscriber].map((peer) => peer.closed)));
    await server.logged(/state cannot be cloned/);
    assert.equal(await anonymous.call("count"), 2);
    assert.match(server.stdout, /no such password: \[password\]/);
    assert.doesNotMatch(server.stdout + server.stderr, /sesame/);
    assert.equal(await server.moved("reload", "closed"), 4);
    const expected = [/closed 2 .* refused the login/, /closed 1 .* a hook failed/, /closed 1 .*cloned/];
    assert.equal(closings(server).length, expected.length);
    for (const pattern of expected) assert.match(closings(server).join("\n"), pattern);
  });

  // This comes last, since it ends the server.
  test("what outlasts --drain-timeout is counted and logged, and a reload that is cut short does not say that it reloaded", async () => {
    const server = await shared();
    using batch = await Peer.open(server);
    using paused = await Peer.open(server);
    await Promise.all([batch.ask(words("MULTI")), paused.call("fill", 15e6)]);
    paused.socket.pause();
    await paused.send(request("filling"));
    await server.reload();
    assert.match(closings(server).join(), /^The reload closed 2 connections, because .* --drain-timeout\.$/);
    assert.equal(await server.moved("reload", "closed"), 2);

    using held = await loggedIn(server);
    const [old] = server.children();
    server.change({ login: "hangs" });
    server.child.kill("SIGHUP");
    await until(() => server.noted("authenticate").some(([pid]) => Number(pid) !== old));
    await server.stop();
    await soon(held.closed);
    assert.deepEqual(
      server.logs.map(({ msg }) => msg).filter((msg) => /^Reloaded|cut short/.test(msg)),
      ["Reloaded.", "The reload was cut short, because the server is stopping."],
    );
  });
});

describe("with four seconds to drain", () => {
  const shared = sharedMovable(["--drain-timeout", "4s"]);

  test("a client keeps its state beside one long call, and loses no call when long calls overlap without end", async () => {
    const server = await shared();
    await using patient = await connect(server.url);
    await using restless = await connect(server.url);
    await Promise.all([patient.count(), restless.count()]);
    const calls = [patient.once("long", 1500)];
    const timer = setInterval(() => calls.push(restless.once("poll", 1300)), 50);
    await server.reload().finally(() => clearInterval(timer));
    await Promise.all(calls);
    assert.deepEqual([await patient.count(), await restless.count()], [2, 1]);
    assert.match(closings(server).join(), /^The reload closed 1 connection, because long calls overlapped/);
  });

  // This comes last, since no connection can move after it.
  test("a connection with state is closed, and never reset, if the new code has no restoreState", async () => {
    const server = await shared();
    using counted = await Peer.open(server);
    await counted.call("count");
    await server.reload({ state: "lost" });
    assert.equal(await counted.call("count").catch(() => "closed"), "closed");
    assert.equal(await server.moved("reload", "closed"), 1);
    assert.match(closings(server).join("\n"), /^The reload closed 1 .*`restoreState`.*$/);
  });
});
