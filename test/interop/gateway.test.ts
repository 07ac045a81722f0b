import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { statSync } from "node:fs";
import { test } from "node:test";
import { connect } from "node:tls";
import { RespConnection } from "respack/client";
import { certify } from "../support/certificates.js";
import { clusterOf, EVERYONE, gateway } from "../support/gateways.js";
import { redisServer } from "../support/redis.js";
import { EARLIER, THIS } from "../support/releases.js";
import { DEMO, freePort, local, Program, project, respack, run, until } from "../support/servers.js";

/** The body, and then the HTTP version and the status. */
async function curl(...args) {
  const { stdout, stderr } = await run("curl", [
    "-sS",
    "--noproxy",
    "*",
    "-w",
    " %{http_version} %{http_code}",
    ...args,
  ]);
  return stdout + stderr;
}

function certificateAt(port, servername) {
  const socket = connect({ host: "127.0.0.1", port, servername, rejectUnauthorized: false });
  return once(socket, "secureConnect")
    .then(() => new X509Certificate(socket.getPeerCertificate().raw))
    .finally(() => socket.destroy());
}

test("rfront's examples work on Redis with curl and a WebSocket, and callers share no state", async () => {
  await using redis = await redisServer(["--requirepass", "pw"]);
  const acl = [{ tokens: [""], access: "allow", except: ["shutdown"] }];
  await using door = await gateway({ cluster: { ...clusterOf(redis), auth: "pw" }, acl });
  assert.equal(await curl(`${door.url}?cmd=set+hello+world`), "+OK\r\n 1.1 200");
  assert.equal(await curl("--http2-prior-knowledge", `${door.url}?cmd=get+hello`), "$5\r\nworld\r\n 2 200");
  assert.equal(
    await curl("--http2", "--data-binary", "*2\r\n$3\r\nget\r\n$5\r\nhello\r\n", door.url),
    "$5\r\nworld\r\n 1.1 200",
  );
  assert.equal(await curl(`${door.url}?cmd=ShutDown`), "-ERR unauthorized\r\n 1.1 403");
  assert.match(await curl("-d", "[]", `${door.url}/rpc/get`), /no respack server.* 404$/);
  assert.equal(
    await door.said("/", { body: "select 1\nget hello\nmulti\nset hello other" }),
    "200 +OK\r\n$-1\r\n+OK\r\n+QUEUED\r\n",
  );
  assert.match(
    await door.said("/", { body: "client reply off\nsync\nget hello" }),
    /gateway\r\n.*gateway\r\n\$5\r\nworld/s,
  );
  using ws = await door.socket();
  assert.match(await ws.ask("psubscribe n*"), /psubscribe/);
  await door.said("/?cmd=publish+news+hi");
  assert.equal(await ws.next(), "*4\r\n$8\r\npmessage\r\n$2\r\nn*\r\n$4\r\nnews\r\n$2\r\nhi\r\n");
  using waiting = await door.socket();
  waiting.send("blpop jobs 0");
  await door.said("/?cmd=rpush+jobs+a");
  assert.match(await waiting.next(), /jobs/);
  await until(async () => /connected_clients:3\r/.test(await door.said("/?cmd=info+clients")));
});

test("when a Redis dies, a WebSocket goes on at the next address in its database, unless it was subscribed", async () => {
  await using first = await redisServer();
  await using second = await redisServer();
  await using door = await gateway({ cluster: clusterOf(first, second), acl: EVERYONE });
  using ws = await door.socket();
  using subscriber = await door.socket();
  await Promise.all([ws.ask("select 3"), subscriber.ask("subscribe a")]);
  ws.send("blpop nothing 0");
  await until(async () => /blocked_clients:1/.test(await door.said("/?cmd=info")));
  await first.stop("SIGKILL");
  assert.match(await ws.next(), /^-CONNECTION_LOST .*may have run/);
  assert.match(await ws.ask("client info"), new RegExp(`laddr=127.0.0.1:${second.port} .* db=3 `));
  assert.equal(await subscriber.ended, 1014);
});

test("on a new connection a WebSocket has its own login, protocol and name again, unless it was tracking", async () => {
  await using redis = await redisServer(["--user", "low", "on", ">p", "+@connection", "+acl|whoami", "+@pubsub", "&*"]);
  await using door = await gateway(redis);
  using ws = await door.socket();
  using tracker = await door.socket();
  for (const line of ["hello 3 setname me auth low p", "hello", "subscribe a", "unsubscribe"])
    assert.doesNotMatch(await ws.ask(line), /^-/);
  assert.equal(await tracker.ask("client tracking on"), "+OK\r\n");
  await door.said("/?cmd=client+kill+type+normal");
  assert.equal(await tracker.ended, 1014);
  assert.match(
    await until(() => ws.ask("client info").then((info) => !info.startsWith("-") && info)),
    / name=me .* user=low .*resp=3/,
  );
});

test("MOVED is followed in a real cluster, also after MULTI, but not where a script has made it up", async () => {
  using folder = project();
  const node = async (name) => {
    const bus = String(await freePort());
    const flags = [
      "--cluster-enabled",
      "yes",
      "--cluster-port",
      bus,
      "--dir",
      folder.path,
      "--cluster-config-file",
      name,
    ];
    const server = await redisServer([...flags, "--requirepass", "pw"]);
    return Object.assign(server, { bus, admin: await RespConnection.open(server.url, { password: "pw" }) });
  };
  await using a = await node("a");
  await using b = await node("b");
  await a.admin.send(["CLUSTER", "ADDSLOTSRANGE", 0, 8191]);
  await b.admin.send(["CLUSTER", "ADDSLOTSRANGE", 8192, 16383]);
  await a.admin.send(["CLUSTER", "MEET", "127.0.0.1", b.port, b.bus]);
  for (const { admin } of [a, b]) await until(async () => /state:ok/.test(await admin.send(["CLUSTER", "INFO"])));
  await using door = await gateway({ cluster: { ...clusterOf(a), auth: "pw" }, acl: EVERYONE });
  assert.equal(await door.said("/", { body: "set foo 1\nset bar 2\nget foo" }), "200 +OK\r\n+OK\r\n$1\r\n1\r\n");
  assert.equal(await door.said("/", { body: "multi\nincr foo\nexec" }), "200 +OK\r\n+QUEUED\r\n*1\r\n:2\r\n");
  assert.match(await door.said("/", { body: "multi\nincr foo\nincr bar\nexec" }), /-MOVED .*-EXECABORT/s);
  assert.deepEqual([await b.admin.send(["GET", "foo"]), await a.admin.send(["GET", "bar"])], ["2", "2"]);
  await using elsewhere = await redisServer();
  const forged = `eval "return redis.error_reply('MOVED 1 127.0.0.1:${elsewhere.port}')" 0`;
  assert.match(await door.said("/", { body: forged }), /^200 -MOVED 1 /);
  const again = `eval "redis.call('incr', KEYS[1]) return redis.error_reply('MOVED 1 127.0.0.1:${a.port}')" 1 bar\nget bar`;
  assert.match(await door.said("/", { body: again }), /^200 -MOVED 1 .*\r\n3\r\n$/s);
});

test("certificate files serve HTTP/2, HTTP/1.1 and WebSocket, and a new one is picked up", async () => {
  const folder = project();
  certify(folder, "site");
  await using demo = await local(DEMO);
  const config = { cluster: clusterOf(demo), acl: EVERYONE, tls: { cert: "site.pem", key: "site.key" } };
  await using door = await gateway(config, [], { folder });
  const trusting = ["--cacert", folder.file("ca.pem"), "-d"];
  assert.equal(await curl(...trusting, "[1,2]", `${door.url}/rpc/add`), "3 2 200");
  assert.equal(await curl(...trusting, "[1,2]", "--http1.1", `${door.url}/rpc/add`), "3 1.1 200");
  assert.equal(
    await curl(...trusting, "[2]", `${door.url}/rpc/range`),
    "data: 0\n\ndata: 1\n\nevent: end\ndata: null\n\n 2 200",
  );
  using ws = await door.socket("/", { ca: folder.read("ca.pem") });
  certify(folder, "site");
  const { serialNumber } = new X509Certificate(folder.read("site.pem"));
  await until(async () => (await certificateAt(door.port)).serialNumber === serialNumber);
  assert.equal(await ws.ask("ping"), "+PONG\r\n");
});

for (const release of [THIS, ...EARLIER]) {
  test(`a certificate that pebble issued to ${release.name} is kept over a restart, and renewed before it expires`, () =>
    issueAndRenew(release));
}

/** The gateway of `release` fills the certificate folder, and this release's gateway goes on with it. */
async function issueAndRenew(release) {
  using folder = project();
  certify(folder, "pebble");
  const ports = [];
  while (ports.length < 5) ports.push(await freePort());
  const [httpPort, dns, control, listen, manage] = ports;
  const at = (port) => `127.0.0.1:${port}`;
  const unused = ["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="];
  await using _names = new Program("pebble-challtestsrv", [...unused, "-dns01", at(dns), "-management", at(control)]);
  const pebble = {
    listenAddress: at(listen),
    managementListenAddress: at(manage),
    certificate: folder.file("pebble.pem"),
    privateKey: folder.file("pebble.key"),
    httpPort,
    certificateValidityPeriod: 18,
  };
  folder.write("pebble.json", JSON.stringify({ pebble }));
  await using authority = new Program("pebble", ["-config", folder.file("pebble.json"), "-dnsserver", at(dns)], {
    env: { PEBBLE_VA_NOSLEEP: "1", PEBBLE_AUTHZREUSE: "0", PEBBLE_WFE_NONCEREJECT: "0" },
  });
  await authority.line(/ACME directory available/);
  const getRoot = ["--cacert", folder.file("ca.pem"), "-o", folder.file("root.pem"), `https://${at(manage)}/roots/0`];
  await until(async () => (await curl(...getRoot)).endsWith("200"));

  await using demo = await local(DEMO);
  const host = "api.respack.test";
  const acme = { directory: `https://${at(listen)}/dir`, folder: folder.file("certs") };
  const config = {
    cluster: clusterOf(demo),
    acl: EVERYONE,
    hosts: [host],
    bind: "127.0.0.1",
    httpPort,
    httpsPort: 0,
    acme,
  };
  const start = ({ cli }) =>
    gateway(config, [], { cli, env: { NODE_EXTRA_CA_CERTS: folder.file("ca.pem"), NO_PROXY: "*" } });
  const ping = (scheme, port, ...flags) =>
    curl(
      ...flags,
      "-L",
      "--cacert",
      folder.file("root.pem"),
      "--connect-to",
      "::127.0.0.1:",
      `${scheme}://${host}:${port}/?cmd=ping`,
    );

  await using first = await start(release);
  await first.logged(/^A certificate was issued/);
  const issued = await certificateAt(first.port, host);
  assert.equal(await ping("http", httpPort), "+PONG\r\n 2 200");
  // The server would rather have the second group, and asks for another hello.
  assert.equal(await ping("https", first.port, "--curves", "ffdhe8192:X25519"), "+PONG\r\n 2 200");
  await assert.rejects(certificateAt(first.port, "other.respack.test"));
  assert.equal(statSync(folder.file(`certs/127.0.0.1_${listen}/${host}.pem`)).mode & 0o777, 0o600);
  await first.stop();
  const account = () => folder.read(`certs/127.0.0.1_${listen}/account.json`);
  const firstAccount = account();
  assert.match(firstAccount, /PRIVATE KEY/);

  await using second = await start(THIS);
  assert.equal((await certificateAt(second.port, host)).serialNumber, issued.serialNumber);
  await second.logged(/^A certificate was issued/);
  const renewed = await certificateAt(second.port, host);
  assert.ok(
    new Date(issued.validFrom) < new Date(renewed.validFrom) && new Date(renewed.validFrom) < new Date(issued.validTo),
  );
  assert.equal(await ping("https", second.port), "+PONG\r\n 2 200");
  assert.equal(account(), firstAccount);
  await second.stop();

  folder.write("certs/format", "2\n");
  folder.write("newer.json", JSON.stringify(config));
  assert.match((await respack(["gateway", "--config", folder.file("newer.json")])).stderr, /in format 2/);
}
