import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { connect } from "respack/client";
import { Peer, words } from "../support/peer.js";
import { closings, loggedIn, movable, moves } from "../support/reloads.js";
import { LIGHT, project, scrape, served, until } from "../support/servers.js";
import { runsIn, steadyLoad } from "../support/steady-load.js";

test("under steady load, twenty reloads fail no call and run none twice, with never two leaders", async () => {
  using folder = project();
  await using server = await served(LIGHT, ["--workers", "2"], { env: { JOURNAL: folder.file("journal") } });
  await using client = await connect(server.url, { connections: 2 });
  const load = steadyLoad(client, 12, 5);
  for (let round = 1; round <= 20; round++) {
    server.child.kill("SIGHUP");
    await server.logged(/^Reloaded/, round);
  }
  const outcomes = await load.stop();
  const runs = runsIn(folder);
  assert.deepEqual(
    outcomes.filter((outcome, id) => outcome !== id),
    [],
  );
  assert.deepEqual(
    runs.map(([id]) => id).sort((a, b) => a - b),
    outcomes,
  );
  assert.ok(new Set(runs.map(([, pid]) => pid)).size > 20);
  const words = folder.lines("journal").map((line) => line.split(" ")[0]);
  assert.match(words.filter((word) => /lead|resign/.test(word)).join(" "), /^(lead resign )+lead$/);
  assert.match(
    words.filter((word) => /prepare|startup|shutdown/.test(word)).join(" "),
    /^prepare startup startup( prepare startup shutdown startup shutdown){20}$/,
  );
});

test("a subscriber that stays megabytes behind moves, and misses no message", async () => {
  await using server = await movable({}, ["--drain-timeout", "10s"]);
  using subscriber = await Peer.open(server);
  using publisher = await Peer.open(server);
  await subscriber.exact(words("SUBSCRIBE", "news"));
  let published = 0;
  const publish = () => publisher.ask(words("PUBLISH", "news", String(published++).padEnd(20_000)));
  const keepBehind = () =>
    published * 20_000 - subscriber.socket.bytesRead < 12e6 ? subscriber.socket.pause() : subscriber.socket.resume();
  subscriber.socket.on("data", keepBehind);
  let isReloaded = false;
  while (published < 600) await publish();
  const reloaded = server.reload().then(() => (isReloaded = true));
  while (!isReloaded) await publish().then(keepBehind);
  await reloaded;
  subscriber.socket.off("data", keepBehind).resume();
  for (let n = 0; n < published; n++) assert.equal(Number((await subscriber.exact()).value[2].value), n);
  assert.deepEqual(closings(server), []);
});

test("a large state moves whole, and a small connection does not wait for it", async () => {
  await using server = await movable();
  using owner = await Peer.open(server);
  using bystander = await Peer.open(server);
  await owner.call("fill", 15e6);
  await bystander.call("fill", 1);
  await server.reload();
  assert.ok(Buffer.alloc(15e6, "abcdefg").equals(await owner.call("filling")));
  const newId = (peer) => peer.ask(words("CLIENT", "ID"));
  assert.deepEqual([await newId(bystander), await newId(owner)], [1, 2]);
});

test("while logins fail, evening the workers out costs one connection and then stops", async () => {
  await using server = await movable({}, ["--workers", "2"]);
  const peers = [];
  while (peers.length < 24) peers.push(await loggedIn(server));
  const pids = await Promise.all(peers.map((peer) => peer.call("pid")));
  server.change({ login: "throws" });
  process.kill(pids[0], "SIGKILL");
  await server.logged(/^Evening the workers out closed 1 connection, because a hook failed/);
  // Long enough for two more rounds.
  await delay(4500);
  assert.equal(peers.filter((peer, i) => pids[i] !== pids[0] && peer.ended).length, 1);
  assert.equal((await scrape(server))[moves("balance", "closed")], 1);
  for (const peer of peers) peer.socket.destroy();
});

test("a worker that is at --max-connections still takes a connection that moves", async () => {
  await using server = await movable({}, ["--max-connections", "1"]);
  using batch = await Peer.open(server);
  await batch.ask(words("MULTI"));
  const reloaded = server.reload();
  using newcomer = await until(async () => {
    const peer = await Peer.open(server);
    return (await peer.ask(words("PING")).catch(() => {})) === "+PONG" && peer;
  });
  await batch.ask(words("DISCARD"));
  await reloaded;
  assert.equal(await batch.call("pid"), await newcomer.call("pid"));
});
