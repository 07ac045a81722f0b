import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { connect as connectTls } from "node:tls";
import { command, defineApp, passwordMatches, RpcError } from "respack";
import { connect } from "respack/client";
import { z } from "zod";
import { inNetworks } from "#dist/server/settings/networks";
import { certify } from "../support/certificates.js";
import { hex, Peer, request, tagged, words } from "../support/peer.js";
import { DEMO, FIXTURE, gate, local, project, served, soon } from "../support/servers.js";

const DENIED = "-PERMISSION_DENIED";
const who = command().run((_, { user }) => user);
const authenticate = ({ username, password }) => delay(5, password === "right" && username);
const peerInfo = {
  where: command().run((_, { connection: { address, port, certificate } }) => [address, port, certificate?.subject.CN]),
};

test("calls right behind AUTH wait for it, and keep the user that they were admitted with", async () => {
  const commands = {
    who,
    slow: command().run((_, ctx) => delay(20).then(() => ctx.user)),
    locked: command()
      .requireAuth()
      .run(() => true),
  };
  await using server = await local(defineApp({ commands, authenticate }));
  using peer = await Peer.open(server);
  const calls = [
    request("who"),
    request("locked"),
    words("AUTH", "ann", "right"),
    request("slow"),
    request("who"),
    words("AUTH", "right"),
    request("who"),
    words("AUTH", "wrong"),
    request("locked"),
  ];
  assert.deepEqual(await peer.replies(9, ...calls), [
    null,
    DENIED,
    "+OK",
    "ann",
    "ann",
    "+OK",
    "default",
    DENIED,
    DENIED,
  ]);
});

test("a login that outlasts the timeout does not count when it finishes", async () => {
  const finish = gate();
  await using server = await local(defineApp({ commands: { who }, authenticate: () => finish }), { timeout: 20 });
  using peer = await Peer.open(server);
  assert.match(await peer.ask(words("AUTH", "x")), /^-DEADLINE_EXCEEDED/);
  finish.open("late");
  assert.equal(await peer.call("who"), null);
});

test("with auth required, no wrapper gets round it", async () => {
  await using server = await local(defineApp({ commands: { who }, authenticate, auth: "required" }));
  using peer = await Peer.open3(server);
  for (const input of [
    request("who"),
    "who\r\n",
    words("JSON", "WHO"),
    words("RPC.ITER", "who"),
    words("JSON", "RPC.ITER", "who"),
  ])
    assert.equal(await peer.ask(input), DENIED);
  assert.deepEqual(await peer.ask(tagged(1, null, "who")), ["+reply", 1, DENIED]);
  assert.deepEqual(await peer.ask(words("RPC.CALL", 2, "", "RPC.ITER", "who")), ["+reply", 2, DENIED]);
  assert.deepEqual(await peer.replies(2, words("RPC.DESCRIBE"), words("PING")), [
    { commands: [], features: ["empty-argument", "with"], worker: { number: 1, count: 1 }, hasConnectionState: false },
    "+PONG",
  ]);
  assert.deepEqual(await peer.replies(2, words("AUTH", "right"), request("who")), ["+OK", "default"]);
});

test("authorize decides by user and declared name, and only true allows", async () => {
  const answers = {
    "admin.wipe": (user) => delay(5, user === "root"),
    truthy: () => 1,
    broken: () => assert.fail(),
    told: () => Promise.reject(new RpcError("EXPIRED", "renew")),
    who: () => true,
  };
  const commands = { admin: { wipe: who }, truthy: who, broken: who, told: who, who };
  await using server = await local(
    defineApp({ commands, authenticate, authorize: (user, name) => answers[name](user) }),
  );
  using peer = await Peer.open(server);
  const replies = await peer.replies(
    7,
    request("ADMIN.WIPE"),
    request("truthy"),
    request("told"),
    words("AUTH", "root", "right"),
    request("Admin.Wipe"),
    request("who"),
    request("broken"),
  );
  assert.deepEqual(replies.slice(0, 6), [DENIED, DENIED, '-EXPIRED "renew"', "+OK", "root", "root"]);
  assert.match(replies[6], /^-UNEXPECTED_ERROR/);
  assert.deepEqual(
    (await peer.ask(words("RPC.DESCRIBE"))).commands.map(({ name }) => name),
    ["admin.wipe", "who"],
  );
});

test("passwordMatches lets nobody in when no password is set", () => {
  const cases = [
    ["a", "a"],
    ["a", "b"],
    ["a", "aa"],
    ["", ""],
    ["", undefined],
    ["\ud800", "\ufffd"],
  ];
  assert.deepEqual(
    cases.map(([given, expected]) => passwordMatches(given, expected)),
    [true, false, false, false, false, false],
  );
});

test("passwords and arguments never reach the log, and an error's id finds its line", async () => {
  await using server = await served(FIXTURE, ["--log-level", "trace"]);
  using peer = await Peer.open(server);
  const inputs = [
    words("AUTH", "hunter2"),
    words("HELLO", 3, "AUTH", "u", "hunter2"),
    request("hunter2"),
    request("size", "hunter2"),
    request("guarded", "hunter2"),
    words("AUTH", "throw-hunter2"),
    "*1\r\nhunter2",
  ];
  const replies = await peer.replies(7, ...inputs);
  const { errorId, error } = await server.logged(/A call failed/);
  assert.ok(replies[5].includes(errorId));
  assert.equal(error.message, "no such password: [password]");
  const { stdout, stderr } = await server.stop();
  // Arguments are bytes at first, which a log would show as a list of numbers or in hexadecimal.
  const secret = Buffer.from("hunter2");
  for (const form of [String(secret), secret.join(), secret.toString("hex")])
    assert.doesNotMatch((stdout + stderr).replaceAll(" ", ""), new RegExp(form));
});

test("listening beyond loopback warns only when there is no authentication", async () => {
  using folder = project({
    "app.mjs":
      'import { command, defineApp } from "respack"; export default defineApp({ commands: { echo: command().run(() => {}), set: command().run(() => {}) } });',
  });
  const warnings = async (app, host) => {
    await using server = await served(app, ["--host", host, "--allow", "127.0.0.1"]);
    return server.logs
      .filter(({ level }) => level === 40)
      .map(({ msg }) => msg)
      .join("\n");
  };
  assert.match(
    await warnings(folder.file("app.mjs"), "0.0.0.0"),
    /replaces ECHO.*\nredis-py rewrites the replies to SET.*\nListening on 0.0.0.0 with no authentication/,
  );
  assert.doesNotMatch(await warnings(folder.file("app.mjs"), "127.0.0.1"), /no authentication/);
  assert.equal(await warnings(DEMO, "0.0.0.0"), "");
});

test("networks match by family and prefix", () => {
  const listed = inNetworks(["10.1.0.0/16", "192.0.2.7", "2001:db8::/32"]);
  const cases = {
    "10.1.255.1": true,
    "10.2.0.1": false,
    "::ffff:10.1.0.1": true,
    "192.0.2.7": true,
    "192.0.2.8": false,
    "2001:db8:1::1": true,
    "2001:db9::1": false,
  };
  for (const [address, expected] of Object.entries(cases)) assert.equal(listed(address), expected, address);
  assert.equal(inNetworks(["::/0"])("10.0.0.1"), false);
});

test("an address that is not allowed is refused before anything runs", async () => {
  await using server = await local(peerInfo, { allow: "127.0.0.2/31,::1" });
  using refused = await Peer.open(server);
  await refused.send(request("where"));
  assert.equal(await refused.all(), `${DENIED}\r\n`);
  using allowed = await Peer.open(server, { localAddress: "127.0.0.3" });
  assert.equal((await allowed.call("where"))[0], "127.0.0.3");
  await assert.rejects(local(peerInfo, { allow: "10.0.0.0/33" }), /allow must be addresses or networks/);
});

const V2 = "0d0a0d0a000d0a515549540a";

test("a listed proxy names the real peer, in either version and however the header is split", async () => {
  await using server = await local(peerInfo, { proxyProtocol: "127.0.0.1", allow: ["192.0.2.0/24", "2001:db8::/32"] });
  const cases = [
    [Buffer.from("PROXY TCP4 192.0.2.1 192.0.2.9 5000 7777\r\n"), "192.0.2.1"],
    [Buffer.from("PROXY TCP6 2001:db8::1 ::1 5000 7777\r\n"), "2001:db8::1"],
    [hex(`${V2} 21 11 0010 c0000201 c0000209 1388 1e61 040001ff`), "192.0.2.1"],
    [hex(`${V2} 21 21 0024 20010db8${"0".repeat(23)}1 ${"0".repeat(32)} 1388 1e61`), "2001:db8::1"],
  ];
  for (const [header, address] of cases) {
    for (const cut of [0, 3, header.length - 1, header.length + 5]) {
      using peer = await Peer.open(server);
      const input = Buffer.concat([header, request("where")]);
      await peer.send(input.subarray(0, cut));
      await delay(2);
      assert.deepEqual(await peer.ask(input.subarray(cut)), [address, 5000, null]);
    }
  }
  using check = await Peer.open(server, { allowHalfOpen: true });
  check.socket.end(Buffer.concat([hex(`${V2} 20 00 0000`), words("PING")]));
  assert.equal(await check.all(), "+PONG\r\n");
  for (const [input, expected] of [
    ["PROXY TCP4 198.51.100.1 192.0.2.9 1 2\r\n", /PERMISSION_DENIED/],
    ["PROXY TCP4 x y 1 2\r\n", /malformed/],
    ["PING\r\n", /does not start with a PROXY header/],
  ]) {
    using peer = await Peer.open(server);
    await peer.send(input, request("where"));
    assert.match(await peer.all(), new RegExp(`^-[^\n]*${expected.source}[^\n]*\n$`));
  }
});

test("a peer that is no listed proxy cannot claim an address", async () => {
  await using server = await local(peerInfo, { proxyProtocol: "127.0.0.2" });
  using peer = await Peer.open(server);
  const [refusal, [address]] = await peer.replies(2, "PROXY TCP4 192.0.2.1 192.0.2.9 5000 7777\r\n", request("where"));
  assert.deepEqual([refusal, address], ["-INVALID_COMMAND PROXY", "127.0.0.1"]);
});

test("TLS is served by workers, and a plain or silent peer harms nobody", async () => {
  using folder = project();
  certify(folder, "server");
  await using server = await served(DEMO, [
    "--tls-cert",
    folder.file("server.pem"),
    "--tls-key",
    folder.file("server.key"),
    "--stall-timeout",
    "1s",
  ]);
  using plain = await Peer.open(server);
  using silent = await Peer.open(server);
  await plain.send(request("add", 1, 2), Buffer.alloc(100));
  await using client = await connect(server.url, { tls: { ca: folder.read("ca.pem") } });
  const large = Buffer.alloc(5 << 20, "tls");
  assert.ok((await client.echo.bytes(large)).equals(large));
  await assert.rejects(connect(server.url), /certificate/);
  await soon(Promise.all([plain.closed, silent.closed]));
  assert.equal(await client.add(1, 2), 3);
});

test("with an authority, only its clients get in, and handlers see their certificate, also behind a proxy", async () => {
  using folder = project();
  using other = project();
  certify(folder, "server", "alice");
  certify(other, "mallory");
  const files = { tlsCert: folder.file("server.pem"), tlsKey: folder.file("server.key"), tlsCa: folder.file("ca.pem") };
  await using server = await local(peerInfo, { ...files, proxyProtocol: "127.0.0.2" });
  const ca = folder.read("ca.pem");
  const alice = { ca, cert: folder.read("alice.pem"), key: folder.read("alice.key") };
  await using client = await connect(server.url, { tls: alice });
  assert.equal((await client.where())[2], "alice");
  await assert.rejects(connect(server.url, { tls: { ca } }), { code: "UNAVAILABLE" });
  await assert.rejects(
    connect(server.url, { tls: { ca, cert: other.read("mallory.pem"), key: other.read("mallory.key") } }),
    { code: "UNAVAILABLE" },
  );

  const { socket } = await Peer.open(server, { localAddress: "127.0.0.2" });
  await new Promise((resolve) =>
    socket.removeAllListeners("data").write("PROXY TCP4 192.0.2.1 192.0.2.9 5000 7777\r\n", resolve),
  );
  const secure = connectTls({ socket, host: "127.0.0.1", ...alice });
  await once(secure, "secureConnect");
  using proxied = new Peer(secure);
  assert.deepEqual(await proxied.call("where"), ["192.0.2.1", 5000, "alice"]);

  await assert.rejects(local(peerInfo, { ...files, tlsKey: folder.file("alice.key") }), /key is the certificate's/);
  await assert.rejects(local(peerInfo, { ...files, tlsCa: folder.file("alice.key") }), /--tls-ca .* does not hold/);
  await assert.rejects(local(peerInfo, { tlsCert: files.tlsCert }), /go together/);
});

test("a PEM file that was saved on Windows reads the same", async () => {
  using folder = project();
  certify(folder, "server");
  folder.write("cert.pem", Buffer.from(`\ufeff${folder.read("server.pem").replaceAll("\n", "\r\n")}`, "utf16le"));
  await using server = await local(
    {
      n: command()
        .returns(z.int())
        .run(() => 1),
    },
    { tlsCert: folder.file("cert.pem"), tlsKey: folder.file("server.key") },
  );
  await using client = await connect(server.url, { tls: { ca: folder.read("ca.pem") } });
  assert.equal(await client.n(), 1);
});

test("RESET is no way round what the connect hook set", async () => {
  const seenOff = [];
  const app = defineApp({
    state: () => ({ guest: false }),
    connect: ({ state }) => delay(5).then(() => (state.guest = true)),
    disconnect: ({ state }) => seenOff.push(state),
    authorize: (_user, _name, { state }) => !state.guest,
    commands: { who },
  });
  const server = await local(app);
  using peer = await Peer.open(server);
  assert.deepEqual(await peer.replies(3, request("who"), words("RESET"), request("who")), [DENIED, "+RESET", DENIED]);
  await server.close();
  assert.equal(new Set(seenOff).size, 2);
});
