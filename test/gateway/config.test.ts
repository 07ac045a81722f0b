import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import fc from "fast-check";
import { command } from "respack";
import { run as runHere } from "#dist/cli/commands/gateway";
import { parseConfig } from "#dist/gateway/config/config";
import { clusterOf, EVERYONE, gateway } from "../support/gateways.js";
import { bytes, runs } from "../support/properties.js";
import { DEMO, freePort, local, project, respack } from "../support/servers.js";

const PLAIN = `{
  "port": 8080,
  "cluster": { "addrs": ["10.0.0.1:6379", "[::1]:7777"], "auth": "pässword // no comment" },
  "acl": [{ "tokens": ["", "tök"], "access": "disallow", "except": ["get"] }]
}
`;
const read = (content) => parseConfig(Buffer.from(content), "gateway.json");

test("a file reads the same however it was saved", () => {
  const expected = read(PLAIN);
  const { addresses, rules } = expected.namespaces.get("");
  assert.deepEqual([expected.port, expected.bind, [...rules.keys()]], [8080, "127.0.0.1", ["", "tök"]]);
  assert.deepEqual(
    [addresses[1].target, addresses[1].password],
    [{ host: "::1", port: 7777 }, "pässword // no comment"],
  );
  const wide = (text) => Buffer.from(text, "utf16le");
  const forms = [
    `\ufeff${PLAIN}`,
    PLAIN.replaceAll("\n", "\r\n"),
    `// mine\r${PLAIN.replaceAll("\n", " /* a */ // b\r")}`,
    PLAIN.replace('"get"] }]', '"get",], },],'),
    ...[PLAIN, `\ufeff${PLAIN}`].flatMap((text) => [wide(text), wide(text).swap16()]),
  ];
  for (const form of forms) assert.deepEqual(read(form), expected);
});

test("a mistake gets a message with its line and key, which quotes no secret", () => {
  const cases = [
    ["", /line 1: this is not JSON \(value expected\)/],
    [PLAIN.replace("8080,", "8080"), /line 3: this is not JSON \(comma expected\)/],
    [Buffer.from(PLAIN, "latin1"), /line 3: this is not UTF-8/],
    [Buffer.of(0xff, 0xfe, 0, 0, 123, 0, 0, 0), /neither UTF-8 nor UTF-16/],
    [PLAIN.replace("8080", '"8080"'), /line 2: port must be a whole number/],
    [
      PLAIN.replace("except", "excpet"),
      /line 4: acl\[0\].excpet is no known key. Here there are tokens, access, except/,
    ],
    [PLAIN.replace('"port": 8080', '"acl": []'), /line 4: acl is given twice/],
    [PLAIN.replace("disallow", "deny"), /acl\[0\].access must be "allow" or "disallow"/],
    [PLAIN.replace('"get"', '"config set"'), /acl\[0\].except\[0\] must be one command's name/],
    [
      PLAIN.replace("}]", '}, { "tokens": ["tök"], "access": "allow" }]'),
      /acl\[1\].tokens\[0\] also stands in an earlier rule/,
    ],
    [PLAIN.replace("6379", "port"), /cluster.addrs\[0\] must be host:port/],
    [PLAIN.replace('"port": 8080', '"origins": ["example.com"]'), /origins\[0\] must be an origin/],
    [PLAIN.replace('"port": 8080', '"hosts": ["../x"]'), /hosts\[0\] must be a name/],
    [PLAIN.replace('"port": 8080', '"tls": { "cert": "a" }'), /tls needs both cert and key/],
    ['{ "namespaces": { "rpc": {} } }', /namespaces.rpc has the name of one of the gateway's routes/],
    ['{ "namespaces": { "a": { "acl": [] } } }', /namespaces.a needs a cluster/],
    ["[]", /the file must be an object/],
  ];
  for (const [content, expected] of cases) {
    assert.throws(
      () => read(content),
      ({ name, message }) => {
        assert.match(message, expected);
        return name === "SetupError" && !/pässword|tök\b/.test(message);
      },
    );
  }
});

test("a damaged file is read or explained, and never a crash", () => {
  const damaged = fc.property(fc.nat(PLAIN.length), fc.nat(8), bytes(4), (at, cut, patch) => {
    const whole = Buffer.from(PLAIN);
    try {
      assert.ok(read(Buffer.concat([whole.subarray(0, at), patch, whole.subarray(at + cut)])).namespaces.size > 0);
    } catch (error) {
      assert.equal(error.name, "SetupError");
    }
  });
  fc.assert(damaged, runs(3000));
});

test("with hosts it listens on every address, and otherwise on loopback", () => {
  const { bind, hosts, httpsPort } = read(PLAIN.replace('"port": 8080', '"hosts": ["Bücher.example"]'));
  assert.deepEqual([bind, hosts, httpsPort], [undefined, ["xn--bcher-kva.example"], 443]);
});

test("a gateway that cannot start says why, without a stack trace", async () => {
  await using busy = await local(DEMO);
  using folder = project({ "a.json": "{,}" });
  const cases = [
    [[], /either --upstream/],
    [["--upstream", "localhost:7777"], /--upstream cannot be used. An address looks like/],
    [["--upstream", busy.url, "--timeout", "5"], /--timeout must be a time with its unit/],
    [["--config", folder.file("none.json")], /cannot be read: ENOENT/],
  ];
  for (const [flags, expected] of cases)
    await assert.rejects(runHere([...flags, "--port", "0"]), ({ name, message }) => {
      assert.match(message, expected);
      return name === "SetupError" && !message.includes("\n");
    });
  // The real program, for a failure before it has made a gateway and for one after.
  for (const [flags, expected] of [
    [["--config", folder.file("a.json")], /a.json, line 1/],
    [["--upstream", busy.url, "--port", String(busy.port)], /is in use/],
  ]) {
    const { code, stderr } = await respack(["gateway", ...flags]);
    assert.match(stderr, expected);
    assert.deepEqual([code, stderr.split("\n").length], [1, 2]);
  }
});

test("each namespace has its own upstream and tokens, and a token is never logged", async () => {
  await using one = await local({ who: command().run(() => "one") });
  await using two = await local({ who: command().run(() => "two") });
  const namespaces = {
    a: { cluster: clusterOf(one), acl: [{ tokens: ["s3cret-ä"], access: "allow" }] },
    b: { cluster: clusterOf(two), acl: EVERYONE },
    c: { cluster: clusterOf(two) },
  };
  await using door = await gateway({ namespaces }, ["--log-level", "trace"]);
  const header = (scheme) => ({ headers: { authorization: Buffer.from(`${scheme} s3cret-ä`).toString("latin1") } });
  assert.equal(await door.said("/a?cmd=who&token=s3cret-%C3%A4"), '200 $5\r\n"one"\r\n');
  assert.equal(await door.said("/a/?cmd=who", header("Token")), '200 $5\r\n"one"\r\n');
  assert.equal(await door.said("/b/rpc/who", { body: "" }), '200 "two"');
  assert.match(await door.said("/a/openapi.json", header("bearer")), /^200 .*"url":"\/a"/);
  for (const path of [
    "/a?cmd=who",
    "/b?cmd=who&token=s3cret-%C3%A4",
    "/c?cmd=who",
    "/a/openapi.json",
    "/b?token=__proto__",
  ])
    assert.match(await door.said(path), /^401 .*UNAUTHORIZED/);
  for (const path of ["/?cmd=who", "/d?cmd=who", "/docs", "/b/x"]) assert.match(await door.said(path), /^404 /);
  await assert.rejects(door.socket("/a"), /401/);
  const { stdout, stderr, code } = await door.stop();
  assert.match(stdout, /everybody is refused/);
  assert.deepEqual([code, /s3cret/.test(stdout + stderr)], [0, false]);
});

test("a change applies at once, to open WebSockets and streams too, and a broken file changes nothing", async () => {
  await using demo = await local(DEMO);
  await using other = await local({ add: command().run(() => "other") });
  const config = (except, server = demo, token = "t") => ({
    cluster: clusterOf(server),
    acl: [{ tokens: [token], access: "allow", except }],
  });
  await using door = await gateway(config([]));
  using ws = await door.socket("/?token=t");
  using iterating = await door.socket("/?token=t");
  assert.equal(await ws.ask("count"), "$1\r\n1\r\n");
  assert.match(await iterating.ask("rpc.iter range 5"), /^:\d+/);
  const events = (await fetch(`${door.url}/rpc/range?token=t`, { method: "POST", body: "[1000000000]" })).text();

  await door.change(config(["add", "range"]));
  assert.deepEqual([await ws.ask("add 1 2"), await ws.ask("count")], ["-ERR unauthorized\r\n", "$1\r\n2\r\n"]);
  assert.equal(await iterating.ended, 1008);
  assert.match((await events).slice(-200), /event: error\ndata: .*PERMISSION_DENIED/);

  assert.match((await door.change('{\n "acl": [ }')).msg, /last good configuration stays.*line 2/);
  assert.equal(await ws.ask("count"), "$1\r\n3\r\n");

  await door.change(config([], other));
  assert.equal(await ws.ask("add"), '$7\r\n"other"\r\n');
  assert.deepEqual(await door.call("add?token=t"), [200, "other"]);

  await door.change(config([], other, "new"));
  assert.equal(await ws.ended, 1008);
  assert.equal((await door.call("add?token=t"))[0], 401);
});

test("it moves to another port without a restart, and stays if that one is taken", async () => {
  await using demo = await local(DEMO);
  const config = { cluster: clusterOf(demo), acl: EVERYONE };
  await using door = await gateway(config);
  assert.match((await door.change({ ...config, acl: [], port: demo.port })).msg, /stays. Port \d+ is in use/);
  assert.equal(await door.said("/?cmd=ping"), "200 +PONG\r\n");
  const { url } = await door.change({ ...config, port: await freePort() });
  assert.equal(await (await fetch(`${url}/?cmd=ping`)).text(), "+PONG\r\n");
  await assert.rejects(door.said("/?cmd=ping"), /ECONNREFUSED/);
});

test("on SIGTERM a request in flight is answered, and WebSockets are told", async () => {
  const started = new EventTarget();
  const slow = command().run(async () => {
    started.dispatchEvent(new Event("start"));
    return await ws.ended;
  });
  await using server = await local({ slow });
  await using door = await gateway(server);
  using ws = await door.socket();
  const answer = door.call("slow");
  await once(started, "start");
  assert.deepEqual([(await door.stop()).code, await answer], [0, [200, 1001]]);
});
