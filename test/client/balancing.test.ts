import assert from "node:assert/strict";
import { test } from "node:test";
import { command, defineApp } from "respack";
import { connect, publish, subscribe, withOptions } from "respack/client";
import { CLI, gate, local, Program, project, served, until } from "../support/servers.js";

const APP = `import { command, defineApp } from "respack";
  import { setTimeout as delay } from "node:timers/promises";
  export default defineApp({ pubsub: true, state: process.env.STATE ? () => ({}) : undefined, commands: { pid: command().run(() => delay(2, process.pid)) } });`;

const many = (count, call) => Promise.all(Array.from({ length: count }, call));

test("calls that queue up reach every worker evenly, single calls stay on one, and messages keep their order", async () => {
  using folder = project({ "app.mjs": APP });
  await using server = await served(folder.file("app.mjs"), ["--workers", "3"]);
  await using client = await connect(server.url);
  await using neighbour = await connect(server.url);
  const single = new Set();
  for (let i = 0; i < 10; i++) single.add(await client.pid());
  assert.equal(single.size, 1);
  const reached = async (each) => new Set(await many(30, () => each.pid())).size;
  await until(async () => (await Promise.all([client, neighbour].map(reached))).every((count) => count === 3));
  const pids = await many(63, () => client.pid());
  assert.deepEqual(
    [...new Set(pids)].map((pid) => pids.filter((each) => each === pid).length),
    [21, 21, 21],
  );
  const messages = await subscribe(neighbour, "news");
  await many(300, (_, i) => publish(client, "news", String(i)));
  const heard = [];
  for await (const { data } of messages) if (heard.push(Number(String(data))) === 300) break;
  assert.deepEqual(heard, [...Array(300).keys()]);
});

test("the client of an app with connection state keeps to one connection, unless it asks for more", async () => {
  using folder = project({ "app.mjs": APP });
  await using server = await served(folder.file("app.mjs"), ["--workers", "2"], { env: { STATE: "1" } });
  await using usual = await connect(server.url);
  await using asking = await connect(server.url, { connections: "auto" });
  const pids = new Set();
  await until(async () => {
    for (const pid of await many(20, () => usual.pid())) pids.add(pid);
    return new Set(await many(20, () => asking.pid())).size === 2;
  });
  assert.equal(pids.size, 1);
});

test("every address of a name gets calls, and the name is looked up again", async () => {
  const at = (host, port) => local({ where: command().run(() => host) }, { host, port });
  await using first = await at("127.0.0.1", 0);
  await using _second = await at("127.0.0.2", first.port);
  await using _third = await at("127.0.0.3", first.port);
  let listed = ["127.0.0.1", "127.0.0.2"];
  const lookup = (_name, _options, done) =>
    done(
      null,
      listed.map((address) => ({ address, family: 4 })),
    );
  await using client = await connect(`redis://pods.test:${first.port}`, { lookup });
  const reachesListed = async () => String([...new Set(await many(6, () => client.where()))].sort()) === String(listed);
  await until(reachesListed);
  listed = ["127.0.0.2", "127.0.0.3"];
  await until(reachesListed);
});

test("a full server's calls go to another server, and it is then passed over", async () => {
  let asked = 0;
  const commands = { hold: command().run(gate), one: command().run(() => 1) };
  await using full = await local(defineApp({ commands, authorize: () => ++asked > 0 }), { maxCalls: 1 });
  await using free = await local(commands);
  await using holder = await connect(full.url);
  const release = new AbortController();
  const held = withOptions(holder, { signal: release.signal })
    .hold()
    .catch(() => {});
  await assert.rejects(holder.one(), { code: "OVERLOADED" });
  await using client = await connect([full.url, free.url]);
  asked = 0;
  for (let i = 0; i < 300; i++) assert.equal(await client.one(), 1);
  assert.ok(asked > 0 && asked < 50, `the full server was asked ${asked} times`);
  release.abort();
  await held;
});

test("a frozen server gets no more calls after its first timeout, and gets them again once it thaws", async () => {
  using folder = project({ "app.mjs": APP });
  await using frozen = await served(folder.file("app.mjs"), ["--workers", "0"]);
  await using healthy = await local({ pid: command().run(() => process.pid) });
  await using client = await connect([frozen.url, healthy.url], { timeout: 500 });
  frozen.child.kill("SIGSTOP");
  const outcomes = [];
  try {
    for (let i = 0; i < 40; i++) outcomes.push(await client.pid().catch(({ code }) => code));
  } finally {
    frozen.child.kill("SIGCONT");
  }
  assert.deepEqual(
    outcomes.filter((outcome) => outcome !== process.pid),
    ["DEADLINE_EXCEEDED"],
  );
  await until(async () => (await many(100, () => client.pid())).includes(frozen.pid));
});

test("the gateway leaves a frozen upstream, for typed calls and for plain commands", async () => {
  using folder = project({ "app.mjs": APP });
  await using frozen = await served(folder.file("app.mjs"), ["--workers", "0"]);
  await using healthy = await local({ pid: command().run(() => process.pid) });
  const addrs = [frozen, healthy].map(({ port }) => `127.0.0.1:${port}`);
  folder.write("gateway.json", JSON.stringify({ cluster: { addrs }, acl: [{ tokens: [""], access: "allow" }] }));
  await using gateway = new Program(process.execPath, [
    CLI,
    "gateway",
    "--config",
    folder.file("gateway.json"),
    "--port",
    "0",
    "--timeout",
    "500ms",
  ]);
  const { url } = JSON.parse(await gateway.line(/is ready/));
  const typed = async () =>
    (
      await fetch(`${url}/rpc/pid`, { method: "POST", headers: { "content-type": "application/json" }, body: "{}" })
    ).text();
  assert.equal(await typed(), String(frozen.pid));
  frozen.child.kill("SIGSTOP");
  try {
    await until(async () => (await typed()) === String(process.pid), 10_000);
    assert.equal((await fetch(`${url}/?cmd=ping`)).status, 200);
  } finally {
    frozen.child.kill("SIGCONT");
  }
});
