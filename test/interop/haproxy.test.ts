import assert from "node:assert/strict";
import { test } from "node:test";
import { command } from "respack";
import { connect } from "respack/client";
import { haproxy } from "../support/haproxy.js";
import { local, project, until } from "../support/servers.js";

test("deploy/haproxy.cfg terminates TLS over two servers, passes the real address on, and checks their health", async () => {
  using folder = project();
  const start = (name, port) =>
    local(
      { where: command().run((_, ctx) => `${name} ${ctx.connection.address}`) },
      { proxyProtocol: "127.0.0.1", port },
    );
  await using first = await start("first", 0);
  await using second = await start("second", 0);
  await using proxy = await haproxy(folder, first, second);
  await using client = await connect(proxy.url, { connections: 2, tls: { ca: proxy.ca, localAddress: "127.0.0.7" } });
  const answers = async () => [...new Set(await Promise.all([1, 2, 3, 4].map(() => client.where())))].sort().join();
  await until(async () => (await answers()) === "first 127.0.0.7,second 127.0.0.7");
  await first.close();
  assert.equal(await answers(), "second 127.0.0.7");
  await until(() => /servers\/first is DOWN/.test(proxy.stdout));
  await using _again = await start("first", first.port);
  await until(() => /servers\/first is UP, reason: Layer7 check passed/.test(proxy.stdout));
  assert.doesNotMatch(proxy.stdout, /servers\/second is DOWN/);
});
