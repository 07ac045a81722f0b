// Ordinary Redis clients, with their default options, through twenty reloads.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Redis } from "ioredis";
import { createClient } from "redis";
import { haproxy } from "../support/haproxy.js";
import { PYTHON, redisServer } from "../support/redis.js";
import { movable } from "../support/reloads.js";
import { Program, project, scrape, until } from "../support/servers.js";

// It calls until its standard input ends, listens meanwhile, and then prints what it saw.
const PYTHON_CALLER = `
import json, sys, threading, time, redis
url, ca = sys.argv[1:]
client = redis.Redis.from_url(url, **({"ssl_ca_certs": ca} if ca else {}))
listener = client.pubsub()
listener.subscribe("news")
listener.get_message(timeout=10)
messages, going, calls, pause = [], True, 0, 0
def listen():
    for message in listener.listen():
        if message["data"] == b"end": return
        messages.append(int(message["data"]))
def wait():
    global going
    sys.stdin.read()
    going = False
threads = [threading.Thread(target=work) for work in (listen, wait)]
for thread in threads: thread.start()
print("listening", flush=True)
while going:
    since = time.monotonic()
    assert client.execute_command("JSON", "once", f"redis-py-{calls}", 0) == f'"redis-py-{calls}"'.encode()
    calls, pause = calls + 1, max(pause, time.monotonic() - since)
    time.sleep(0.002)
for thread in threads: thread.join()
print(json.dumps({"calls": calls, "pause": pause * 1000, "messages": messages}))
`;

async function nodeClients(url, ca) {
  const ioredis = () => new Redis(url, ca ? { tls: { ca } } : {});
  const nodeRedis = () => createClient({ url, ...(ca && { socket: { tls: true, ca } }) }).connect();
  const [io, ioListener, node, nodeListener] = [ioredis(), ioredis(), await nodeRedis(), await nodeRedis()];
  const heard = { ioredis: [], "node-redis": [] };
  await ioListener.on("message", (_, text) => heard.ioredis.push(text)).subscribe("news");
  await nodeListener.subscribe("news", (text) => heard["node-redis"].push(text));
  const senders = { ioredis: (words) => io.call(...words), "node-redis": (words) => node.sendCommand(words) };
  const close = () => [io.disconnect(), ioListener.disconnect(), node.destroy(), nodeListener.destroy()];
  return { senders, heard, [Symbol.dispose]: close };
}

async function twentyReloads(t, server, url, ca, caFile) {
  using clients = await nodeClients(url, ca);
  await using python = new Program(PYTHON, ["-c", PYTHON_CALLER, url, caFile]);
  await python.line(/listening/);
  const { senders, heard } = clients;
  const calls = { ioredis: 0, "node-redis": 0 };
  let [going, pause, published] = [true, 0, 0];
  const call = async (name) => {
    while (going) {
      const [id, since] = [`${name}-${calls[name]++}`, performance.now()];
      assert.equal(await senders[name](["JSON", "once", id, "2"]), `"${id}"`);
      pause = Math.max(pause, performance.now() - since);
    }
  };
  const publish = async () => {
    while (going) await senders.ioredis(["PUBLISH", "news", String(published++)]);
  };
  const load = Promise.all([publish(), ...Object.keys(senders).flatMap((name) => [1, 2, 3].map(() => call(name)))]);
  for (let round = 0; round < 20; round++) await Promise.race([load, server.reload()]);
  going = false;
  await load;
  python.child.stdin.end();
  await senders.ioredis(["PUBLISH", "news", "end"]);
  const { stdout, stderr } = await python.ended;
  assert.equal(stderr, "");
  const fromPython = JSON.parse(stdout.split("\n")[1]);
  await until(() => Object.values(heard).every((texts) => texts.at(-1) === "end"));

  const all = [...Array(published).keys()];
  assert.deepEqual(
    [...Object.values(heard).map((texts) => texts.slice(0, -1).map(Number)), fromPython.messages],
    [all, all, all],
  );
  const ran = server.noted("ran").map(([id]) => id);
  const total = calls.ioredis + calls["node-redis"] + fromPython.calls;
  assert.deepEqual([ran.length, new Set(ran).size], [total, total]);
  const samples = await scrape(server);
  const moves = (outcome) => samples[`respack_connection_moves_total{reason="reload",outcome="${outcome}"}`];
  assert.ok(moves("moved") >= 6 * 20, `${moves("moved")} moves`);
  t.diagnostic(
    `${total} calls and ${published} messages; the longest call took ${Math.round(Math.max(pause, fromPython.pause))} ms`,
  );
  return samples;
}

test("ioredis, node-redis and redis-py notice nothing of twenty reloads", async (t) => {
  await using server = await movable({ state: "none" }, ["--workers", "2"]);
  const samples = await twentyReloads(t, server, server.url, undefined, "");
  assert.equal(samples.respack_connections_total, 6);
});

test("nor do they behind HAProxy with TLS, with messages through a Redis bus", async (t) => {
  using folder = project();
  await using redis = await redisServer();
  await using server = await movable({}, ["--workers", "2", "--proxy-protocol", "127.0.0.1", "--bus", redis.url]);
  await using proxy = await haproxy(folder, server, server);
  await twentyReloads(t, server, proxy.url, proxy.ca, folder.file("ca.pem"));
  // Each client keeps its port through the proxy, so a further port would be a reconnect.
  assert.equal(new Set(server.noted("ran").map(([id, , port]) => `${id.replace(/-\d+$/, "")} ${port}`)).size, 3);
});
