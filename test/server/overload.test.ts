import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp } from "respack";
import { z } from "zod";
import { Peer, request, tagged, words } from "../support/peer.js";
import { gate, LIGHT, local, served, until } from "../support/servers.js";

const ONE = request("one");
const one = command().run(() => 1);

test("calls past the limit in flight are OVERLOADED at once, and the server recovers", async () => {
  const held = gate();
  await using server = await local({ one, hold: command().run(() => held) }, { maxCalls: 2 });
  using peer = await Peer.open3(server);
  assert.match(
    String(await peer.ask(tagged(1, null, "hold"), tagged(2, null, "hold"), tagged(3, null, "one"))),
    /^\+reply,3,-OVERLOADED .*--max-calls.*did not run/,
  );
  assert.equal(await peer.ask(words("PING")), "+PONG");
  held.open(0);
  await peer.replies(2);
  assert.equal(await peer.ask(ONE), 1);
});

test("when memory is short, large calls are OVERLOADED, small ones go on, and the server recovers", async () => {
  const [held, started] = [gate(), gate()];
  const hold = command()
    .arg("data", z.unknown())
    .run(() => started.open() ?? held);
  await using server = await local({ one, hold }, { maxMemory: "4MiB" });
  using first = await Peer.open(server);
  using second = await Peer.open(server);
  const large = request("hold", Buffer.alloc(1_900_000));
  await first.send(large, large);
  await started;
  await delay(50);
  assert.match(await second.ask(large), /^-OVERLOADED .*--max-memory/);
  assert.match(await second.call("hold", Array(20_000).fill(0)), /^-OVERLOADED/);
  assert.match(await second.call("hold", Array(50_000).fill(0)), /^-TOO_LARGE .*--max-memory/);
  assert.equal(await second.ask(ONE), 1);
  held.open(true);
  assert.deepEqual([...(await first.replies(2)), await second.ask(large)], [true, true, true]);
});

test("as a last resort, the connection that holds the most is closed", async () => {
  const [release, closed] = [gate(), gate()];
  const blob = command()
    .concurrent()
    .run(() => release.then(() => Buffer.alloc(900_000)));
  await using server = await local(defineApp({ commands: { one, blob }, disconnect: closed.open }), {
    maxMemory: "2MiB",
    maxRequest: "1MiB",
    maxReply: "1MiB",
  });
  using hog = await Peer.open(server);
  using modest = await Peer.open(server);
  const { localPort } = hog.socket.pause();
  await hog.send(...Array(40).fill(request("blob")));
  await modest.ask(ONE);
  release.open();
  assert.deepEqual([(await closed).connection.port, await modest.ask(ONE)], [localPort, 1]);
});

test("calls that waited too long for a blocked event loop are OVERLOADED, and later ones run", async () => {
  await using server = await served(LIGHT, ["--max-lag", "400ms"]);
  const peers = await Promise.all(Array.from({ length: 40 }, () => Peer.open(server)));
  for (const peer of peers) await peer.call("pid");
  const replies = await Promise.all(peers.map((peer) => peer.call("block", 100)));
  assert.ok(replies.includes(null) && replies.some((reply) => /^-OVERLOADED .*--max-lag/.test(reply)), String(replies));
  assert.deepEqual(await peers[0].replies(2, request("block", 600), request("block", 0)), [null, null]);
  for (const peer of peers) assert.equal(await peer.call("block", 0).finally(() => peer.socket.destroy()), null);
});

for (const kind of ["sync", "async", "batch"]) {
  test(`a long pipeline of ${kind} calls does not starve another connection`, async () => {
    let done = 0;
    const begun = gate();
    const work = () => {
      for (const end = performance.now() + 0.2; performance.now() < end; );
      begun.open(++done);
    };
    await using server = await local({
      work: command().run(kind === "async" ? async () => work(await 0) : work),
      done: command().run(() => done),
    });
    using hog = await Peer.open(server);
    using other = await Peer.open(server);
    const calls = Array(4000).fill(request("work"));
    void hog.send(...(kind === "batch" ? [words("MULTI"), ...calls, words("EXEC")] : calls));
    await begun;
    assert.ok((await other.call("done")) < 1000);
    await until(() => done === 4000);
  });
}

test("results that finish together wait for the reader, and none is lost", async () => {
  const [value, release] = [Buffer.alloc(200_000, 1), gate()];
  // The first finishes last, so that the others would also pile up behind it.
  const blob = command()
    .concurrent()
    .arg("ms", z.int())
    .run(({ ms }) => release.then(() => (ms > 0 ? delay(ms, value) : value)));
  await using server = await local(
    { blob, one },
    { maxMemory: "8MiB", maxUnsent: "1MiB", maxRequest: "1MiB", maxReply: "1MiB" },
  );
  using plain = await Peer.open(server);
  using multiplexed = await Peer.open3(server);
  await plain.send(request("blob", 50), ...Array(299).fill(request("blob", 0)));
  await multiplexed.ask(...Array.from({ length: 300 }, (_, id) => tagged(id, null, "blob", 0)), ONE);
  release.open();
  assert.ok((await plain.replies(300)).every((reply) => reply.equals(value)));
  const frames = await multiplexed.replies(300);
  assert.equal(new Set(frames.map(([, id]) => id)).size, 300);
  assert.ok(frames.every(([, , reply]) => Buffer.isBuffer(reply) && reply.equals(value)));
});
