// HAProxy with deploy/haproxy.cfg, in front of two servers.

import assert from "node:assert/strict";
import { RespConnection } from "respack/client";
import { certify } from "./certificates.js";
import { freePort, Program, until } from "./servers.js";

/** It resolves once a ping gets through. `folder` takes the certificates, and `ca` is their authority. */
export async function haproxy(folder, first, second) {
  certify(folder, "server");
  folder.write("both.pem", folder.read("server.pem") + folder.read("server.key"));
  const address = `127.0.0.1:${await freePort()}`;
  const env = {
    RESPACK_BIND: address,
    RESPACK_PEM: folder.file("both.pem"),
    RESPACK_FIRST: `127.0.0.1:${first.port}`,
    RESPACK_SECOND: `127.0.0.1:${second.port}`,
  };
  const proxy = Object.assign(new Program("haproxy", ["-db", "-f", "deploy/haproxy.cfg"], { env }), {
    url: `rediss://${address}`,
    ca: folder.read("ca.pem"),
  });
  const probe = await until(() =>
    RespConnection.open(proxy.url, { tls: { ca: proxy.ca } }).catch(() =>
      assert.equal(proxy.child.exitCode, null, proxy.stderr),
    ),
  );
  await probe.close();
  return proxy;
}
