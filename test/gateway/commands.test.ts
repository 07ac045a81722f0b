import assert from "node:assert/strict";
import { once } from "node:events";
import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { test } from "node:test";
import fc from "fast-check";
import { command, defineApp, passwordMatches, rawCommand } from "respack";
import { RespConnection } from "respack/client";
import { z } from "zod";
import { commandsIn } from "#dist/gateway/routes/commands";
import { clusterOf, EVERYONE, gateway, localGateway } from "../support/gateways.js";
import { request, words } from "../support/peer.js";
import { bytes, runs } from "../support/properties.js";
import { DEMO, freePort, local, soon, until } from "../support/servers.js";

function watched() {
  const ran = [];
  const app = defineApp({
    pubsub: true,
    state: () => ({ n: 0 }),
    authenticate: ({ password }) => passwordMatches(password, "sesame"),
    commands: {
      good: command().run(() => ran.push("good")),
      kill: command().run(() => ran.push("kill")),
      count: command().run((_, { state }) => ++state.n),
      secret: command()
        .requireAuth()
        .run(() => 7),
      raw: rawCommand()
        .args("bytes")
        .run((args) => args.bytes()),
    },
  });
  return { ran, app };
}

test("a query, a body and a message give raw replies; words are read as JSON, and RESP as msgpack", async () => {
  await using server = await local(DEMO);
  await using door = await gateway(server);
  assert.match(door.url, /^http:\/\/127.0.0.1:/);
  assert.equal(await door.said("/?cmd=add+1+2"), "200 $1\r\n3\r\n");
  assert.equal(await door.said("?cmd=echo+%22a+b%2B%22"), "200 $4\r\na b+\r\n");
  assert.deepEqual((await door.ask("/?cmd=echo+%ff%00")).bytes, Buffer.from("$2\r\n\xff\0\r\n", "latin1"));
  const body = Buffer.concat([request("add", 1, 2), words("nothing"), Buffer.from("ping")]);
  const { text, headers } = await door.ask("/", { body });
  assert.equal(text, "$1\r\n\x03\r\n-INVALID_COMMAND nothing\r\n+PONG\r\n");
  assert.deepEqual([headers["x-content-type-options"], headers["cache-control"]], ["nosniff", "no-store"]);
  using ws = await door.socket();
  assert.deepEqual([await ws.ask("add 1 2"), await ws.ask(request("add", 1, 2))], ["$1\r\n3\r\n", "$1\r\n\x03\r\n"]);
  assert.match(await ws.ask("*2\r\n$4\r\nping"), /^-ERR Protocol error: the last command is cut short/);
  assert.deepEqual([await ws.ask("quit\nping"), await ws.ended, ws.messages], ["+OK\r\n", 1000, []]);
});

test("a body that is broken anywhere runs nothing", async () => {
  const { ran, app } = watched();
  await using server = await local(app);
  await using door = await localGateway(server);
  for (const tail of ["*1\r\n$9\r\nx", '"open', "*1\r\n:1\r\n", "*"])
    assert.match(await door.said("/", { body: `good\r\n${tail}` }), /^400 -ERR Protocol error/);
  assert.match(await door.said("/", { body: "good\n".repeat(10_001) }), /^413 /);
  assert.match(await door.said("/"), /^400 .*no command/);
  assert.match(await door.said("/?cmd=good", { method: "HEAD" }), /^405 /);
  assert.deepEqual(ran, []);
});

test("any commands come back as they were written, and any bytes give commands or a 4xx", () => {
  const commands = fc.array(fc.array(bytes(20), { minLength: 1, maxLength: 4 }), { maxLength: 4 });
  const whole = fc.property(commands, (all) => {
    const found = commandsIn(Buffer.concat(all.map((parts) => words(...parts))));
    assert.deepEqual(
      found.map((each) => each.words),
      all,
    );
  });
  fc.assert(whole, runs(300));
  const noise = fc.array(fc.constantFrom("*", "$", "1", "2", "-", "\r\n", "\n", " ", '"', "a"), { maxLength: 24 });
  const any = fc.property(noise, (pieces) => {
    try {
      assert.ok(commandsIn(Buffer.from(pieces.join(""))).every((each) => each.words.length > 0));
    } catch ({ status }) {
      assert.ok(status === 400 || status === 413);
    }
  });
  fc.assert(any, runs(3000));
});

for (const [access, except] of [
  ["allow", ["Kill"]],
  ["disallow", ["good", "HELLO", "multi", "exec"]],
]) {
  test(`an acl that says ${access} judges the command that would really run`, async () => {
    const { ran, app } = watched();
    await using server = await local(app);
    await using door = await localGateway({ cluster: clusterOf(server), acl: [{ tokens: [""], access, except }] });
    const wrappers = [
      [],
      ["json"],
      ["Rpc.Iter"],
      ["JSON", "rpc.iter"],
      ["RPC.CALL", "1", ""],
      ["rpc.call", "1", "", "JSON", "RPC.ITER"],
    ];
    using ws = await door.socket();
    assert.match(await ws.ask("hello 3"), /^%/);
    for (const wrapper of wrappers) {
      for (const name of ["kill", "KILL", "kIlL", "\u212aill", "k\u0131ll", "k\u0130ll", "kill\0", " kill"]) {
        assert.equal(await door.said("/", { body: words(...wrapper, name) }), "403 -ERR unauthorized\r\n");
      }
      assert.equal(await ws.ask(words(...wrapper, "kill")), "-ERR unauthorized\r\n");
      assert.doesNotMatch(await ws.ask(words(...wrapper, "good")), /-[A-Z]/);
    }
    assert.deepEqual(ran.splice(0), Array(wrappers.length).fill("good"));
    assert.equal(await door.said("/?cmd=%22%5Cx6bill%22"), "403 -ERR unauthorized\r\n");
    assert.equal(await door.said("/", { body: "good\nkill\ngood" }), "200 $1\r\n1\r\n-ERR unauthorized\r\n$1\r\n2\r\n");
    assert.match(
      await door.said("/", { body: "multi\ngood\nkill\nexec\nmulti\ngood\nexec" }),
      /unauthorized\r\n-EXECABORT .*\*1\r\n\$1\r\n3\r\n$/s,
    );
    for (const name of ["kill", "KIL%4C"]) assert.equal((await door.call(name))[0], 403);
    for (const name of ["JSON", "rpc.iter", "rpc.call"]) assert.equal((await door.call(name, ["kill"]))[0], 404);
    assert.deepEqual(ran, ["good", "good", "good"]);
  });
}

test("no caller sees another's login, transaction, subscription or state", async () => {
  await using server = await local(watched().app);
  await using door = await localGateway(server);
  using ws = await door.socket();
  assert.deepEqual(
    [await ws.ask("auth sesame"), await ws.ask("count"), await ws.ask("multi")],
    ["+OK\r\n", "$1\r\n1\r\n", "+OK\r\n"],
  );
  for (const left of ["auth sesame\nsecret", "count\ncount", "multi", "subscribe news", "hello 3"]) {
    assert.doesNotMatch(await door.said("/", { body: left }), /-[A-Z]/);
    assert.equal(await door.said("/", { body: "secret\ncount" }), "200 -PERMISSION_DENIED\r\n$1\r\n1\r\n");
    assert.deepEqual([await door.call("count"), (await door.call("secret"))[0]], [[200, 1], 403]);
  }
  for (const name of ["auth", "hello", "reset", "multi", "subscribe", "raw", "ping"])
    assert.deepEqual((await door.call(name, ["sesame"]))[1].code, "INVALID_COMMAND");
  assert.deepEqual([await ws.ask("secret"), await ws.ask("exec")], ["+QUEUED\r\n", "*1\r\n$1\r\n7\r\n"]);
});

test("the gateway logs in with cluster.auth, again after RESET, and AUTH with a token changes the caller's rule", async () => {
  await using server = await local(watched().app);
  const acl = [
    { tokens: [""], access: "disallow" },
    { tokens: ["admin"], access: "allow" },
  ];
  await using door = await gateway({ cluster: { ...clusterOf(server), auth: "sesame" }, acl });
  assert.equal(
    await door.said("/", { body: "secret\nauth sesame\nauth admin\nsecret\nreset\nsecret" }),
    "200 -ERR unauthorized\r\n-ERR unauthorized\r\n+OK\r\n$1\r\n7\r\n+RESET\r\n$1\r\n7\r\n",
  );
  assert.deepEqual(await door.call("secret?token=admin"), [200, 7]);
  await door.change({ cluster: { ...clusterOf(server), auth: "wr0ng" }, acl });
  assert.match(await door.said("/?cmd=ping&token=admin"), /^502 .*refused AUTH \(PERMISSION_DENIED\)/);
});

test("a WebSocket gets its messages, and replies stay in order among them", async () => {
  await using server = await local(watched().app);
  await using door = await localGateway({ cluster: clusterOf(server), acl: [{ ...EVERYONE[0], except: ["kill"] }] });
  using ws = await door.socket();
  ws.send("subscribe a b\nkill\nping");
  const first = [await ws.next(), await ws.next(), await ws.next(), await ws.next()];
  assert.match(first.join(""), /subscribe.*:1\r\n.*subscribe.*:2\r\n-ERR unauthorized\r\n.*pong/s);
  assert.equal(await door.said("/?cmd=publish+b+hi"), "200 :1\r\n");
  assert.equal(await ws.next(), "*3\r\n$7\r\nmessage\r\n$1\r\nb\r\n$2\r\nhi\r\n");
  ws.close();
  await until(async () => (await door.said("/?cmd=publish+b+hi")) === "200 :0\r\n");
});

test("a WebSocket that does not read is left to the upstream's limit, and slows nobody", async () => {
  await using server = await local(watched().app, { maxUnsent: "1MiB" });
  await using door = await localGateway(server);
  await using publisher = await RespConnection.open(server.url);
  using ws = await door.socket();
  await ws.ask("subscribe a");
  ws.pause();
  let sent = 0;
  while ((await publisher.send(["PUBLISH", "a", Buffer.alloc(200_000)])) === 1) assert.ok(++sent < 1000);
  assert.equal(await door.said("/?cmd=ping"), "200 +PONG\r\n");
  ws.resume();
  assert.equal(await ws.ended, 1014);
});

test("pages of other sites are refused unless their origin is listed, and so is an unexpected Host", async () => {
  const { ran, app } = watched();
  await using server = await local(app);
  const origins = ["https://app.example/"];
  await using door = await localGateway({
    cluster: clusterOf(server),
    acl: EVERYONE,
    origins,
    allowedHosts: ["API.example"],
  });
  const refused = [
    { origin: "https://evil.example" },
    { origin: "null" },
    { origin: "http://127.0.0.1:1" },
    { origin: "https://app.example.evil.example" },
    { "sec-fetch-site": "cross-site" },
    { "sec-fetch-site": "same-site" },
    { "sec-fetch-site": "none", "sec-purpose": "prefetch;prerender" },
    { "sec-fetch-site": "none", referer: "http://evil.example/" },
    { referer: "http://evil.example/https://app.example" },
    { host: "evil.example", origin: "http://evil.example", "sec-fetch-site": "same-origin" },
    { host: "localhost.evil.example" },
  ];
  for (const headers of refused) {
    assert.match(await door.said("/?cmd=good", { headers }), /^403 -FORBIDDEN .*(origins|allowedHosts|prefetch)/);
    assert.equal((await door.call("good", [], headers))[0], 403);
    await assert.rejects(door.socket("/", { headers }), /403/);
  }
  assert.deepEqual(ran, []);
  const listed = { origin: "https://app.example", "sec-fetch-site": "cross-site" };
  for (const headers of [
    {},
    listed,
    { origin: door.url },
    { "sec-fetch-site": "none" },
    { host: "api.example:80" },
    { host: "[::1]:8" },
  ]) {
    const answer = await door.ask("/?cmd=good", { headers });
    assert.deepEqual(
      [answer.status, answer.headers["access-control-allow-origin"]],
      [200, headers === listed ? listed.origin : undefined],
    );
    (await door.socket("/", { headers })).close();
  }
  const preflight = await door.ask("/rpc/good", { method: "OPTIONS", headers: listed });
  assert.deepEqual([preflight.status, preflight.headers["access-control-allow-origin"]], [204, listed.origin]);
  assert.match(preflight.headers["access-control-allow-headers"], /authorization/);
});

test("an upstream that is down gives 502 with the cause; the next address is tried, and one that is back is used", async () => {
  const down = { port: await freePort() };
  await using spare = await local(DEMO);
  await using door = await localGateway({ cluster: clusterOf(down, spare), acl: EVERYONE });
  assert.deepEqual([await door.said("/?cmd=ping"), await door.call("add", [1, 2])], ["200 +PONG\r\n", [200, 3]]);
  using ws = await door.socket();
  await spare.close();
  assert.equal(await ws.ended, 1014);
  const cause = new RegExp(`502 .*${down.port} cannot be reached \\(connect ECONNREFUSED`);
  assert.match(await door.said("/?cmd=ping"), cause);
  assert.match(await door.said("/rpc/add", { body: "[1,2]" }), cause);
  assert.match(await door.said("/openapi.json"), cause);
  await assert.rejects(door.socket(), cause);
  await using _back = await local(DEMO, down);
  assert.deepEqual([await door.said("/?cmd=ping"), await door.call("add", [1, 2])], ["200 +PONG\r\n", [200, 3]]);
});

test("bodies, messages, memory, connections and waits have limits, and the gateway goes on", async () => {
  const aborts = [];
  const hang = command().run((_, { signal }) => {
    aborts.push(once(signal, "abort"));
    return aborts.at(-1);
  });
  await using server = await local({
    hang,
    size: command()
      .arg("text", z.string())
      .run(({ text }) => text.length),
  });
  const limits = ["--max-body", "300kb", "--max-memory", "200kb", "--max-connections", "4", "--timeout", "1500ms"];
  await using door = await gateway(server, limits);
  const large = "x".repeat(400_000);
  assert.match(await door.said("/", { body: large, headers: { connection: "keep-alive" } }), /^413 .*--max-body/);
  assert.match(
    await door.said("/rpc/size", { body: `["${large.slice(150_000)}"]`, headers: { connection: "keep-alive" } }),
    /^503 .*--max-memory/,
  );
  using ws = await door.socket();
  ws.send(large);
  assert.equal(await ws.ended, 1009);
  const [late, slow, half] = await Promise.all([
    door.said("/", { body: "ping\nhang" }),
    door.call("hang"),
    door.said("/", { body: "pi", headers: { "content-length": "4" } }),
  ]);
  assert.match(late, /^504 \+PONG\r\n-DEADLINE_EXCEEDED .*--timeout/);
  assert.deepEqual([slow[0], half.slice(0, 3)], [504, "408"]);
  assert.equal((await soon(Promise.all(aborts))).length, 2);
  const idle = Array.from({ length: 4 }, () => connect(door.port, "127.0.0.1").on("error", () => {}));
  await Promise.all(idle.map((socket) => once(socket, "connect")));
  assert.match(await door.said("/?cmd=ping"), /^503 .*--max-connections/);
  for (const socket of idle) socket.destroy();
  await until(
    async () => (await door.said("/rpc/size", { body: `["${large.slice(250_000)}"]` }).catch(String)) === "200 150000",
  );
});

test("HTTP/2 shares the port, and a request that is reset half-way runs nothing", async () => {
  const { ran, app } = watched();
  await using server = await local(app);
  await using door = await gateway(server, ["--max-body", "1kb"]);
  const session = connectHttp2(door.url);
  const post = (path) => session.request({ ":method": "POST", ":path": path }).on("error", () => {});
  const answer = async (path, body) => (await post(path).end(body).toArray()).join("");
  const abandoned = post("/");
  await new Promise((resolve) => abandoned.write("kill\n", resolve));
  abandoned.destroy(new Error("reset"));
  assert.deepEqual(await Promise.all([answer("/", "ping"), answer("/rpc/good", "[]")]), ["+PONG\r\n", "1"]);
  assert.match(await answer("/", "x".repeat(2000)), /TOO_LARGE/);
  assert.deepEqual(ran, ["good"]);
  session.close();
});
