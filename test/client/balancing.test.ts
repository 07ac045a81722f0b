import assert from "node:assert/strict";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp, RpcError } from "respack";
import { close, connect, publish, subscribe, withOptions } from "respack/client";
import { CLI, gate, local, Program, project, served, until } from "../support/servers.js";

const APP = `import { command, defineApp } from "respack";
  import { setTimeout as delay } from "node:timers/promises";
  export default defineApp({ pubsub: true, state: process.env.STATE ? () => ({}) : undefined, commands: { pid: command().run(() => delay(2, process.pid)) } });`;

const many = (count, call) => Promise.all(Array.from({ length: count }, call));
/** Polls seldom, for what takes seconds to come true. */
const eventually = (check) => until(async () => (await check()) || delay(100, false));

const folder = project({ "app.mjs": APP });
const frozen = await served(folder.file("app.mjs"), ["--workers", "0"]);
after(() => frozen.stop().then(folder[Symbol.dispose]));

test("calls that queue up reach every worker evenly, single calls stay on one, and messages keep their order", async () => {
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
  await eventually(reachesListed);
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
  await eventually(async () => (await many(100, () => client.pid())).includes(frozen.pid));
});

test("the gateway leaves a frozen upstream, for typed calls and for plain commands", async () => {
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
  assert.deepEqual(
    new Set([await typed(), await typed(), await typed()]),
    new Set([frozen.pid, process.pid].map(String)),
  );
  frozen.child.kill("SIGSTOP");
  try {
    await until(async () => /DEADLINE/.test(await typed()), 10_000);
    for (let i = 0; i < 6; i++) assert.equal(await typed(), String(process.pid));
    await until(async () => (await fetch(`${url}/?cmd=ping`)).status === 200, 10_000);
  } finally {
    frozen.child.kill("SIGCONT");
  }
});

test("a server whose handlers throw is passed over, and a server that answers with the app's own error is not", async () => {
  const failing = (error) => local({ find: command().run(() => Promise.reject(error)) });
  await using well = await local({ find: command().run(() => delay(1, "found")) });
  await using broken = await failing(new Error("the database is away"));
  await using lacking = await failing(new RpcError("NOT_FOUND", "no such row"));
  await using client = await connect([well.url, broken.url, lacking.url]);
  const outcomes = async () =>
    String([...new Set(await many(12, () => client.find().catch(({ code }) => code)))].sort());
  assert.equal(await outcomes(), "NOT_FOUND,UNEXPECTED_ERROR,found");
  await until(async () => (await outcomes()) === "NOT_FOUND,found");
  await eventually(async () => (await outcomes()).includes("UNEXPECTED_ERROR"));
});

test("messages that wait for a draining connection are sent before the client closes", async () => {
  const [entered, allowed] = [gate(), gate()];
  const heard = [];
  const authorizeChannel = (_user, _action, channel) => {
    entered.open(heard.push(channel));
    return allowed;
  };
  const app = defineApp({ pubsub: true, authorizeChannel, commands: { pid: command().run(() => 1) } });
  const [first, second] = [await local(app, { drainTimeout: 20_000 }), await local(app)];
  const client = await connect([first.url, second.url]);
  const sent = [publish(client, "a", "")];
  await entered;
  const drained = first.close();
  await delay(100);
  sent.push(publish(client, "b", ""));
  const closed = close(client);
  allowed.open(true);
  await Promise.all([...sent, drained, closed]).finally(() => second.close());
  assert.deepEqual(heard, ["a", "b"]);
});

test("a client's messages keep their order through reloads and through hooks that answer out of order", async () => {
  using own = project({
    "app.mjs": `import { defineApp } from "respack";
      import { setTimeout as delay } from "node:timers/promises";
      let calls = 0;
      export default defineApp({ pubsub: true, commands: {}, authorize: () => delay(1, true),
        authorizeChannel: (_user, _action, channel) => delay(++calls % 3 * 80, channel === "news") });`,
  });
  await using server = await served(own.file("app.mjs"));
  await using client = await connect(server.url);
  const messages = await subscribe(client, "news");
  const sent = [];
  const timer = setInterval(() => {
    for (let i = 0; i < 3; i++) sent.push(publish(client, "news", String(sent.length)));
    publish(client, "secrets", "refused").catch(() => {});
  }, 6);
  for (const reloads of [1, 2]) {
    server.child.kill("SIGHUP");
    await server.logged(/^Reloaded/, reloads);
  }
  clearInterval(timer);
  await Promise.all(sent);
  const heard = [];
  for await (const { data } of messages) if (heard.push(Number(String(data))) === sent.length) break;
  assert.deepEqual(heard, [...sent.keys()]);
});
