// Streams in a deploy.

import assert from "node:assert/strict";
import { test } from "node:test";
import { connect, withOptions } from "respack/client";
import { gateway } from "../support/gateways.js";
import { proxyTo } from "../support/proxy.js";
import { MOVABLE, movable } from "../support/reloads.js";
import { gate, local, soon, until } from "../support/servers.js";

const ids = (count) => Array.from({ length: count }, (_, n) => `é${n}`);

/** Reads a stream in the background. `stop` leaves it, and gives its error if it had one. */
function reading(stream) {
  const items = [];
  const ended = (async () => {
    for await (const item of stream) items.push(item);
  })().catch((error) => error);
  return { items, ended, stop: () => stream.return().then(() => ended) };
}

for (const state of ["none", "restored"]) {
  test(`a resumable stream goes on through a reload and a crash with no gap and no repeat, with state ${state}`, async () => {
    await using server = await movable({ state });
    await using client = await connect(server.url);
    const readers = [reading(client.resumable(1e9)), reading(client.resumable(1e9))];
    const reach = (workers) =>
      until(() => readers.every(({ items }) => new Set(items.map(({ pid }) => pid)).size === workers));
    await reach(1);
    await soon(server.reload());
    await reach(2);
    process.kill(readers[0].items.at(-1).pid, "SIGKILL");
    await reach(3);
    for (const { items, stop } of readers)
      assert.deepEqual([await stop(), items.map(({ id }) => id)], [undefined, ids(items.length)]);
  });
}

test("a resumable stream outlives lost connections, but not its timeout or the server's absence", async () => {
  await using server = await local(MOVABLE);
  using proxy = await proxyTo(server);
  await using client = await connect(proxy.url);
  const seen = [];
  for await (const { id } of client.resumable(29)) if (seen.push(id) % 11 === 0) proxy.cut();
  assert.deepEqual(seen, ids(30));
  await using impatient = await connect(proxy.url, { queueTimeout: 50, retries: 1 });
  assert.equal((await reading(withOptions(impatient, { timeout: 30 }).resumable(1e9)).ended).code, "DEADLINE_EXCEEDED");
  const { ended, items } = reading(impatient.resumable(1e9));
  await until(() => items.length > 0);
  proxy[Symbol.dispose]();
  const { code, mayHaveRun } = await soon(ended);
  assert.deepEqual([code, mayHaveRun], ["UNAVAILABLE", true]);
});

test("old workers drain side by side within the bound, and other streams end with INTERRUPTED", async () => {
  await using server = await movable({ state: "none" }, [
    "--workers",
    "3",
    "--drain-timeout",
    "3s",
    "--max-draining",
    "2",
  ]);
  const old = server.children();
  await using client = await connect(server.url, { connections: 3 });
  const readers = [1, 2, 3].map(() => reading(client.unresumable(1e9)));
  await until(() => new Set(readers.map(({ items }) => items[0]?.pid ?? old[0])).size === 3);
  const polite = reading(client.polite());
  await until(() => polite.items.length > 0);
  let most = 0;
  const done = gate();
  void server.reload().then(done.open);
  await until(() => {
    const living = server.children();
    most = Math.max(most, living.length);
    return living.filter((pid) => !old.includes(pid)).length === 3;
  });
  assert.deepEqual([most, (await polite.ended).code], [5, "INTERRUPTED"]);
  // The last stream need not be waited for.
  await Promise.all(
    readers.map(async ({ items, ended, stop }) =>
      server.children().includes(items[0].pid) ? stop() : assert.equal((await ended).code, "INTERRUPTED"),
    ),
  );
  await soon(done);
  assert.deepEqual(
    server.logs.filter(({ level }) => level >= 50),
    [],
  );
});

test("the gateway gives a resumable stream's events ids, honours Last-Event-ID, and carries the stream through a reload", async () => {
  await using server = await movable({ state: "none" });
  await using door = await gateway(server);
  const eventsIn = (text) =>
    [...text.matchAll(/^id: (.*)\ndata: (.*)$/gm)].map(([, id, data]) => ({ header: id, ...JSON.parse(data) }));
  const first = eventsIn((await door.ask("/rpc/resumable", { body: "[3]" })).text);
  const rest = await door.ask("/rpc/resumable", { body: "[3]", headers: { "last-event-id": first[1].header } });
  assert.deepEqual([first[1].header, eventsIn(rest.text).map(({ id }) => id)], ['"\\u00e91"', ["é2", "é3"]]);
  assert.equal((await door.ask("/rpc/resumable", { body: "[3]", headers: { "last-event-id": "{" } })).status, 400);
  assert.doesNotMatch((await door.ask("/rpc/unresumable", { body: "[1]" })).text, /^id:/m);
  const response = await fetch(`${door.url}/rpc/resumable`, { method: "POST", body: "[1e9]" });
  const reloaded = server.reload();
  let text = "";
  const whole = () => eventsIn(text.slice(0, text.lastIndexOf("\n\n")));
  for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
    text += chunk;
    if (whole().at(-1)?.pid !== first[0].pid && whole().length > 0) break;
  }
  await soon(reloaded);
  assert.deepEqual([whole().map(({ id }) => id), whole().at(-1).pid === first[0].pid], [ids(whole().length), false]);
});
