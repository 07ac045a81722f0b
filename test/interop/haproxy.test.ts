import assert from "node:assert/strict";
import { test } from "node:test";
import { command } from "respack";
import { connect } from "respack/client";
import { certify } from "../support/certificates.js";
import { freePort, local, Program, project, until } from "../support/servers.js";

test("deploy/haproxy.cfg terminates TLS over two servers, passes the real address on, and checks their health", async () => {
  using folder = project();
  certify(folder, "server");
  folder.write("both.pem", folder.read("server.pem") + folder.read("server.key"));
  const start = (name, port) =>
    local(
      { where: command().run((_, ctx) => `${name} ${ctx.connection.address}`) },
      { proxyProtocol: "127.0.0.1", port },
    );
  await using first = await start("first", 0);
  await using second = await start("second", 0);
  const address = `127.0.0.1:${await freePort()}`;
  const env = {
    RESPACK_BIND: address,
    RESPACK_PEM: folder.file("both.pem"),
    RESPACK_FIRST: `127.0.0.1:${first.port}`,
    RESPACK_SECOND: `127.0.0.1:${second.port}`,
  };
  await using haproxy = new Program("haproxy", ["-db", "-f", "deploy/haproxy.cfg"], { env });
  const options = { connections: 2, tls: { ca: folder.read("ca.pem"), localAddress: "127.0.0.7" } };
  await using client = await until(() =>
    connect(`rediss://${address}`, options).catch(() => assert.equal(haproxy.child.exitCode, null, haproxy.stderr)),
  );
  const answers = async () => [...new Set(await Promise.all([1, 2, 3, 4].map(() => client.where())))].sort().join();
  await until(async () => (await answers()) === "first 127.0.0.7,second 127.0.0.7");
  await first.close();
  assert.equal(await answers(), "second 127.0.0.7");
  await until(() => /servers\/first is DOWN/.test(haproxy.stdout));
  await using _again = await start("first", first.port);
  await until(() => /servers\/first is UP, reason: Layer7 check passed/.test(haproxy.stdout));
  assert.doesNotMatch(haproxy.stdout, /servers\/second is DOWN/);
});
